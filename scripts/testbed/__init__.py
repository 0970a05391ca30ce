"""A real multi-host Ray cluster on one Linux machine, with links that can be slowed and cut.

with Bed(nodes=3, labels={"node1": {"instance": "burstable"}}) as bed:
    bed.nodes[0].limit(megabits=10)
    print(bed.head.run("ray", "status").stdout)
"""

from testbed.bed import QUICK_DETECTION, Bed, why_unavailable
from testbed.host import HOME, CommandError
from testbed.node import Node

__all__ = ["HOME", "QUICK_DETECTION", "Bed", "CommandError", "Node", "why_unavailable"]
