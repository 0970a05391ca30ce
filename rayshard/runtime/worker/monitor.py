"""What an actor tells the driver of its process and its machine."""

import time
from typing import NamedTuple

import psutil

from rayshard.runtime.worker.sampler import Sampler, Stretch


class MachineLoad(NamedTuple):
    """Steal is the time that a hypervisor gave to other guests."""

    cpu_percent: float
    steal_percent: float
    memory_percent: float


class Monitor:
    """The part of an actor that reports on its machine. It samples nothing until it is asked."""

    _sampler: Sampler | None = None

    def machine_load(self) -> MachineLoad:
        """The load since the last call."""
        steal = getattr(psutil.cpu_times_percent(), "steal", 0.0)
        return MachineLoad(psutil.cpu_percent(), steal, psutil.virtual_memory().percent)

    def counters(self, to_now: bool) -> tuple[float, list[Stretch]]:
        """This machine's monotonic time, and what the kernel has counted since the last call."""
        now = time.monotonic()
        if self._sampler:
            return now, self._sampler.take(to_now)
        self._sampler = Sampler()
        self._sampler.start()
        return now, []

    def stop_counters(self) -> None:
        if self._sampler:
            self._sampler.stop()
        self._sampler = None
