"""Live: one worker turns five times slower, and `--adapt` races a plan that knew it would."""

import sys
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import rayshard
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.rounds import Schedule, play_rounds
from rayshard.experiments.setup import run_limits
from rayshard.model.delays import Slowdown
from rayshard.planning.adaptation import slowed
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.settings import ClusterSettings

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.targets import Targets

VICTIM, SLOWDOWN = "fast-1", Slowdown(from_round=10, factor=5)
GRACE_ROUNDS, JUDGED_ROUNDS = 30, 40
POLICIES = ("stream", "direct", "uncoded-balanced")


def main() -> int:
    steady = rayshard.load_scenario("demo")
    workers = tuple(
        replace(w, slowdown=SLOWDOWN) if w.name == VICTIM else w for w in steady.workers
    )
    scenario = replace(steady, workers=workers)
    unaware = [rayshard.plan(scenario, policy) for policy in POLICIES]
    foreseen = slowed(scenario, {VICTIM: SLOWDOWN.factor})
    informed = [replace(rayshard.plan(foreseen, policy), scenario=scenario) for policy in POLICIES]
    inputs = [master_inputs(master, 0) for master in scenario.masters]
    first = SLOWDOWN.from_round + GRACE_ROUNDS
    fixed = Schedule(
        unaware + informed, inputs, first + JUDGED_ROUNDS, 0, "model", run_limits(unaware)
    )
    with open_pool(scenario.worker_pins, ClusterSettings()) as pool:
        adapted = play_rounds(pool, replace(fixed, plans=unaware, replan=rayshard.plan)).results
        others = play_rounds(pool, fixed).results

    print(f"Measured mean of the {JUDGED_ROUNDS} rounds that start {GRACE_ROUNDS} after the change")
    targets = Targets()
    for index, result in enumerate(adapted):
        trio = result, others[index], others[index + len(POLICIES)]
        adapting, unchanged, knowing = (fmean(r.delays_s[first:]) * 1e3 for r in trio)
        print(
            f"{result.policy}: {knowing:.0f} ms if informed, and {unchanged / knowing:.2f} times "
            f"that without adapting. Adapting took {result.revisions} moves."
        )
        targets.no_worse(f"{result.policy}, adapting over informed", adapting / knowing, 1.01, 0.1)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
