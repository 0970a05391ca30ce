"""How busy this machine is."""

from typing import NamedTuple

import psutil


class MachineLoad(NamedTuple):
    """Steal is the time that a hypervisor gave to other guests."""

    cpu_percent: float
    steal_percent: float
    memory_percent: float


class Monitor:
    """The part of a worker actor that reports on its machine."""

    def machine_load(self) -> MachineLoad:
        """The load since the last call."""
        steal = getattr(psutil.cpu_times_percent(), "steal", 0.0)
        return MachineLoad(psutil.cpu_percent(), steal, psutil.virtual_memory().percent)
