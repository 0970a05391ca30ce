"""Simulated delays of the planners against `iterated+sca`, and the time they take to plan.

    python scripts/planners/policies.py [--draws N] [--trials N] [--only delays|tails|planning]

Times are divided by this machine's slowness at a fixed piece of work, and then held to the docs'.
"""

import argparse
import sys
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from rich.console import Console
from rich.table import Table
from support.scenarios import draw_scenario
from support.targets import NOISE, Targets
from support.yardstick import seconds, slowness

from rayshard.experiments.simulate import simulate
from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.scenario import Scenario
from rayshard.planning.paper.policies import PaperPolicy
from rayshard.planning.policies import POLICIES, plan

OURS = ("direct", "stream", "uncoded-balanced", "replicated", "speculative")
PAPERS = [name for name, policy in POLICIES.items() if isinstance(policy, PaperPolicy)]
# Reference figures, for `direct` and `stream`: the worst ratio among the scenarios of each size.
MEANS = {"small": (0.87, 0.43), "large": (1.0, 0.41), "ec2": (0.99, 0.76)}
TAILS = {"small": (0.82, 0.35), "large": (0.99, 0.38), "ec2": (0.98, 0.71)}
SAMPLING_NOISE = 0.03
# And their seconds to plan.
PLANNING = {"paper-small": (1.0, 0.2), "paper-large": (1.9, 0.7), "20 × 1,000": (11, 7.7)}


def delays(draws: int, trials: int, targets: Targets) -> None:
    rows = []
    for label, size, scenarios in _groups(draws):
        means = np.array(
            [
                [simulate(plan(s, p), trials).stats.mean_s for p in ("iterated+sca", *OURS)]
                for s in scenarios
            ]
        )
        ratios = (means[:, 1:] / means[:, :1]).T
        rows.append([label, *map(_span, ratios)])
        for policy, found, reference in zip(OURS, ratios, MEANS[size], strict=False):
            targets.no_worse(f"{policy}'s mean, {label}", found.max(), reference, SAMPLING_NOISE)
    _show("Simulated mean over that of iterated+sca", ["", *OURS], rows)


def tails(draws: int, trials: int, targets: Targets) -> None:
    rows = []
    for label, size, scenarios in _groups(draws):
        rivals = [p for p in PAPERS if (size == "small" or p != "brute-force")]
        ratios = []
        for scenario in scenarios:
            best_s = min(simulate(plan(scenario, p), trials).stats.p95_s for p in rivals)
            ours = [simulate(plan(scenario, p, objective="p95"), trials) for p in OURS[:2]]
            ratios.append([simulation.stats.p95_s / best_s for simulation in ours])
        rows.append([label, *map(_span, np.transpose(ratios))])
        for policy, worst, reference in zip(OURS, np.max(ratios, 0), TAILS[size], strict=False):
            targets.no_worse(f"{policy}'s p95, {label}", worst, reference, SAMPLING_NOISE)
    _show("Simulated p95 over the best of the paper's", ["objective p95", *OURS[:2]], rows)


def planning(targets: Targets) -> None:
    rows = []
    for label, scenario in (
        ("paper-small", load_scenario("paper-small")),
        ("paper-large", load_scenario("paper-large")),
        ("20 × 1,000", draw_scenario("large", 0, masters=20, workers=1000)),
    ):
        times = [seconds(partial(plan, scenario, policy)) / slowness() for policy in OURS]
        rows.append([label, *(f"{took_s:.2f}" for took_s in times)])
        for policy, took_s, reference in zip(OURS, times, PLANNING[label], strict=False):
            targets.no_worse(f"{policy}'s seconds to plan {label}", took_s, reference, 2 * NOISE)
        # The baselines are too quick to time closely, but none may be slower than a search.
        most_s = PLANNING[label][1]
        targets.at_most(f"the slowest baseline's seconds to plan {label}", max(times[2:]), most_s)
    _show("Seconds to plan", ["", *OURS], rows)


def _groups(draws: int) -> Iterable[tuple[str, str, list[Scenario]]]:
    """Each group's label, the size of its scenarios, and those."""
    for size in MEANS:
        yield f"paper-{size}", size, [load_scenario(f"paper-{size}")]
        if draws and size != "ec2":
            yield f"{draws} {size} ones", size, [draw_scenario(size, i) for i in range(draws)]


def _span(values: np.ndarray) -> str:
    return "–".join(dict.fromkeys(f"{value:.3f}" for value in (values.min(), values.max())))


def _show(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*columns, title=title)
    for row in rows:
        table.add_row(*row)
    Console(width=110).print(table)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=("delays", "tails", "planning"), help="run one part")
    parser.add_argument("--draws", type=int, default=8, help="random scenarios of each size")
    parser.add_argument("--trials", type=int, default=20_000, help="simulated rounds per plan")
    arguments = parser.parse_args()
    targets = Targets()
    parts = {
        "delays": lambda: delays(arguments.draws, arguments.trials, targets),
        "tails": lambda: tails(arguments.draws, arguments.trials, targets),
        "planning": lambda: planning(targets),
    }
    for name in [arguments.only] if arguments.only else parts:
        parts[name]()
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
