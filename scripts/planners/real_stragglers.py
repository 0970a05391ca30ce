"""Make real stragglers on this machine, and see how well a profile of them predicts a run.

For each pattern it profiles, plans, simulates, and runs the policies in turn with nothing injected.
It then calms the machine and injects the profile. Each pattern's profile and runs are
kept in a folder of --out. The exit status is 1 if a target is missed, or a round fails. A ! marks
a figure that is further off than its target. A pattern takes 70 to 140 s, and `all` is nine.
"""

import argparse
import signal
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import psutil
from support.disturbances import Pattern, disturbed
from support.targets import Targets

import rayshard
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.profile import ProfileSettings, blank_scenario, profile
from rayshard.experiments.results import PolicyResult
from rayshard.experiments.rounds import Schedule, play_rounds
from rayshard.experiments.setup import run_limits
from rayshard.model.clock.costs import Costs
from rayshard.model.delays import Delays
from rayshard.model.measured.uncertainty import predicted_interval
from rayshard.model.stats import Stats
from rayshard.runtime.driver.placement import numbered_workers
from rayshard.runtime.driver.pool import Pool, open_pool
from rayshard.runtime.settings import ClusterSettings

POLICIES = ("uncoded-balanced", "speculative", "replicated", "stream")
# The reference errors of the simulated means, with room for noise: on average, and at worst.
MOST_MEAN_ERROR, MOST_ERROR = 0.16, 0.35
MEAN_TARGET, P95_TARGET, REPLAY_TARGET = 0.15, 0.25, 0.20
# The shares of the cases whose mean must be within its target, and within its 90% interval.
CLOSE_SHARE, HELD_SHARE = 33 / 36, 30 / 36
MOST_MEDIAN_REACH = 0.25
ALL_PATTERNS = [
    "quiet",
    *map("-".join, product(["stop", "cpu"], ["2", "all"], ["30-120", "250-800"])),
]
LAWS_S = 3.0
TRIALS = 10_000
BATCHES = 10
# Long stalls leave time for few rounds, whose mean is too rough to check. The run then goes on.
LEAST_ROUNDS, MOST_OVERTIME = 400, 3


class Case(NamedTuple):
    """One policy under one pattern. Errors are relative to the measured figure.

    The predicted mean's interval `held` the measured one, and has that `reach` to either side.
    """

    mean_error: float
    p95_error: float
    replay_error: float | None
    held: bool
    reach: float


def parse_patterns(text: str) -> list[Pattern]:
    return [Pattern.parse(name) for name in (ALL_PATTERNS if text == "all" else [text])]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "patterns",
        nargs="*",
        type=parse_patterns,
        default=[parse_patterns("stop-2-100-300")],
        help="all, quiet, or KIND-VICTIMS-LENGTH-EVERY: stop or cpu, a number or all, and ms",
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


def study(pool: Pool, pattern: Pattern, arguments: argparse.Namespace) -> list[Case]:
    """Print one pattern's table, and return its cases. A failed round makes an error infinite."""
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
    simulations = rayshard.simulate(plans, TRIALS)
    predicted = [simulation.stats for simulation in simulations]
    intervals = [cast(tuple[float, float], predicted_interval(scenario, s)) for s in simulations]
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
    print(
        f"{'':18}{'mean':>13}{'simulated':>16}{'90% interval':>17}{'p95':>8}{'simulated':>16}"
        f"{'replayed mean':>16}"
    )
    cases = [_compare(*row) for row in zip(measured, predicted, intervals, replayed, strict=True)]
    print(
        "CPU time taken by the host + by other programs:", ", ".join(intruders.phases), flush=True
    )
    return cases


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


def _compare(
    result: PolicyResult,
    predicted: Stats,
    interval: tuple[float, float],
    replayed: PolicyResult | None,
) -> Case:
    """Print one policy's line."""

    def beside(seconds: float, truth: float, target: float) -> str:
        error = seconds / truth - 1
        return f"{seconds * 1e3:8.1f} {error:+6.0%}{'!' if abs(error) > target else ' '}"

    real, (low, high) = cast(Stats, result.measured), interval
    held, replay = low <= real.mean_s <= high, replayed and replayed.measured
    # Neighbouring rounds meet the same stalls, so the error comes from long batches of them.
    means = [batch.mean() for batch in np.array_split(result.delays_s, BATCHES)]
    error = np.std(means, ddof=1) / np.sqrt(BATCHES) / real.mean_s
    line = f"{result.policy:18}{real.mean_s * 1e3:8.1f} ±{error:3.0%}"
    line += beside(predicted.mean_s, real.mean_s, MEAN_TARGET)
    line += f"{low * 1e3:7.1f} to {high * 1e3:5.1f}{' ' if held else '!'}"
    line += f"{real.p95_s * 1e3:8.1f}{beside(predicted.p95_s, real.p95_s, P95_TARGET)}"
    line += beside(replay.mean_s, real.mean_s, REPLAY_TARGET) if replay else ""
    print(line + (f" {result.failed_rounds} rounds failed!" if result.failures else ""))
    return Case(
        np.inf if result.failures else abs(predicted.mean_s / real.mean_s - 1),
        abs(predicted.p95_s / real.p95_s - 1),
        abs(replay.mean_s / real.mean_s - 1) if replay else None,
        held,
        (high - low) / 2 / predicted.mean_s,
    )


def judge(cases: Sequence[Case]) -> int:
    targets, errors = Targets(), [case.mean_error for case in cases]
    targets.at_most("average error of a simulated mean", float(np.mean(errors)), MOST_MEAN_ERROR)
    targets.at_most("largest error of a simulated mean", max(errors), MOST_ERROR)
    close, held = sum(error <= MEAN_TARGET for error in errors), sum(case.held for case in cases)
    for label, count, share in (
        (f"means within {MEAN_TARGET:.0%}", close, CLOSE_SHARE),
        ("intervals that hold the measured mean", held, HELD_SHARE),
    ):
        targets.at_least(f"{label}, of {len(cases)}", count, int(share * len(cases) + 1e-9))
    reach = float(np.median([case.reach for case in cases]))
    targets.at_most("median reach of an interval", reach, MOST_MEDIAN_REACH)
    limits = {
        "a simulated p95": ([case.p95_error for case in cases], P95_TARGET),
        "a replayed mean": ([c.replay_error for c in cases if c.replay_error], REPLAY_TARGET),
    }
    for label, (own, most) in limits.items():
        if own:
            missed = f"{sum(error > most for error in own)} of {len(own)} are over"
            targets.at_most(f"largest error of {label} ({missed})", max(own), most)
    return targets.exit_status()


def main() -> int:
    arguments = parse_arguments()
    # Unwinding lets the stopped processes go on.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with open_pool(numbered_workers(arguments.workers), ClusterSettings()) as pool:
        patterns = [pattern for group in arguments.patterns for pattern in group]
        cases = [case for pattern in patterns for case in study(pool, pattern, arguments)]
    print(f"\nTo see a pattern's rounds: rayshard report {arguments.out}/PATTERN")
    return judge(cases)


if __name__ == "__main__":
    sys.exit(main())
