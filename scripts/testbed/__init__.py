"""A real multi-host Ray cluster on one Linux machine, with links that can be slowed and cut.

with Bed(nodes=3, labels={"node1": {"instance": "burstable"}}) as bed:
    bed.nodes[0].limit(megabits=10)
    print(bed.head.run("ray", "status").stdout)
"""

from testbed.bed import Bed, Node, why_unavailable
from testbed.host import HOME, CommandError

__all__ = ["HOME", "Bed", "CommandError", "Node", "why_unavailable"]
