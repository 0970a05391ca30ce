"""A spot warning drains its machine during a solve on the test bed. Needs root.

Each worker's machine runs the cluster file's own watcher, against a stand-in for the cloud's
metadata service on that machine's loopback. One machine is warned for each cloud.
Nothing is killed: Ray ends a drained node once rayshard has left it.
"""

import argparse
import sys
import time

from support.followed_solve import Change, Driver
from support.targets import Targets
from testbed import Bed, CommandError, Node, why_unavailable
from testbed.metadata import NOTICE_S, watch_for_warning

CLOUDS = ("aws", "gcp")


def warn(driver: Driver, node: Node) -> float:
    """Seconds from the warning until Ray lists the machine no more, with the cluster still open."""
    start = time.monotonic()
    (node.home / "warning").touch()
    if not driver.wait(Change(joins=False, address=node.address).over, NOTICE_S):
        log = (node.home / "rayshard-cluster/spot_watcher.log").read_text()
        raise CommandError(f"{node.name} outlived its notice. Its watcher said:\n{log}")
    return time.monotonic() - start


def prove(source: str, size: int) -> int:
    targets = Targets()
    with Bed(nodes=len(CLOUDS) * 2) as bed:
        for node, cloud in zip(bed.nodes, CLOUDS * 2, strict=True):
            watch_for_warning(node, cloud, bed.head.address)
        driver = Driver(bed, source, size)
        if not driver.wait(lambda state: state["products"] >= 10, 180):
            raise CommandError("The solve did not begin. See above.")
        for node, cloud in zip(bed.nodes, CLOUDS, strict=False):
            seconds = warn(driver, node)
            targets.at_most(f"seconds from the {cloud} warning to its node's end", seconds, 30)
        states = list(driver.states)
        outcome = driver.finish()
    spared = {node.address for node in bed.nodes[len(CLOUDS) :]}
    targets.at_least("unwarned machines at work", len(spared & set(states[-1]["workers"])), 2)
    targets.at_least("products after the last end", outcome["products"] - states[-1]["products"], 1)
    least = min(state["tolerance"] for state in states)
    targets.at_least(f"least tolerance, in {len(states)} looks", least, 1)
    targets.at_most(f"worst error of {outcome['products']} products", outcome["error"], 1e-10)
    return targets.exit_status()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4000, help="rows and columns")
    parser.add_argument("--source", choices=["array", "function"], default="array", help="of rows")
    options = parser.parse_args()
    if reason := why_unavailable():
        parser.error(reason)
    try:
        return prove(options.source, options.size)
    except CommandError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    sys.exit(main())
