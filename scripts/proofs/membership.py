"""One solve by conjugate gradients on the test bed, while a spot trace adds and takes machines.

Every second loss comes with Ray's notice, and the rest with none. A change waits for the one before
to settle, so that each is measured alone. Needs root.
"""

import argparse
import math
import sys
import time
from itertools import cycle
from pathlib import Path

from support.followed_solve import Change, Driver
from support.targets import Targets
from testbed import QUICK_DETECTION, Bed, CommandError, spot, why_unavailable
from testbed.drivers import long_solve

TARGET_S = 30
# Past this, a change has missed its target and the replay ends.
GIVE_UP_S = 50
NOTICE_S = 3
# The reference shares for a join and for a loss, 1.1 and 2, and a quarter more for noise.
SHARES = {True: 1.4, False: 2.5}
# Shipping that goes on just after a change has settled still counts toward that change.
LINGER_S = 1


def replay(bed: Bed, driver: Driver, changes: list[spot.Event]) -> list[tuple[bool, float, float]]:
    """For each change: whether it is a join, its seconds, and the shares that it shipped."""
    notices = cycle([0, NOTICE_S])
    due = spot.when_due(changes)
    event = next(due, None)
    measured = []
    while event:
        first, shipped = len(driver.states), driver.shipped_bytes()
        notice_s = 0 if event.joins else next(notices)
        change = Change(event.joins, spot.apply(bed, event, notice_s).address)
        what = f"{event.machine} {'joins' if event.joins else 'drains' if notice_s else 'dies'}"
        settled = driver.wait(change.over, GIVE_UP_S)
        time.sleep(LINGER_S)
        event = next(due, None) if settled else None

        shipped = driver.shipped_bytes() - shipped
        states, last = driver.states[first:], driver.states[-1]
        machines = sum(node.alive for node in bed.nodes)
        seconds, shares = change.seconds(states), shipped / (last["stored_bytes"] / machines)
        measured.append((change.joins, seconds, shares))
        print(
            f"{what:14} {machines} machines, settled in {seconds:4.1f} s, {shipped / 1e6:6.1f} MB "
            f"or {shares:.2f} shares shipped, least tolerance "
            f"{min(state['tolerance'] for state in states or [last])}, product {last['products']}",
            flush=True,
        )
    return measured


def prove(schedule: spot.Schedule, source: str, size: int) -> int:
    with Bed(schedule.machines, settings=QUICK_DETECTION) as bed:
        driver = Driver(bed, source, size)
        if not driver.wait(lambda state: state["products"] > 0, 180):
            raise CommandError("MISSED: the solve did not begin. See above.")
        print(f"{size:,} × {size:,} ({source}), on {schedule.machines} machines")
        measured = replay(bed, driver, schedule.changes)
        products = driver.states[-1]["products"]
        outcome = driver.finish()
    print(
        f"{outcome['products']} products, {products} of them during the trace; the local solve "
        f"took {outcome['local_products']}. Residuals: {outcome['residual']:.2e} and "
        f"{outcome['local_residual']:.2e}."
    )
    targets = Targets()
    followed = sum(seconds < math.inf for _, seconds, _ in measured)
    targets.at_least("joins and losses followed in the solve", followed, len(schedule.changes))
    targets.at_most("worst error of a product", outcome["error"], 1e-10)
    targets.at_most("seconds of the longest product", outcome["longest_s"], TARGET_S)
    # Both solves stop on first passing the same bound, so either may end a little under the other.
    bound = max(outcome["local_residual"], long_solve.RESIDUAL)
    targets.at_most("residual, over the local solve's bound", outcome["residual"] / bound, 1)
    for joins, kind, until in (
        (True, "join", "the machine supplies rows"),
        (False, "loss", "tolerate holds"),
    ):
        if own := [figures for joined, *figures in measured if joined == joins]:
            seconds, shares = map(max, zip(*own, strict=True))
            targets.at_most(
                f"seconds from Ray's report of a {kind} until {until}", seconds, TARGET_S
            )
            targets.at_most(
                f"bytes shipped for a {kind}, over one machine's share", shares, SHARES[joins]
            )
    return targets.exit_status()


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--trace", type=Path, help="lines of MILLISECONDS,add|remove,NAME")
    parser.add_argument("--seed", type=int, default=0, help="of the look-alike, with no --trace")
    parser.add_argument("--changes", type=int, default=20, help="joins and losses to replay")
    parser.add_argument("--pace", type=float, default=4, help="mean seconds between them, at least")
    parser.add_argument("--fewest", type=int, default=3, help="machines besides the head")
    parser.add_argument("--most", type=int, default=6, help="machines besides the head")
    parser.add_argument("--size", type=int, default=4000, help="rows and columns")
    parser.add_argument("--source", choices=["array", "function"], default="array", help="of rows")
    options = parser.parse_args()
    if options.fewest < 2 or options.size < 1000:
        parser.error("--fewest must be 2 or more, and --size 1000 or more for the solve to last")
    try:
        trace = spot.read_trace(options.trace) if options.trace else spot.look_alike(options.seed)
        seconds = options.pace * options.changes
        schedule = spot.shrink(trace, options.fewest, options.most, options.changes, seconds)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if reason := why_unavailable():
        parser.error(reason)
    try:
        return prove(schedule, options.source, options.size)
    except CommandError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    sys.exit(main())
