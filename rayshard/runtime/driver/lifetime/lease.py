"""The right to call one Ray, which ends before that Ray shuts down.

A Ray call during `ray.shutdown()` ends the process, and one after it starts a default Ray.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import ray

from rayshard.errors import RunError

SHUT_DOWN = (
    "Ray was shut down while this cluster was open. Make a new Cluster, and close it before "
    "calling ray.shutdown()."
)
FORKED = (
    "A forked process cannot use its parent's Ray. Use threads, which can share a Cluster and its "
    "operators, or make a Cluster in a process started with `spawn`."
)
# A call that takes this long is stuck, and must not hang the shutdown too.
_LONGEST_CALL_S = 30.0


class Lease:
    """On the Ray that is running now. It has no lock for a signal, finalizer or fork to trip on."""

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._identity = _identity()
        self._ended = False
        self._callers: list[int] = []

    @property
    def alive(self) -> bool:
        """False for good once that Ray is shut down, and in a forked child."""
        if not self._ended and not ray.is_initialized():
            self._ended = True
        return not self._ended and not self.inherited

    @property
    def inherited(self) -> bool:
        return os.getpid() != self._pid

    def check(self) -> None:
        """Refuse at once in a forked child, or after a shutdown. It makes no Ray call."""
        if not self.alive:
            raise RunError(FORKED if self.inherited else SHUT_DOWN)

    @contextmanager
    def calls(self) -> Iterator[None]:
        """Hold off `ray.shutdown()` for a short block of Ray calls. Re-entrant, on any thread."""
        caller = threading.get_ident()
        # Before the check, so that `end` either sees this caller or is seen by it.
        self._callers.append(caller)
        try:
            if not (self.alive and self.still_connected()):
                self._ended = True
                self.check()
            yield
        finally:
            self._callers.remove(caller)

    def end(self) -> None:
        """Refuse new calls, and wait for those on other threads."""
        self._ended = True
        give_up = time.monotonic() + _LONGEST_CALL_S
        while set(self._callers) - {threading.get_ident()} and time.monotonic() < give_up:
            time.sleep(0.001)

    def still_connected(self) -> bool:
        """Whether the program has that Ray, and not a later one. This is itself a Ray call."""
        return ray.is_initialized() and _identity() == self._identity


def _identity() -> tuple[str, str]:
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()
