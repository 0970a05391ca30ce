from dataclasses import replace

import numpy as np
import pytest

import rayshard
from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.clock.moments import Moments
from rayshard.model.clock.round import round_delays
from rayshard.model.clock.stalls import RandomStalls, RecordedStalls, Spell
from rayshard.model.delays import DelayLaw
from rayshard.model.distribution import Distribution
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.rules import Rule, Speculation
from rayshard.model.scenario import Master, Scenario, Worker

# A block of 10 rows takes 10 ms.
STEADY = DelayLaw(1e-3, 1e12)


def cluster(*stalls, law=STEADY, **more):
    workers = tuple(Worker(f"w{i}", (law,), stalls=s) for i, s in enumerate(stalls))
    return Scenario("s", (Master("m", 10, 4),), workers, **more)


def holding(scenario, shards, needed, after=None):
    nodes = tuple(NodePlan(f"w{i}", blocks) for i, blocks in enumerate(shards) if blocks)
    scenario = replace(scenario, masters=(replace(scenario.masters[0], rows=10 * needed),))
    rule = Rule() if after is None else Speculation(after)
    return Plan(scenario, str(shards), (MasterPlan("m", 10 * needed, 10, nodes, rule),), "resident")


def delay_at(plan, start=0.0):
    nodes = plan.masters[0].nodes
    laws = [plan.scenario.law(0, node.node) for node in nodes]
    link, compute = np.array([[(law.mean_link, law.shift) for law in laws]]).transpose(2, 0, 1)
    moment = Moments(plan.scenario.timelines(0), np.array([start]), np.zeros(1))
    return round_delays(plan, 0, link, compute, moment)[0]


@pytest.mark.parametrize("mode", ["ship", "resident"])
@pytest.mark.parametrize(
    "policy", ["iterated", "replicated", "speculative", "stream", "work-queue", "ideal"]
)
def test_stalls_that_never_come_change_nothing(policy, mode):
    plan = rayshard.plan(rayshard.load_scenario("demo"), policy, mode=mode)
    draws = np.random.default_rng(0).exponential(1e-4, (2, 50, len(plan.masters[1].nodes)))
    late = RecordedStalls(2e3, (Spell(1e3, 1),)).timeline(0, "")
    moments = Moments({node.node: late for node in plan.masters[1].nodes}, *np.zeros((2, 50)))
    assert round_delays(plan, 1, *draws, moments) == pytest.approx(round_delays(plan, 1, *draws))


@pytest.mark.parametrize(("length", "every"), [(0.02, 0.05), (0.1, 0.3), (4.0, 20.0)])
def test_a_plan_that_waits_loses_just_the_stalled_time(length, every):
    for stalls in RandomStalls(every, length), RecordedStalls(every, (Spell(0.01, length),)):
        result = rayshard.simulate(holding(cluster(stalls), [(0,)], 1), 150_000)
        true = 0.01 / (1 - length / every)
        assert result.stats.mean_s == pytest.approx(true, rel=0.08)
        assert result.stats.p50_s == pytest.approx(0.01, rel=1e-3)
        assert result.trials == 150_000


def test_plans_in_turn_match_one_long_run_played_round_by_round():
    scenario = cluster(RandomStalls(0.3, 0.1), None, costs=Costs(pause=0.004))
    at_a_third = MasterPlan("m", 10, 10, (NodePlan("w1", (0,), compute_share=1 / 3),))
    plans = [holding(scenario, [(0,), ()], 1), Plan(scenario, "slow", (at_a_third,), "resident")]
    timeline, now, waits = scenario.timelines(0)["w0"], 0.0, []
    while now < timeline.period:
        waits.append(float(timeline.time_for(0.01, now)))
        now += waits[-1] + 0.03 + 2 * 0.004
    waiting, other = rayshard.simulate(plans, 50_000)
    assert waiting.stats.mean_s == pytest.approx(np.mean(waits), rel=0.03)
    assert waiting.low.mean_s < np.mean(waits) < waiting.high.mean_s
    assert waiting.stats.p95_s == pytest.approx(np.quantile(waits, 0.95), rel=0.03)
    assert other.stats.mean_s == pytest.approx(0.03, rel=1e-3)
    assert rayshard.simulate(plans[0], 20_000).stats.mean_s < 0.8 * waiting.stats.mean_s
    predicted = Distribution(plans[0], among=plans)
    assert not predicted.exact
    assert predicted.stats.mean_s == pytest.approx(np.mean(waits), rel=0.03)


def test_a_starved_node_first_works_off_what_an_earlier_plan_cancelled():
    starved = RecordedStalls(100, (Spell(0, 99.99, 0.01),))
    scenario = cluster(starved, None, costs=Costs())
    waiting, racing = holding(scenario, [(0,), ()], 1), holding(scenario, [(0,), (0,)], 1)
    _, after_a_race, after_a_wait = rayshard.simulate([racing, waiting, waiting], 500)
    # A block takes the starved node 1 s, and the step on a cancelled one 0.1 s.
    assert after_a_race.stats.p50_s == pytest.approx(1.1, rel=0.01)
    assert after_a_wait.stats.p50_s == pytest.approx(1.0, rel=0.01)


def test_plans_of_two_scenarios_cannot_take_turns():
    plans = [holding(cluster(stalls), [(0,)], 1) for stalls in (None, RandomStalls(1, 0.1))]
    with pytest.raises(rayshard.InputError, match="one scenario"):
        rayshard.simulate(plans)


def test_a_copy_helps_unless_its_node_stalls_too():
    stall, later = RecordedStalls(9, (Spell(0, 1),)), RecordedStalls(9, (Spell(0.025, 0.5),))
    assert delay_at(holding(cluster(stall, None), [(0,), (1,)], 2, 0.02)) == pytest.approx(0.03)
    assert delay_at(holding(cluster(stall, later), [(0,), (1,)], 2, 0.02)) == pytest.approx(0.53)


def test_shared_cores_divide_the_work_of_the_nodes_that_run():
    shared = (SharedCores(("w0", "w1", "w2", "w3"), (2.0,)),)
    shards = [(0,), (1,), (2,), (3,)]
    assert delay_at(holding(cluster(*[None] * 4, shared_cores=shared), shards, 4)) == (
        pytest.approx(0.02)
    )
    one_stalls = cluster(RecordedStalls(9, (Spell(0, 1),)), *[None] * 3, shared_cores=shared)
    assert delay_at(holding(one_stalls, shards, 3)) == pytest.approx(0.015)
    assert delay_at(holding(one_stalls, shards, 4)) == pytest.approx(1.01)


def test_messages_and_decoding_are_charged():
    plain, coded = [(0,), (1,), (2,)], [(0,), (1,), (3,)]
    sending = cluster(*[None] * 3, costs=Costs(task=0.002, decode=0.1, parity=0.5))
    assert delay_at(holding(sending, plain, 3)) == pytest.approx(0.01 + 2 * 0.002 + 0.1)
    assert delay_at(holding(sending, coded, 3)) == pytest.approx(0.01 + 2 * 0.002 + 0.6)
    receiving = replace(sending, costs=Costs(result=0.003))
    assert delay_at(holding(receiving, plain, 3)) == pytest.approx(0.01 + 2 * 0.003)


def test_each_block_is_charged_to_its_node():
    scenario = cluster(None, None, costs=Costs(block=0.002))
    assert delay_at(holding(scenario, [(0, 1, 2), (3,)], 4)) == pytest.approx(3 * 0.012)


@pytest.mark.parametrize(("lag", "delay"), [(0, 0.01), (0.005, 0.015), (1, 0.03)])
def test_a_master_on_busy_cores_reads_late_until_they_are_free(lag, delay):
    quick, shared = DelayLaw(1e-4, 1e12), (SharedCores(("m", "w0", "w1", "w2", "w3"), (0.1,)),)
    stalled = RecordedStalls(9, (Spell(0, 5),))
    scenario = cluster(*[None] * 3, stalled, law=quick, costs=Costs(lag=lag), shared_cores=shared)
    assert delay_at(holding(scenario, [(0,)] * 4, 1)) == pytest.approx(delay)


def test_a_master_reads_at_once_when_fewer_nodes_than_cores_are_left():
    shared = (SharedCores(("m", "w0", "w1"), (1.5,)),)
    lagging, prompt = (
        delay_at(holding(cluster(None, None, costs=costs, shared_cores=shared), [(0,)] * 2, 1))
        for costs in (Costs(lag=0.005), Costs())
    )
    assert lagging == prompt


def linked(*link_s, send):
    """Nodes that compute in no time, behind links that take `link_s` for a row."""
    laws = [DelayLaw(0, 1e12, 1 / seconds) for seconds in link_s]
    workers = tuple(Worker(f"w{i}", (law,)) for i, law in enumerate(laws))
    return Scenario("s", (Master("m", 10, 4),), workers, Costs(send=send))


@pytest.mark.parametrize(
    ("link_s", "send", "needed", "delay"),
    [
        # Shards of 10, 10 and 30 rows. All are served alike, and then the largest alone.
        ((1e-3, 1e-3, 1e-3), 1e-3, 1, 0.03),
        ((1e-3, 1e-3, 1e-3), 1e-3, 5, 0.05),
        # A master with a link of its own for each.
        ((1e-3, 1e-3, 1e-3), 1e-4, 5, 0.03),
        # A slow link takes a tenth, and leaves the rest to the others.
        ((1e-3, 1e-2, 1e-3), 1e-3, 1, 0.02 / 0.9),
        ((1e-3, 1e-2, 1e-3), 1e-3, 5, 0.1),
    ],
)
def test_shipped_rows_share_the_masters_link(link_s, send, needed, delay):
    plan = holding(linked(*link_s, send=send), [(0,), (1,), (2, 3, 4)], needed)
    assert delay_at(replace(plan, mode="ship")) == pytest.approx(delay, rel=1e-3)
    assert delay_at(plan) <= max(link_s) + 1e-6


@pytest.mark.parametrize(("send", "last_copy"), [(1e-4, 0.01), (1e-3, 0.02)])
def test_copies_queue_only_for_what_the_master_cannot_send_at_once(send, last_copy):
    scenario, stall = linked(*[1e-3] * 4, send=send), RecordedStalls(9, (Spell(0, 5),))
    workers = [replace(w, stalls=stall) for w in scenario.workers[:2]] + [*scenario.workers[2:]]
    plan = holding(replace(scenario, workers=tuple(workers)), [(0,), (1,), (2,), (3,)], 4, 0.1)
    assert delay_at(plan) == pytest.approx(0.1 + last_copy, rel=1e-3)


def test_a_balanced_plan_gives_workers_what_the_masters_link_can_carry():
    scenario = linked(*[1e-3] * 4, send=1e-3)
    scenario = replace(scenario, masters=(Master("m", 1000, 4, STEADY),))
    (master,) = rayshard.plan(scenario, "uncoded-balanced").masters
    (own,) = (node for node in master.nodes if node.node == "m")
    assert master.node_rows(own) == pytest.approx(500, rel=0.02)


def test_the_time_scale_reaches_stalls_and_costs():
    stalls = RandomStalls(0.3, 0.1, 0.02), RecordedStalls(1, (Spell(0.2, 0.3, 0.5),))
    scenario = cluster(*stalls, costs=Costs(1e-3, 1e-3, 1e-3, 0, 5e-3))
    once, thrice = (
        rayshard.simulate(holding(scenario.scaled(factor), [(0,), (1,)], 2), 3000).stats.mean_s
        for factor in (1, 3)
    )
    # Rounding moves a few rounds across the edge of a stall.
    assert thrice == pytest.approx(3 * once, rel=1e-2)
