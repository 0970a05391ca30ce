"""Every policy on the paper's scenarios, simulated and live, as a Markdown table in milliseconds.

On each scenario the policies take turns in one run, on the same draws. It takes about 10 minutes.
"""

import argparse
import sys

import rayshard
from rayshard.experiments.results import PolicyResult
from rayshard.planning.policies import POLICIES

# Scenario, time scale, live rounds.
RUNS = (("paper-small", 0.1, 20), ("paper-large", 1.0, 20), ("paper-ec2", 1.0, 5))
YARDSTICK = "iterated+sca"
# The most for stream over the yardstick, and for the yardstick's measured over its modelled mean.
TARGETS = {"paper-small": (0.55, 1.05), "paper-large": (0.50, 1.05)}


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
    header, verdicts, met = ["Policy"], [], True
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
        ratios = means_s(results["stream"])[0] / measured, measured / modelled
        verdicts.append(
            f"{name}: stream is {ratios[0]:.3f} of {YARDSTICK}, which measures {ratios[1]:.3f} of "
            f"its modelled mean. Failed rounds: {sum(r.failed_rounds for r in run.results)}."
        )
        met &= all(
            ratio <= most for ratio, most in zip(ratios, TARGETS.get(name, ()), strict=False)
        )

    lines = [header, ["---"] + ["---:"] * (len(header) - 1)]
    for line in lines + [[f"`{policy}`", *row] for policy, row in cells.items()]:
        print(f"| {' | '.join(line)} |")
    print("", *verdicts, f"Targets {TARGETS}: {'met' if met else 'MISSED'}", sep="\n")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
