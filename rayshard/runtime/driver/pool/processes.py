"""Tasks that look at a process from its own machine, since a frozen one cannot answer."""

from contextlib import suppress

import psutil


def cpu_time_s(pid: int) -> float:
    """Ray's own threads add to this all the time, even while the actor waits."""
    return sum(psutil.Process(pid).cpu_times()[:2])


def kill(pid: int) -> None:
    with suppress(psutil.NoSuchProcess):
        psutil.Process(pid).kill()
