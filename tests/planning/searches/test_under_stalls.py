from dataclasses import replace

import pytest

from rayshard import plan, simulate
from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.clock.stalls import RandomStalls
from rayshard.model.delays import DelayLaw
from rayshard.model.scenario import Master, Scenario, Worker

LAW = DelayLaw(shift=1e-5, rate=2e6)
NAMES = tuple(f"w{i}" for i in range(6))
CALM = Scenario("s", (Master("m", 6000, 8),), tuple(Worker(name, (LAW,)) for name in NAMES))


def stalling(count, stalls):
    workers = [replace(w, stalls=stalls if i < count else None) for i, w in enumerate(CALM.workers)]
    return replace(CALM, workers=tuple(workers))


@pytest.mark.parametrize("policy", ["direct", "stream"])
@pytest.mark.parametrize(
    "scenario",
    [stalling(2, RandomStalls(0.3, 0.1, group="rack")), stalling(6, RandomStalls(1, 0.1))],
    ids=["two together", "all"],
)
def test_stalls_are_not_waited_for(policy, scenario):
    # Any four of the six take 16 ms, and a stall 100.
    aware = simulate(plan(scenario, policy, mode="resident"), 10_000).stats
    waiting = simulate(plan(scenario, "uncoded", mode="resident"), 10_000).stats
    assert aware.p95_s < 0.025 < 0.1 < waiting.p99_s
    assert aware.mean_s < 0.019


@pytest.mark.parametrize("policy", ["coded-uniform", "iterated+sca", "fractional"])
def test_the_papers_policies_take_no_notice(policy):
    timed = replace(stalling(2, RandomStalls(0.3, 0.1)), costs=Costs(result=1e-3))
    assert plan(timed, policy).masters == plan(CALM, policy).masters


def test_stream_sends_fewer_chunks_where_they_were_measured_to_cost_more():
    def chunks(result_s):
        planned = plan(replace(stalling(6, RandomStalls(1, 0.1)), costs=Costs(result=result_s)))
        return sum(node.chunks for node in planned.masters[0].nodes)

    assert chunks(2e-5) > 2 * chunks(2e-3)


def test_on_shared_cores_speculation_does_not_slow_calm_rounds():
    shipping = CALM.with_laws(lambda law: replace(law, link_rate=1e4))
    crowded = replace(shipping, shared_cores=(SharedCores(("m", *NAMES), (1.5, 2.0)),))
    plain, copying = simulate(
        [plan(crowded, name, mode="resident") for name in ("uncoded-balanced", "speculative")], 5000
    )
    assert copying.stats.mean_s < 1.02 * plain.stats.mean_s


@pytest.mark.parametrize("policy", ["uncoded-balanced", "replicated"])
def test_plain_plans_use_fewer_blocks_where_each_has_a_cost(policy):
    costly = replace(CALM, costs=Costs(block=2e-5))
    aware = plan(costly, policy, mode="resident")
    blind = replace(plan(CALM, policy, mode="resident"), scenario=costly)
    assert simulate(aware, 2000).stats.mean_s < 0.85 * simulate(blind, 2000).stats.mean_s
