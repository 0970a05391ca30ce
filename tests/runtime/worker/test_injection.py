from dataclasses import replace
from types import SimpleNamespace

import pytest

from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.clock.stalls import RandomStalls, RecordedStalls, Spell
from rayshard.model.delays import DelayLaw, DelaySource, Slowdown
from rayshard.model.injected import delay_sources, resolve_delays, with_draws
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.runtime.worker import injection

STALLS = RecordedStalls(100, (Spell(10, 5), Spell(20, 9, 0.5)))
LAW = DelayLaw(0.1, 1e15, latency=0.25)
SCENARIO = Scenario(
    "s", (Master("m", 20, 2),), (Worker("w", (LAW,), stalls=STALLS),), Costs(1, 1, 1)
)
PLAN = Plan(SCENARIO, "p", (MasterPlan("m", 20, 10, (NodePlan("w", (0, 1), 2),)),), "resident")


@pytest.mark.parametrize(
    ("now", "due", "frozen"),
    [
        (0, [1.25, 2.25], []),
        (8.5, [1.25, 7.25], []),
        (112, [4.25, 5.25], [3]),
        (21, [2.5, 4.5], []),
    ],
)
def test_a_task_is_held_through_the_stalls_that_it_meets(monkeypatch, now, due, frozen):
    sources, slept = delay_sources(SCENARIO, 0, 0), []
    clock = sources["w"].origin + now
    monkeypatch.setattr(injection, "time", SimpleNamespace(time=lambda: clock, sleep=slept.append))
    assert injection.inject(sources["w"], 0, 2, 10, False, 1, 1).due_s == pytest.approx(due)
    assert slept == pytest.approx(frozen)
    record = MasterRecord("m", 1, 0, 0, 0, (), started_at=clock)
    assert with_draws(record, PLAN, 0, sources, 0).modelled_s == pytest.approx(due[-1])


def test_a_task_that_waited_through_a_stall_gets_the_break_after_it(monkeypatch):
    broken = RecordedStalls(100, (Spell(0, 1), Spell(1.002, 50)))
    source = DelaySource(DelayLaw(1e-4, 1e15), 0, "m", "w", None, broken.timeline(0, "w"), 1000)
    clock = SimpleNamespace(now=1000.5, time=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds + 0.004)
    monkeypatch.setattr(injection, "time", clock)
    assert injection.inject(source, 0, 1, 10, False, 1, 1).due_s == pytest.approx([0.501])
    assert injection.inject(source, 1, 1, 10, False, 1, 1).due_s == [0]
    clock.now += 0.006
    assert injection.inject(source, 2, 1, 10, False, 1, 1).due_s[0] > 49


def test_a_node_injects_the_draws_that_its_master_records():
    source = DelaySource(DelayLaw(1, 1, 1), 3, "m", "w", Slowdown(5, 2))
    for index in [*range(20), 3, 100, 99]:
        _, compute = source.draw(index)
        assert injection.inject(source, index, 1, 1, False, 1, 1).compute_s == [compute]


def test_a_trace_replays_the_timeline_and_the_model_its_fit():
    assert resolve_delays(SCENARIO, None) == (SCENARIO, "trace")
    fitted = resolve_delays(SCENARIO, "model")[0].stalls["w"]
    assert fitted == RandomStalls(every=50, length=7, spread=2, speed=4.5 / 14)


def test_the_cost_of_messages_within_a_machine_is_not_paid_twice():
    for nodes, latency in (("m", "w"), 0), (("w",), 0.25):
        crowded = replace(SCENARIO, shared_cores=(SharedCores(nodes, (1,)),))
        assert delay_sources(crowded, 0, 0)["w"].law.latency == latency
