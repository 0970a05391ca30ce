"""The options and progress display of every command that uses Ray."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

import typer

from rayshard.cli.common import stderr, warn
from rayshard.report.terminal.progress import show_progress

AddressOption = Annotated[
    str | None,
    typer.Option(
        "--address",
        help="Join a running Ray cluster: auto or HOST:PORT.",
        show_default="a Ray Job's own, or start a private one",
    ),
]
ChannelOption = Annotated[
    Literal["auto", "zmq", "ray"],
    typer.Option(
        "--channel",
        help="What carries a round. auto: shared memory within a machine, and TLS between.",
    ),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        "--workers", min=1, help="How many workers.", show_default="4, or one per other machine"
    ),
]
WorkersPerNodeOption = Annotated[
    int | None,
    typer.Option(
        "--workers-per-node",
        min=1,
        help="How many workers may share a machine of a cluster of several.",
        show_default="1",
    ),
]
CpusPerWorkerOption = Annotated[
    float | None,
    typer.Option(
        "--cpus-per-worker",
        help="CPUs that each worker reserves from Ray, and the most threads that it uses.",
        show_default="reserve none",
    ),
]


class _Warnings(logging.Handler):
    """A logging handler that prints the runtime's warnings as the command's own."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


@contextmanager
def live_progress(unit: str, total: int | None) -> Iterator[Callable[..., None]]:
    """A progress bar on standard error, with the runtime's warnings above it. Yields `advance`."""
    handler, logger = _Warnings(logging.WARNING), logging.getLogger("rayshard")
    logger.addHandler(handler)
    try:
        with show_progress(stderr, unit, total) as advance:
            yield advance
    finally:
        logger.removeHandler(handler)
