import json
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from support.made_runs import ORIGIN, made_run, ticks_of

from rayshard.model.measured.counters import Counters
from rayshard.stragglers.live import recent
from rayshard.stragglers.live.recent import RecentCounters, RecentRounds
from rayshard.stragglers.live.view import Activity, Presence, status_of

WORKERS = [Presence(f"w{n}", "10.0.0.1", "up") for n in range(1, 5)]


def pieces(own, ticks=9):
    """Counters as they arrive, about once a second."""
    for first, end in pairwise(range(0, len(own.times), ticks)):
        counts = {name: values[first:end] for name, values in own.counts.items()}
        yield replace(own, times=own.times[first : end + 1], counts=counts)


@pytest.fixture
def statuses(monkeypatch):
    """Plays a run as an operator would, and gives the status at each whole second."""

    def play(run, *counters):
        clock = SimpleNamespace()
        clock.time = clock.monotonic = lambda: clock.now
        monkeypatch.setattr(recent, "time", clock)
        rounds, kept = RecentRounds(*run.plans, injected=False, summed=False), RecentCounters()
        due = sorted((p for own in counters for p in pieces(own)), key=lambda p: -p.times[-1])
        found = {}
        for count, (master,) in enumerate((record.masters for record in run.rounds), 1):
            clock.now = master.started_at + master.delay_s
            rounds.add(master.delay_s, lambda master=master: master)
            while due and due[-1].times[-1] <= clock.now:
                kept.add(due.pop())
            if (second := int(clock.now - ORIGIN)) not in found:
                activity = Activity("m0", count, count, 1, [rounds])
                found[second] = status_of(WORKERS, [activity], kept, clock.now)
        return found

    return play


def named(status):
    return {worker.name: worker.cause for worker in status.workers if worker.straggling}


@pytest.mark.parametrize(
    ("tolerate", "length_s", "every_s"), [(0, 0.3, 0.7), (1, 0.3, 0.7), (1, 0.1, 0.31), (1, 5, 9)]
)
def test_a_paused_worker_is_named_within_5_s_and_then_cleared(
    statuses, tolerate, length_s, every_s
):
    pauses = [(start, start + length_s) for start in np.arange(2, 6.8, every_s)]
    run = made_run([tolerate], {"w2": pauses}, seconds=17.1, workers=4)
    found = statuses(run, ticks_of("w2", pauses, 18), ticks_of("m0", (), 18))
    assert not any(named(found[second]) for second in (0, 1, 2, 17))
    assert named(found[7]).keys() == {"w2"}
    assert named(found[9]) == {"w2": "paused"}
    lost = sum(end - start for start, end in pauses) / 8
    speeds = [worker.speed for worker in found[9].workers]
    assert speeds == pytest.approx([1, 1 - lost, 1, 1], abs=0.1)


def test_a_worker_that_turns_slow_is_named_with_its_speed(statuses):
    run = made_run(
        [0], slowdown=lambda n, t: 3 if n == "w3" and t > 4 else 1, seconds=13, workers=4
    )
    found = statuses(run)
    assert min(second for second, status in found.items() if named(status)) <= 7
    assert named(found[13]).keys() == {"w3"}
    assert found[13].workers[2].speed == pytest.approx(1 / 3, rel=0.1)
    (operator,) = found[13].operators
    assert operator.product_s == pytest.approx(run.rounds[-1].delay_s, rel=0.1)
    assert operator.time.waiting == pytest.approx(0.63, abs=0.05)
    assert operator.time.computing == pytest.approx(0.32, abs=0.05)


def test_a_paused_master_is_named_in_place_of_its_workers(statuses):
    pauses = [(start, start + 0.15) for start in np.arange(0.5, 6, 0.45)]
    run = made_run([1], {worker.name: pauses for worker in WORKERS}, seconds=6, workers=4)
    found = statuses(run, ticks_of("m0", pauses, 7))
    assert not any(named(found[second]) for second in range(2, 7))
    assert found[6].operators[0].cause == "paused"
    assert "The master of m0 is held up (cause: paused)" in repr(found[6])


@pytest.mark.parametrize(
    ("seen", "seconds", "cause"),
    [("unreachable", 1, "network"), ("unanswered", 2, "paused"), ("unanswered", 1, None)],
)
def test_a_silent_worker_shows_while_no_product_ends(seen, seconds, cause):
    counters, start = RecentCounters(), ORIGIN + 4
    counters.add(ticks_of("w1"))
    counters.add(Counters("w1", "10.0.0.1", 7, (start, start + seconds), {seen: (seconds,)}))
    first, second, *_ = status_of(WORKERS, [], counters, start + seconds).workers
    assert (first.state, first.cause) == ("silent" if cause else "up", cause)
    assert (second.state, second.speed, second.straggling) == ("up", None, False)
    counters.add(ticks_of("w1", until_s=7))
    assert not named(status_of(WORKERS, [], counters, ORIGIN + 7))


def test_a_status_prints_as_a_table_and_as_json():
    workers = [Presence("<w>", "10.0.0.1", "up"), Presence("w2", None, "lost")]
    status = status_of(workers, [Activity("m0", 1234, 1240, 1, [], failures=2)], RecentCounters())
    lines = [line.split() for line in str(status).splitlines()]
    assert lines[2] == ["w2", "-", "lost", "-", "no"]
    assert lines[5][:4] == ["m0", "1,234", "1,240", "1"]
    assert "m0 failed in 2 of its products." in str(status)
    assert "<td>&lt;w&gt;</td>" in status._repr_html_()
    fields = json.loads(json.dumps(status.as_json(), allow_nan=False))
    assert fields["workers"][0].keys() >= {"name", "host", "state", "speed", "straggling", "cause"}
