from dataclasses import replace

import numpy as np
import pytest

from rayshard.experiments.profiling.costs import cores, lag_s, result_s, send_s, task_s
from rayshard.experiments.profiling.histories import histories, seconds_needed, together
from rayshard.experiments.profiling.independence import timelines
from rayshard.experiments.profiling.watch import OPEN_TASKS, Watch, WatchedNode
from rayshard.model.clock.moments import random_starts
from rayshard.model.clock.stalls import RandomStalls, RecordedStalls, Spell
from rayshard.model.measured.law import Timing
from rayshard.runtime.master import connection

WORK_S, LATENCY_S, PATIENCE_S = 2e-3, 3e-4, 0.02
TASK_S, RESULT_S = 2e-5, 5e-5


def watched(*stalls, seconds=20.0, crowded=False, lag=0.0):
    """What a master sees of nodes with these stalls: each alone, or all queueing for two cores."""
    rng, count = np.random.default_rng(0), len(stalls)
    timelines = [s and s.timeline(0, str(i)) for i, s in enumerate(stalls)]
    rounds, now, silent = [], 0.0, np.zeros(count, dtype=bool)
    while now < seconds:
        chunks = 1 + 3 * (len(rounds) % 2)
        work = WORK_S * rng.uniform(0.95, 1.05, count)
        took = np.array(
            [t.time_for(w, now) if t else w for t, w in zip(timelines, work, strict=True)]
        )
        arrived = LATENCY_S + took
        if crowded:
            running = rng.permutation(np.flatnonzero(took < 2 * work))
            steps = work[running] / 2 + TASK_S + chunks * RESULT_S
            arrived[running] = LATENCY_S + steps.cumsum() - TASK_S - RESULT_S
        lasted = min(arrived[~silent].max(initial=WORK_S), PATIENCE_S)
        silent = arrived > lasted
        arrived[silent] = np.nan
        pieces = np.full((count, 4), np.nan)
        ready = arrived[:, np.newaxis] - np.arange(chunks)[::-1] * WORK_S / 2 / chunks
        pieces[:, :chunks] = np.minimum(ready + lag, lasted)
        rounds.append((now, lasted, True, chunks, np.arange(count) * TASK_S, arrived, took, pieces))
        now += lasted + 2e-3
    nodes = tuple(
        WatchedNode(f"w{i}", "a" if crowded else str(i), LATENCY_S, WORK_S, WORK_S, 6e-3)
        for i in range(count)
    )
    return Watch(nodes, frozenset("a"), *map(np.array, zip(*rounds, strict=True)))


def regular(every, length, first=0.1, speed=0.0):
    return RecordedStalls(every, (Spell(first, length, speed),))


@pytest.mark.parametrize("crowded", [False, True])
def test_stalls_are_found_on_the_nodes_that_have_them(crowded):
    watch = watched(regular(0.5, 0.1), regular(0.37, 0.04), *[None] * 4, crowded=crowded)
    found = histories(watch)
    for name, every, length in ("w0", 0.5, 0.1), ("w1", 0.37, 0.04):
        fitted = found[name].stalls.fitted()
        assert (fitted.every, fitted.length) == pytest.approx((every, length), rel=0.1)
    assert [name for name, history in found.items() if history.stalls] == ["w0", "w1"]
    assert not any(history.change for history in found.values())
    assert together(found, watch.seconds) == []
    assert seconds_needed(found, watch.seconds) is None


def test_the_usual_wait_for_a_core_is_no_part_of_a_stall():
    alone, crowded = (watched(*[None] * 6, seconds=2, crowded=both) for both in (False, True))
    assert alone.queue_s(0) == 0
    # The middle one of six nodes on two cores ends after 3.5 halves of its work.
    assert crowded.queue_s(0) == pytest.approx(0.75 * WORK_S, rel=0.5)


def test_a_stall_has_a_speed_if_the_node_acknowledged_a_task():
    assert OPEN_TASKS == connection._MOST_OPEN_TASKS
    watch = watched(regular(9, 1.0, first=1.0), regular(9, 1.0, first=1.0), None, seconds=3)
    held = np.flatnonzero(np.isnan(watch.arrived[:, 0]))[OPEN_TASKS:]
    dispatched, sign = watch.dispatched.copy(), held[len(held) // 2]
    dispatched[held, :2] = np.nan
    dispatched[sign, 1] = 0
    stopped, starved, _ = histories(replace(watch, dispatched=dispatched)).values()
    assert stopped.timeline == stopped.stalls
    assert starved.stalls.spells[0].length == pytest.approx(1, rel=0.02)
    (spell,) = starved.timeline.spells
    assert (spell.length, spell.speed) == pytest.approx((1, 2 * 3e-3), rel=0.02)


def test_nodes_that_suffer_together_are_named():
    rack = RandomStalls(0.5, 0.1, group="rack")
    watch = watched(rack, RandomStalls(0.5, 0.1), rack, None)
    assert together(histories(watch), watch.seconds) == [["w0", "w2"]]


def test_only_nodes_that_suffer_together_stay_in_step():
    rack = RandomStalls(0.5, 0.1, group="rack")
    watch = watched(rack, RandomStalls(0.5, 0.1), rack, RandomStalls(0.5, 0.1), None)
    found = {n: s.timeline(0, n) for n, s in timelines(histories(watch), watch.seconds).items()}
    starts = random_starts(found, np.random.default_rng(0), 200_000)
    stalled = [found[f"w{i}"].time_for(1e-6, starts) > 2e-6 for i in range(4)]
    correlations = np.corrcoef(stalled)[0]
    assert correlations[2] > 0.9
    assert correlations[[1, 3]] == pytest.approx(0, abs=0.02)


def test_brief_stalls_that_all_nodes_have_alike_blame_nobody():
    noise = [regular(0.25, 0.012, first=0.05 * i) for i in range(4)]
    found = histories(watched(*noise, regular(0.04, 0.012, first=0.01), regular(1, 0.05)))
    assert all(history.lost > 0.03 for history in found.values())
    assert [name for name, history in found.items() if history.suffers] == ["w4", "w5"]


def test_answers_that_queue_for_the_master_are_not_late():
    watch = watched(*[None] * 12, seconds=3)
    turns = np.random.default_rng(0).random(watch.arrived.shape).argsort(axis=1)
    assert not replace(watch, arrived=watch.arrived + 1e-3 * turns).late.any()


def test_nodes_that_slow_each_other_have_not_changed():
    watch = watched(*[None] * 4, seconds=3)
    found = histories(replace(watch, compute=watch.compute * [2, 2, 2, 6]))
    assert [name for name, history in found.items() if history.change] == ["w3"]


def test_the_masters_pace_of_shipping_ignores_a_node_that_is_late():
    timings = [Timing(100, 0.001 + sent + 0.005, 0.005) for sent in (0.028, 0.029, 0.03, 0.5)]
    assert send_s([timings, []], latency_s=0.001) == pytest.approx(1e-4)


def test_a_slow_spell_has_a_length_and_a_speed():
    history = histories(watched(regular(2.0, 0.5, speed=0.5), None))["w0"]
    fitted = history.stalls.fitted()
    assert (fitted.every, fitted.length, fitted.speed) == pytest.approx((2, 0.5, 0.5), rel=0.1)
    assert history.change is None


def test_waiting_for_a_core_is_neither_a_spell_nor_a_change():
    watch = watched(None, None, None, crowded=True)
    rng, compute = np.random.default_rng(0), watch.compute.copy()
    # In the last third, the first node is mostly interrupted. The second is slower in every round.
    last = watch.started > 2 / 3 * watch.seconds
    compute[last, 0] *= np.where(rng.random(last.sum()) < 0.7, 3, 1)
    compute[last, 1] *= 3
    found = histories(replace(watch, compute=compute))
    assert (found["w0"].stalls, found["w0"].change) == (None, None)
    assert found["w1"].change.steady_factor == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(("factor", "noticed"), [(2, False), (10, True)])
def test_a_change_in_a_tiny_product_must_matter_to_its_task(factor, noticed):
    watch = watched(None, seconds=6)
    compute = watch.compute / 20 * np.where(watch.started > 3, factor, 1)[:, np.newaxis]
    nodes = (replace(watch.nodes[0], compute_s=WORK_S / 20),)
    assert bool(histories(replace(watch, nodes=nodes, compute=compute))["w0"].change) == noticed


def test_a_lasting_change_is_not_a_spell():
    throttled = RecordedStalls(99, tuple(Spell(12 + 0.1 * i, 0.06) for i in range(200)))
    found = histories(watched(regular(99, 80, first=12, speed=0.5), throttled, None))
    slower, stalling = found["w0"].change, found["w1"].change
    assert (slower.at_s, slower.steady_factor) == pytest.approx((12, 2), rel=0.1)
    assert found["w0"].lost < 0.01
    assert (stalling.at_s, stalling.steady_factor) == pytest.approx((12, 1), rel=0.1)
    assert found["w1"].lost == pytest.approx(0.6, rel=0.1)
    assert found["w2"].change is None


@pytest.mark.parametrize("stalls", [regular(5, 0.5), regular(99, 80, first=4)])
def test_a_few_stalls_are_too_few_to_tell(stalls):
    found = histories(watched(stalls, None, seconds=10))
    assert seconds_needed(found, 10) >= 45
    assert found["w0"].change is None


def test_even_a_calm_watch_can_be_too_brief():
    assert seconds_needed(histories(watched(None, seconds=1)), 1) == 5


def test_costs_and_cores_are_told_apart_despite_stalls():
    watch = watched(regular(0.3, 0.1), *[None] * 5, seconds=5, crowded=True)
    costs = task_s(watch), result_s(watch)
    assert costs == pytest.approx((TASK_S, RESULT_S), rel=0.1)
    assert np.median(cores(watch, "a", np.full(6, WORK_S), costs)) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("lag", [0, 3e-3])
def test_a_master_that_reads_late_is_noticed(lag):
    watch = watched(regular(0.3, 0.1), *[None] * 5, seconds=5, crowded=True, lag=lag)
    assert lag_s(watch, "a") == pytest.approx(lag, abs=3e-4)
