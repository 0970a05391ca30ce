"""The right to call one Ray, which ends before that Ray shuts down.

A Ray call during `ray.shutdown()` ends the process, and one after it starts a default Ray.
"""

import os
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil
import ray

from rayshard.errors import RunError

SHUT_DOWN = (
    "Ray was shut down while this cluster was open. Make a new Cluster, and close it before "
    "calling ray.shutdown()."
)
RAYLET_DIED = (
    "Ray has stopped on this machine: its raylet process has ended. Check the machine's memory and "
    "its limit on open files (`ulimit -n`), then make a new Cluster."
)
FORKED = (
    "A forked process cannot use its parent's Ray. Use threads, which can share a Cluster and its "
    "operators, or make a Cluster in a process started with `spawn`."
)
# A call that takes this long is stuck, and must not hang the shutdown too.
_LONGEST_CALL_S = 30.0


class Lease:
    """The right to call the Ray that is running now, which is `private` if rayshard started it.

    It has no lock for a signal, finalizer or fork to trip on.
    """

    private = False

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._identity = _identity()
        ours = (found for found in raylets() if found[1].get("--node_id") == self._identity[0])
        found: tuple[Any, dict[str, str]] = next(ours, (None, {}))
        self.raylet, self.raylet_flags = found
        self._ended = False
        self._reason = SHUT_DOWN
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
            raise RunError(FORKED if self.inherited else self._reason)

    @contextmanager
    def calls(self) -> Iterator[None]:
        """Hold off `ray.shutdown()` for a short block of Ray calls. Re-entrant, on any thread."""
        caller = threading.get_ident()
        # Before the check, so that `end` either sees this caller or is seen by it.
        self._callers.append(caller)
        try:
            if not (self.alive and self.still_connected()):
                self._ended = True
            elif self.raylet and not _runs(self.raylet):
                # Ray ends the program at the first call that needs the raylet.
                self._ended, self._reason = True, RAYLET_DIED
            self.check()
            yield
        finally:
            self._callers.remove(caller)

    def wait(self, calls: Iterable[Any], timeout: float) -> list[Any]:
        """The Ray calls that end in time. It waits in short turns, so that Ray can shut down."""
        ended: list[Any] = []
        waiting, give_up = list(calls), time.monotonic() + timeout
        while waiting and (left_s := give_up - time.monotonic()) > 0:
            with self.calls():
                done, waiting = ray.wait(
                    waiting, num_returns=len(waiting), timeout=min(left_s, 0.2)
                )
            ended += done
        return ended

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


def raylets() -> Iterator[tuple[psutil.Process, dict[str, str]]]:
    """Each raylet in sight, with its flags. A raylet is Ray's main process on a machine."""
    for process in psutil.process_iter(["name"]):
        if process.info["name"] == "raylet":
            with suppress(psutil.Error):
                yield process, dict(word.partition("=")[::2] for word in process.cmdline())


def _runs(process: psutil.Process) -> bool:
    try:
        return process.status() not in (psutil.STATUS_ZOMBIE, psutil.STATUS_DEAD)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)
