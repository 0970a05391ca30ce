"""Make real stragglers on this machine, and see how well a profile of them predicts a run.

For each pattern it profiles, plans, simulates, and runs the policies in turn with nothing injected.
It then calms the machine and injects the profile. Each pattern's profile and runs are
kept in a folder of --out. The exit status is 1 if the simulated means are further off than noise
explains, or a round fails. A pattern takes 70 to 140 s.
"""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
import psutil

import rayshard
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.profile import ProfileSettings, blank_scenario, profile
from rayshard.experiments.results import PolicyResult
from rayshard.experiments.rounds import Schedule, play_rounds
from rayshard.experiments.setup import run_limits
from rayshard.model.clock.costs import Costs
from rayshard.model.delays import Delays
from rayshard.model.stats import Stats
from rayshard.runtime.driver.placement import numbered_workers
from rayshard.runtime.driver.pool import Pool, open_pool
from rayshard.runtime.settings import ClusterSettings

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.disturbances import Pattern, disturbed
from support.targets import Targets

POLICIES = ("uncoded-balanced", "speculative", "replicated", "stream")
# The documented errors of the simulated means, with room for noise: on average, and at worst.
MOST_MEAN_ERROR, MOST_ERROR = 0.16, 0.35
LAWS_S = 3.0
TRIALS = 10_000
BATCHES = 10
# Long stalls leave time for few rounds, whose mean is too rough to check. The run then goes on.
LEAST_ROUNDS, MOST_OVERTIME = 400, 3


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "patterns",
        nargs="*",
        type=Pattern.parse,
        default=[Pattern.parse("stop-2-100-300")],
        help="quiet, or KIND-VICTIMS-LENGTH-EVERY: stop or cpu, a number or all, and times in ms",
    )
    parser.add_argument("--workers", type=int, default=6)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--cols", type=int, default=1000)
    parser.add_argument("--mode", choices=["resident", "ship"], default="resident")
    parser.add_argument("--watch", type=float, default=15, help="seconds of the profile's watch")
    parser.add_argument("--seconds", type=float, default=24, help="about how long a run lasts")
    parser.add_argument(
        "--replay", type=float, default=12, help="seconds of the replay; 0 for none"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/stragglers"))
    return parser.parse_args()


def study(pool: Pool, pattern: Pattern, arguments: argparse.Namespace) -> list[float]:
    """Print one pattern's table, and return its means' errors. A failed round's is infinite."""
    folder = arguments.out / pattern.name
    folder.mkdir(parents=True, exist_ok=True)
    pids = [pool.contacts[name].info.pid for name in pool.placement]
    template = blank_scenario(pool, 1, arguments.rows, arguments.cols)
    settings = ProfileSettings(arguments.mode, seconds=LAWS_S, watch_s=arguments.watch)
    intruders = _Intruders()
    with disturbed(pattern, pids, 2 * arguments.seed):
        profile(pool, template, settings).save(folder / "cluster.toml")
    intruders.end_phase("profile")

    scenario = rayshard.load_scenario(folder / "cluster.toml")
    plans = [rayshard.plan(scenario, name, mode=arguments.mode) for name in POLICIES]
    predicted = [simulation.stats for simulation in rayshard.simulate(plans, TRIALS)]
    turn_s = sum(stats.mean_s + cast(Costs, scenario.costs).pause for stats in predicted)
    inputs = [master_inputs(scenario.masters[0], 0)]

    def run(delays: Delays, seconds: float) -> Sequence[PolicyResult]:
        fitting = int(seconds / turn_s)
        rounds = max(BATCHES, fitting, min(LEAST_ROUNDS, MOST_OVERTIME * fitting))
        schedule = Schedule(plans, inputs, rounds, 0, delays, run_limits(plans), folder)
        return play_rounds(pool, schedule).results

    # The run meets other stalls than the profile did.
    with disturbed(pattern, pids, 2 * arguments.seed + 1):
        measured = run("none", arguments.seconds)
    intruders.end_phase("run")
    replayed = run("trace", arguments.replay) if arguments.replay else [None] * len(plans)
    if arguments.replay:
        intruders.end_phase("replay")

    rounds = len(measured[0].delays_s)
    print(f"\n{pattern.name}, {rounds} rounds, in ms; ± is a standard error")
    print(f"{'':18}{'mean':>13}{'simulated':>16}{'p95':>8}{'simulated':>16}{'replayed mean':>16}")
    lines = [_line(*row) for row in zip(measured, predicted, replayed, strict=True)]
    print("\n".join(lines))
    print(
        "CPU time taken by the host + by other programs:", ", ".join(intruders.phases), flush=True
    )
    return [
        np.inf if result.failures else abs(stats.mean_s / cast(Stats, result.measured).mean_s - 1)
        for result, stats in zip(measured, predicted, strict=True)
    ]


class _Intruders:
    """The CPU time that the host and other programs take. A machine that they rob unevenly is not
    the one that was profiled."""

    def __init__(self) -> None:
        self.phases: list[str] = []
        self._last = self._totals()

    def end_phase(self, name: str) -> None:
        before, self._last = self._last, self._totals()
        whole, stolen, others = self._last - before
        self.phases.append(f"{name} {stolen / whole:.0%} + {max(others, 0) / whole:.0%}")

    @staticmethod
    def _totals() -> np.ndarray:
        this, machine = psutil.Process(), psutil.cpu_times()
        ours = {process.pid for process in (this, *this.children(recursive=True))}
        every = (p.info for p in psutil.process_iter(["pid", "cpu_times"]))
        others = sum(
            sum(p["cpu_times"][:4]) for p in every if p["cpu_times"] and p["pid"] not in ours
        )
        return np.array([sum(machine), getattr(machine, "steal", 0), others])


def _line(result: PolicyResult, predicted: Stats, replayed: PolicyResult | None) -> str:
    def beside(seconds: float, truth: float) -> str:
        return f"{seconds * 1e3:8.1f} {seconds / truth - 1:+7.0%}"

    real = cast(Stats, result.measured)
    # Neighbouring rounds meet the same stalls, so the error comes from long batches of them.
    means = [batch.mean() for batch in np.array_split(result.delays_s, BATCHES)]
    error = np.std(means, ddof=1) / np.sqrt(BATCHES) / real.mean_s
    line = f"{result.policy:18}{real.mean_s * 1e3:8.1f} ±{error:3.0%}"
    line += beside(predicted.mean_s, real.mean_s)
    line += f"{real.p95_s * 1e3:8.1f}{beside(predicted.p95_s, real.p95_s)}"
    if replayed and replayed.measured:
        line += beside(replayed.measured.mean_s, real.mean_s)
    return line + (f" {result.failed_rounds} rounds failed!" if result.failures else "")


def main() -> int:
    arguments = parse_arguments()
    # Unwinding lets the stopped processes go on.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with open_pool(numbered_workers(arguments.workers), ClusterSettings()) as pool:
        errors = [e for pattern in arguments.patterns for e in study(pool, pattern, arguments)]
    print(f"\nTo see a pattern's rounds: rayshard report {arguments.out}/PATTERN")
    targets = Targets()
    targets.at_most("average error of a simulated mean", float(np.mean(errors)), MOST_MEAN_ERROR)
    targets.at_most("largest error of a simulated mean", max(errors), MOST_ERROR)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
