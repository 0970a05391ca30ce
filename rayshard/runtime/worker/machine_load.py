"""How busy this machine is."""

from typing import NamedTuple

import psutil


class MachineLoad(NamedTuple):
    """Steal is the time that a hypervisor gave to other guests."""

    cpu_percent: float
    steal_percent: float
    memory_percent: float


def machine_load() -> MachineLoad:
    """The load since this thread last asked."""
    steal = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    return MachineLoad(psutil.cpu_percent(), steal, psutil.virtual_memory().percent)
