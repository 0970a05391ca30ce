"""Which nodes compete for the same cores."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from rayshard.runtime.driver.placement import Machine
from rayshard.runtime.worker.monitor import Kernel


@dataclass(frozen=True)
class Sharing:
    """A division of the nodes into `groups` that share cores, each named for a machine in it."""

    groups: dict[str, str]
    cores: dict[str, int]

    @property
    def crowded(self) -> frozenset[str]:
        """The groups in which nodes outnumber cores."""
        counts = Counter(self.groups.values())
        return frozenset(group for group, count in counts.items() if count > self.cores[group])


def find_sharing(machines: Mapping[str, Machine], kernels: Mapping[Machine, Kernel]) -> Sharing:
    """From each node's machine, and the kernels of those machines that told theirs.

    A machine is a group. So are the containers of one host, if it has too few cores for them.
    """
    groups = {node: machine.address for node, machine in machines.items()}
    cores = {machine.address: machine.cpus for machine in machines.values()}
    hosted = defaultdict(list)
    for node, machine in machines.items():
        if machine in kernels and kernels[machine].boot:
            hosted[kernels[machine].boot].append(node)
    for nodes in hosted.values():
        count = len({core for node in nodes for core in kernels[machines[node]].cores})
        if len(nodes) > count and len(addresses := {groups[node] for node in nodes}) > 1:
            groups |= dict.fromkeys(nodes, min(addresses))
            cores[min(addresses)] = count
    return Sharing(groups, cores)
