"""Live: one worker turns five times slower, and `--adapt` races a plan that knew it would."""

import sys
from dataclasses import replace
from statistics import fmean

import rayshard
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.rounds import Schedule, play_rounds
from rayshard.experiments.setup import run_limits
from rayshard.model.delays import Slowdown
from rayshard.planning.adaptation import slowed
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.settings import ClusterSettings

VICTIM, SLOWDOWN = "fast-1", Slowdown(from_round=10, factor=5)
GRACE_ROUNDS, JUDGED_ROUNDS, TARGET = 30, 40, 1.15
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
    met = True
    for index, result in enumerate(adapted):
        trio = result, others[index], others[index + len(POLICIES)]
        adapting, unchanged, knowing = (fmean(r.delays_s[first:]) * 1e3 for r in trio)
        met &= adapting <= TARGET * knowing
        print(
            f"{result.policy:17} informed {knowing:4.0f} ms   adapting {adapting / knowing:.2f}× "
            f"after {result.revisions} moves   not adapting {unchanged / knowing:.2f}×"
        )
    print(f"Target {TARGET}×: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
