import os
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from rayshard.formats.runs import recorder as module
from rayshard.formats.runs.recorder import ProductRecorder
from rayshard.formats.runs.records import read_runs
from rayshard.model.delays import DelayLaw
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Master, Scenario, Worker

COST_S = 2e-4


def plan_on(worker):
    scenario = Scenario("s", (Master("m", 4, 2),), (Worker(worker, (DelayLaw(0.001, 500),)),))
    return Plan(scenario, "tolerate=0", (MasterPlan("m", 4, 4, (NodePlan(worker, (0,)),)),))


@pytest.fixture
def recorder(tmp_path, monkeypatch):
    """On a clock by which saving a product takes COST_S."""
    monkeypatch.setattr(module, "time", SimpleNamespace(thread_time=count(0, COST_S).__next__))
    recorder = ProductRecorder(tmp_path, plan_on("w"), {"source": "operator"})
    yield recorder
    recorder.close()


def add(recorder, delays):
    for delay in map(float, delays):
        recorder.add(delay, lambda delay=delay: MasterRecord("m", delay, 0.0, 0, 0, ()))


def saved(directory):
    (run,) = read_runs(directory)
    delays = np.array([record.delay_s for record in run.rounds])
    return run, delays, np.array([run.weights.get(record.round, 1) for record in run.rounds])


def test_a_short_program_is_saved_whole_before_it_closes(recorder, tmp_path):
    add(recorder, [0.001] * 30)
    recorder.revise(replace(plan_on("newcomer"), policy="tolerate=1"))
    recorder.add_failure("w is late")
    (run,) = read_runs(tmp_path)
    assert [record.round for record in run.rounds] == list(range(31))
    assert run.rounds[-1].failure == "w is late"
    assert [(change.round, change.plan) for change in run.revisions] == [(30, plan_on("newcomer"))]
    assert not run.weights


def test_a_sample_is_cheap_unbiased_and_misses_no_slow_product(recorder, tmp_path):
    rng = np.random.default_rng(0)
    delays = 0.001 + rng.exponential(0.001, 20_000) + 0.1 * (rng.random(20_000) < 0.003)
    add(recorder, delays)
    recorder.close()
    run, sample, weights = saved(tmp_path)
    assert run.settings["products"] == 20_000
    assert (len(sample) - module.SAVED_IN_FULL) * COST_S < 0.02 * delays.sum()
    assert (sample > 0.1).sum() == (delays > 0.1).sum()
    assert np.average(sample, weights=weights) == pytest.approx(delays.mean(), rel=0.02)
    levels = [0.5, 0.95, 0.99]
    quantiles = np.quantile(sample, levels, weights=weights, method="inverted_cdf")
    assert quantiles == pytest.approx(np.quantile(delays, levels), rel=0.03)


def test_a_long_program_keeps_stretches_from_all_its_life(recorder, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "MOST_BYTES", 100_000)
    delays = np.linspace(0.02, 0.04, 20_000)
    for number, part in enumerate(np.split(delays, 200)):
        recorder.revise(plan_on(f"w{number}"))
        add(recorder, part)
        assert (tmp_path / "run-001/rounds.jsonl").stat().st_size <= 100_000
    run, sample, weights = saved(tmp_path)
    assert np.average(sample, weights=weights) == pytest.approx(0.03, rel=0.05)
    steps = np.diff([record.round for record in run.rounds])
    assert 7 <= (steps > 1).sum() <= 16
    assert {r.round // 100 * 100 for r in run.rounds} <= {c.round for c in run.revisions}
    assert len(run.revisions) < 40


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_warns_once_and_keeps_what_was_saved(recorder, tmp_path):
    add(recorder, [0.001] * 3)
    with open("/dev/full", "wb") as full:
        os.dup2(full.fileno(), recorder._writer._file.fileno())
    with pytest.warns(RuntimeWarning, match="no longer recorded.*No space") as warned:
        add(recorder, [0.001] * 3)
        recorder.close()
    assert len(warned) == 1
    assert len(read_runs(tmp_path)[0].rounds) == 3


def test_a_directory_that_cannot_be_made_only_warns(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="is not a directory"):
        recorder = ProductRecorder(tmp_path / "file/runs", plan_on("w"), {})
    recorder.add(1.0, lambda: pytest.fail("nothing is saved"))
    recorder.close()
