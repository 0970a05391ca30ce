"""Simulated delays of the planners against `iterated+sca`, and the time they take to plan.

    python scripts/planners/policies.py [--draws N] [--trials N] [--only delays|tails|planning]

Exits with status 1 if a target is missed.
"""

import argparse
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table

from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.scenario import Scenario
from rayshard.model.simulation import simulate
from rayshard.planning.policies import POLICIES, plan

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.scenarios import draw_scenario

OURS = ("direct", "stream", "uncoded-balanced", "replicated", "speculative")
MEAN_TARGETS = {"small": {"direct": 0.88, "stream": 0.5}, "large": {"direct": 1.0, "stream": 0.5}}


def delays(draws: int, trials: int) -> list[str]:
    rows, missed = [], []
    for label, scenarios, targets in _groups(draws):
        means = np.array(
            [
                [simulate(plan(s, p), trials).stats.mean_s for p in ("iterated+sca", *OURS)]
                for s in scenarios
            ]
        )
        ratios = dict(zip(OURS, (means[:, 1:] / means[:, :1]).T, strict=True))
        rows.append([label, *map(_span, ratios.values())])
        missed += [f"{p} on {label}" for p, most in targets.items() if ratios[p].max() > most]
    _show("Simulated mean over that of iterated+sca", ["", *OURS], rows)
    return missed


def tails(draws: int, trials: int) -> list[str]:
    rows, missed = [], []
    for label, scenarios, _ in _groups(draws):
        small = len(scenarios[0].workers) <= 5
        rivals = [p for p in POLICIES if p not in OURS and (small or p != "brute-force")]
        ratios = []
        for scenario in scenarios:
            best = min(
                (simulate(plan(scenario, p), trials) for p in rivals), key=lambda s: s.stats.p95_s
            )
            ours = [simulate(plan(scenario, p, objective="p95"), trials) for p in OURS[:2]]
            ratios.append([simulation.stats.p95_s / best.stats.p95_s for simulation in ours])
            if ours[0].low.p95_s > best.high.p95_s:
                missed.append(f"direct's p95 on {scenario.name}")
        rows.append([label, *map(_span, np.transpose(ratios))])
    _show("Simulated p95 over the best of the paper's", ["objective p95", *OURS[:2]], rows)
    return missed


def planning() -> list[str]:
    rows, missed = [], []
    for label, scenario, most_s in (
        ("paper-small", load_scenario("paper-small"), 10),
        ("paper-large", load_scenario("paper-large"), 10),
        ("20 × 1,000", draw_scenario("large", 0, masters=20, workers=1000), 60),
    ):
        rows.append([label])
        for policy in OURS:
            start = time.perf_counter()
            plan(scenario, policy)
            took = time.perf_counter() - start
            rows[-1].append(f"{took:.2f}")
            if took > most_s:
                missed.append(f"{policy}'s planning time on {label}")
    _show("Seconds to plan", ["", *OURS], rows)
    return missed


def _groups(draws: int) -> Iterable[tuple[str, list[Scenario], dict[str, float]]]:
    for size, targets in MEAN_TARGETS.items():
        yield f"paper-{size}", [load_scenario(f"paper-{size}")], targets
        if draws:
            yield f"{draws} {size} ones", [draw_scenario(size, i) for i in range(draws)], targets
    yield "paper-ec2", [load_scenario("paper-ec2")], {}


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
    parts = {
        "delays": lambda: delays(arguments.draws, arguments.trials),
        "tails": lambda: tails(arguments.draws, arguments.trials),
        "planning": planning,
    }
    missed = [miss for name in parts if arguments.only in (None, name) for miss in parts[name]()]
    for miss in missed:
        print(f"Missed the target: {miss}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
