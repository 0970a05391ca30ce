"""Time planning, simulation and the exact distribution, and measure the simulator's memory.

Times are divided by this machine's slowness at a fixed piece of work, and then held to the docs'.
"""

import sys
import tracemalloc
from collections.abc import Callable
from functools import partial

from support.scenarios import draw_scenario
from support.targets import NOISE, Targets
from support.yardstick import seconds, slowness

from rayshard.experiments.simulate import simulate
from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.distribution import predict
from rayshard.planning.paper.policies import PaperPolicy
from rayshard.planning.policies import POLICIES, plan

# Reference figures, in seconds. The paper's other policies take the default.
PLANNING, DEFAULT_PLANNING = {"brute-force": 0.8}, 0.2
SIMULATING = {"iterated+sca": 3.3, "stream": 10}
HUGE_PLANNING, HUGE_PREDICTION = 5.0, 3.1
PEAK_MB = 5.3


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most that Python and NumPy hold at once for `work`."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> int:
    targets = Targets()

    def check(what: str, work: Callable[[], object], reference_s: float) -> None:
        # Each is timed once, and the yardstick has noise of its own.
        targets.no_worse(f"seconds to {what}", seconds(work) / slowness(), reference_s, 2 * NOISE)

    large = load_scenario("paper-large")
    for policy in (name for name, kind in POLICIES.items() if isinstance(kind, PaperPolicy)):
        reference_s = PLANNING.get(policy, DEFAULT_PLANNING)
        check(f"plan paper-large by {policy}", partial(plan, large, policy), reference_s)
    for policy, reference_s in SIMULATING.items():
        million = partial(simulate, plan(large, policy), 10**6)
        check(f"simulate a million rounds of {policy}", million, reference_s)
    few, many = (
        peak_megabytes(partial(simulate, plan(large, "iterated+sca"), trials))
        for trials in (10**5, 10**6)
    )
    targets.no_worse("peak MB for a million rounds of iterated+sca", many, PEAK_MB)
    targets.at_most("the same over that for 100,000", many / few, 1.02)

    huge = draw_scenario("large", 0, masters=20, workers=1000)
    check("plan 20 × 1,000 by fractional+sca", partial(plan, huge, "fractional+sca"), HUGE_PLANNING)
    check("predict stream at that size", partial(predict, plan(huge, "stream")), HUGE_PREDICTION)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
