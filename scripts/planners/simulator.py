"""Time planning, simulation and the exact distribution, and measure the simulator's memory.

Exits with status 1 if a target is missed.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.distribution import predict
from rayshard.model.simulation import simulate
from rayshard.planning.policies import POLICIES, plan

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.scenarios import draw_scenario


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most that Python and NumPy hold at once for `work`."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> int:
    met = []

    def check(what: str, value: float, most: float) -> None:
        met.append(value <= most)
        print(
            f"{what:58}{value:8.2f}   target {most:g}{'' if met[-1] else '   MISSED'}", flush=True
        )

    large = load_scenario("paper-large")
    for policy in POLICIES:
        check(f"Plan paper-large, {policy} (s)", seconds(partial(plan, large, policy)), 5)

    plans = {policy: plan(large, policy) for policy in ("iterated+sca", "stream")}
    for policy, planned in plans.items():
        check(f"10^6 trials, {policy} (s)", seconds(partial(simulate, planned, 10**6)), 30)
    few, many = (
        peak_megabytes(partial(simulate, plans["iterated+sca"], trials))
        for trials in (10**5, 10**6)
    )
    check("Peak allocation for 10^6 trials, iterated+sca (MB)", many, 1000)
    check("The same over that for 10^5 trials", many / few, 1.02)

    huge = draw_scenario("large", 0, masters=20, workers=1000)
    check("Plan 20 × 1,000, fractional+sca (s)", seconds(partial(plan, huge, "fractional+sca")), 60)
    chunked = plan(huge, "stream")
    check("Exact distribution, 20 × 1,000, stream (s)", seconds(partial(predict, chunked)), 10)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
