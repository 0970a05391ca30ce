"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TimeElapsedColumn,
)
from rich.text import Text

from rayshard.planning.progress import Stage, watching

# A log hears only of stages that last this long, and then this seldom.
NOTABLE_S = 5.0
BETWEEN_LINES_S = 15.0


@contextmanager
def show_progress(
    console: Console, unit: str = "", total: int | None = None
) -> Iterator[Callable[..., None]]:
    """Show the open stages, or else how many of `unit` are done. Yields `advance`."""
    with watching() as stages:
        if not console.is_interactive:
            with _logging(console, stages):
                yield lambda *_: None
            return
        with Progress(
            _Activity(stages),
            BarColumn(),
            *([MofNCompleteColumn()] if total else []),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
            # Drawing takes CPU from the rounds being measured.
            refresh_per_second=2,
        ) as bar:
            task = bar.add_task("Starting", total=total)
            yield lambda *_: bar.update(task, description=unit, advance=1)


class _Activity(ProgressColumn):
    def __init__(self, stages: list[Stage]) -> None:
        super().__init__()
        self._stages = stages

    def render(self, task: Task) -> Text:
        return Text(_describe(self._stages.copy()) or task.description)


def _describe(stages: list[Stage]) -> str:
    return ": ".join(map(str, stages))


@contextmanager
def _logging(console: Console, stages: list[Stage]) -> Iterator[None]:
    over = threading.Event()

    def log() -> None:
        while not over.wait(NOTABLE_S / 5):
            now = stages.copy()
            if now and (seconds := time.monotonic() - now[0].started) >= NOTABLE_S:
                console.print(f"{_describe(now)} ({seconds:.0f} s so far)", soft_wrap=True)
                over.wait(BETWEEN_LINES_S)

    thread = threading.Thread(target=log, name="progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
