"""Every policy on the paper's scenarios, simulated and live, as a Markdown table in milliseconds.

The simulation has free messages, as in the paper. In the live run, the policies are planned for
its channel, and take turns on the same draws.
"""

import argparse
import sys

from support.targets import Targets

import rayshard
from rayshard.experiments.results import PolicyResult
from rayshard.model.scenario import Scenario
from rayshard.planning.policies import POLICIES, SIMULATED_ONLY

# Scenario, time scale, live rounds.
RUNS = (("paper-small", 0.1, 20), ("paper-large", 1.0, 20), ("paper-ec2", 1.0, 5))
YARDSTICK = "iterated+sca"
# Reference figures: stream's live mean over the yardstick's.
REFERENCE = {"paper-small": 0.41, "paper-large": 0.5, "paper-ec2": 0.8}
MOST_OVERHEAD = 1.05
NAMES = [*POLICIES, "mds:K", "replicated:2"]
# The parts of the workers among which the best K is sought.
NEEDED_PARTS = (0.2, 0.4, 0.6, 0.8, 0.9)


def best_mds(scenario: Scenario) -> str:
    names = [f"mds:{round(part * len(scenario.workers))}" for part in NEEDED_PARTS]
    results = rayshard.simulate(names, 4000, scenario=scenario)
    return min(results, key=lambda result: result.stats.mean_s).policy


def means_s(result: PolicyResult) -> tuple[float, float]:
    assert result.measured and result.modelled
    return result.measured.mean_s, result.modelled.mean_s


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policy", action="append", choices=NAMES, help="default: all")
    parser.add_argument("--scenario", action="append", choices=[name for name, *_ in RUNS])
    parser.add_argument("--no-live", action="store_true", help="only simulate")
    arguments = parser.parse_args()
    wanted = {YARDSTICK, "stream", *(arguments.policy or NAMES)}
    cells: dict[str, list[str]] = {policy: [] for policy in NAMES if policy in wanted}
    header, targets = ["Policy"], Targets()
    for name, time_scale, rounds in RUNS:
        if name not in (arguments.scenario or [name]):
            continue
        scenario = rayshard.load_scenario(name).scaled(time_scale)
        policies = {row: best_mds(scenario) if row == "mds:K" else row for row in cells}
        print(f"Running {name}: {', '.join(policies.values())}", file=sys.stderr)
        header += [f"`{name}` simulated"]
        for row, policy in policies.items():
            cells[row] += [f"{rayshard.simulate(policy, scenario=scenario).stats.mean_s * 1e3:.0f}"]
        if arguments.no_live:
            continue
        run = rayshard.run(
            scenario, [p for p in policies.values() if p not in SIMULATED_ONLY], rounds
        )
        results = {result.policy: result for result in run.results}
        header += ["live", "modelled"]
        for row, policy in policies.items():
            means = means_s(results[policy]) if policy in results else ()
            cells[row] += [f"{seconds * 1e3:.0f}" for seconds in means] or ["", ""]
        measured, modelled = means_s(results[YARDSTICK])
        ratio = means_s(results["stream"])[0] / measured
        targets.no_worse(f"{name}, stream over {YARDSTICK}", ratio, REFERENCE[name], 0.15)
        targets.at_most(f"{name}, {YARDSTICK} over modelled", measured / modelled, MOST_OVERHEAD)
        targets.at_most(f"{name}, failed rounds", sum(r.failed_rounds for r in run.results), 0)

    lines = [header, ["---"] + ["---:"] * (len(header) - 1)]
    for line in lines + [[f"`{policy}`", *row] for policy, row in cells.items()]:
        print(f"| {' | '.join(line)} |")
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
