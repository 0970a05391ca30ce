"""The options and progress display of every command that uses Ray."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

import typer
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from rayshard.cli.common import stderr, warn

AddressOption = Annotated[
    str | None,
    typer.Option(
        "--address",
        help="Join a running Ray cluster: auto or HOST:PORT.",
        show_default="start a private one",
    ),
]
ChannelOption = Annotated[
    Literal["auto", "zmq", "ray"],
    typer.Option("--channel", help="What carries a round. auto: ZeroMQ wherever it connects."),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        "--workers", min=1, help="How many workers.", show_default="4, or one per other node"
    ),
]
WorkersPerNodeOption = Annotated[
    int | None,
    typer.Option(
        "--workers-per-node",
        min=1,
        help="How many workers may share a node of a cluster of several.",
        show_default="1",
    ),
]


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


@contextmanager
def live_progress(unit: str, total: int | None) -> Iterator[Callable[..., None]]:
    """A progress bar on standard error, with the runtime's warnings above it. Yields `advance`."""
    handler, logger = _Warnings(logging.WARNING), logging.getLogger("rayshard")
    bar = Progress(
        "{task.description}",
        BarColumn(),
        *([MofNCompleteColumn()] if total else []),
        TimeElapsedColumn(),
        console=stderr,
        transient=True,
        disable=not stderr.is_terminal,
        redirect_stdout=False,
        # Drawing takes CPU from the rounds being measured.
        refresh_per_second=2,
    )
    logger.addHandler(handler)
    try:
        with bar:
            task = bar.add_task("Starting", total=total)
            yield lambda *_: bar.update(task, description=unit, advance=1)
    finally:
        logger.removeHandler(handler)
