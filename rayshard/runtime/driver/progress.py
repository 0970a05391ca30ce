"""How far encoding has come, on a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rayshard.planning.progress import is_watched, stage

_NOTABLE_S = 1.0


@contextmanager
def encoding_progress(total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the rows done, of `total`."""
    # A command draws its own progress.
    seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    draws, line = seen and not is_watched(), ""

    def show(done: int) -> None:
        nonlocal line
        opened.done = min(100, 100 * done // total)
        if draws and (seconds := time.monotonic() - opened.started) >= _NOTABLE_S:
            line = f"Encoding A: {opened.done}% in {seconds:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    with stage("Encoding", 100) as opened:
        try:
            yield show
        finally:
            if line:
                print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)
