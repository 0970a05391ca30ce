"""Every policy on the paper's scenarios, simulated and live, as a Markdown table in milliseconds.

On each scenario the policies take turns in one run, on the same draws.
"""

import argparse
import sys
from pathlib import Path

import rayshard
from rayshard.experiments.results import PolicyResult
from rayshard.planning.policies import POLICIES

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.targets import Targets

# Scenario, time scale, live rounds.
RUNS = (("paper-small", 0.1, 20), ("paper-large", 1.0, 20), ("paper-ec2", 1.0, 5))
YARDSTICK = "iterated+sca"
# As documented: stream's live mean over the yardstick's.
DOCUMENTED = {"paper-small": 0.41, "paper-large": 0.5, "paper-ec2": 0.8}
MOST_OVERHEAD = 1.05


def means_s(result: PolicyResult) -> tuple[float, float]:
    assert result.measured and result.modelled
    return result.measured.mean_s, result.modelled.mean_s


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policy", action="append", choices=list(POLICIES), help="default: all")
    parser.add_argument("--scenario", action="append", choices=[name for name, *_ in RUNS])
    arguments = parser.parse_args()
    wanted = {YARDSTICK, "stream", *(arguments.policy or POLICIES)}
    cells: dict[str, list[str]] = {policy: [] for policy in POLICIES if policy in wanted}
    header, targets = ["Policy"], Targets()
    for name, time_scale, rounds in RUNS:
        if name not in (arguments.scenario or [name]):
            continue
        print(f"Running {name}", file=sys.stderr)
        run = rayshard.run(name, list(cells), rounds, time_scale=time_scale)
        results = {result.policy: result for result in run.results}
        header += [f"`{name}` simulated", "modelled", "live"]
        for policy, result in results.items():
            measured, modelled = means_s(result)
            simulated = rayshard.simulate(result.plan).stats.mean_s
            cells[policy] += [
                f"{simulated * 1e3:.0f}",
                f"{modelled * 1e3:.0f}",
                f"{measured * 1e3:.0f}",
            ]
        measured, modelled = means_s(results[YARDSTICK])
        ratio = means_s(results["stream"])[0] / measured
        targets.no_worse(f"{name}, stream over {YARDSTICK}", ratio, DOCUMENTED[name], 0.15)
        targets.at_most(f"{name}, {YARDSTICK} over modelled", measured / modelled, MOST_OVERHEAD)
        targets.at_most(f"{name}, failed rounds", sum(r.failed_rounds for r in run.results), 0)

    lines = [header, ["---"] + ["---:"] * (len(header) - 1)]
    for line in lines + [[f"`{policy}`", *row] for policy, row in cells.items()]:
        print(f"| {' | '.join(line)} |")
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
