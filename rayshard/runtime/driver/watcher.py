"""The driver's one background thread. It looks after a cluster while the program is elsewhere."""

import logging
import threading
from collections.abc import Callable

from rayshard.runtime.driver.lifetime import Lease

log = logging.getLogger("rayshard")

_TICK_S = 0.1
_LONGEST_STOP_S = 5.0


class Watcher:
    """A thread that calls each of its `duties` at every tick, holding the lease on Ray."""

    def __init__(self, lease: Lease) -> None:
        self.duties: list[Callable[[], None]] = []
        self._pending: list[Callable[[], None]] = []
        self._lease = lease
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="rayshard-watcher", daemon=True)
        self._failed = False

    def start(self) -> None:
        self._thread.start()

    def call_soon(self, function: Callable[[], None]) -> None:
        """Call it once, at the next tick. It is for finalizers, which must not call Ray."""
        self._pending.append(function)

    def stop(self) -> None:
        if self._lease.inherited:
            return
        self._stopping.set()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(_LONGEST_STOP_S)

    def _watch(self) -> None:
        while not self._stopping.wait(_TICK_S) and self._lease.alive:
            for duty in list(self.duties):
                self._attempt(duty)
            while self._pending:
                self._pending.pop()()

    def _attempt(self, duty: Callable[[], None]) -> None:
        try:
            with self._lease.calls():
                duty()
        except Exception as error:
            # Ray's head may be out of reach for a while. Without this thread nothing would heal.
            if self._lease.alive and not self._failed:
                log.warning("Could not look after the workers, and will keep trying: %r", error)
            self._failed = True
