import os
import re
import signal
from dataclasses import replace

import numpy as np
import psutil
import pytest
from rich.console import Console

import rayshard
from rayshard.experiments.inputs import Inputs
from rayshard.experiments.live import LiveMasters
from rayshard.experiments.profile import ProfileSettings, profile
from rayshard.formats.runs.records import read_runs
from rayshard.model.delays import DelayLaw, Slowdown
from rayshard.model.laws import ScipyLaw
from rayshard.model.scenario import Master, Pin, Scenario, Worker
from rayshard.report.terminal.live_table import run_report
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.settings import ClusterSettings, Limits

pytestmark = pytest.mark.usefixtures("ray_running")

QUICK = DelayLaw(shift=1e-4, rate=1e4, link_rate=2e4)
OWN = QUICK.without_link()


def scenario(laws, masters=1, rows=211, own=OWN):
    return Scenario(
        "test",
        tuple(Master(f"m{i}", rows, 8, own) for i in range(masters)),
        tuple(Worker(f"w{i}", (law,) * masters) for i, law in enumerate(laws)),
    )


def with_first_slowed(base, slowdown):
    first, *others = base.workers
    return replace(base, workers=(replace(first, slowdown=slowdown), *others))


def run(*arguments, **options):
    records = []
    options = {"patience": 60, "on_round": records.append} | options
    results = rayshard.run(*arguments, **options).results
    assert all(r.failed_rounds == 0 and r.max_error <= 1e-10 for r in results)
    return results, records


@pytest.mark.parametrize(("channel", "mode"), [("zmq", "ship"), ("ray", "resident")])
def test_policies_take_turns_on_the_same_draws(channel, mode, tmp_path):
    policies = ["uncoded", "fractional+sca", "stream", "replicated", "speculative", "work-queue"]
    shared = scenario([QUICK, QUICK.scaled(2), QUICK.scaled(3)], masters=2)
    results, records = run(shared, policies, 4, mode=mode, channel=channel, out=tmp_path)

    assert [result.policy for result in results] == policies
    assert [(r.round, r.policy) for r in records] == [(n, p) for n in range(4) for p in policies]
    assert list(read_runs(tmp_path)[0].rounds) == records
    draws = {}
    for record in records:
        for master in record.masters:
            assert sum(node.used_rows for node in master.nodes) >= 211
            # Later work goes to whoever is idle first, which overhead can change for the better.
            assert master.delay_s > master.modelled_s or record.policy in policies[-2:]
            for node in master.nodes:
                key, drawn = (record.round, master.name, node.node), node.compute_draw_s
                assert draws.setdefault(key, drawn) == drawn
    assert len(set(draws.values())) == len(draws)


@pytest.mark.parametrize("channel", ["zmq", "ray"])
def test_a_round_ends_while_a_stalled_worker_has_not_answered(channel):
    # The plan knows nothing of this: each of w0's rounds would take hours.
    stalled = with_first_slowed(scenario([QUICK] * 3, own=None), Slowdown(0, 1e6))
    _, records = run(stalled, "simple", 5, channel=channel, deadline=30)
    for (master,) in (record.masters for record in records):
        assert master.answered.keys() == {"w1", "w2"}
        assert master.nodes[0].status == "cancelled"
        assert master.parity_rows > 0
        assert master.recomputed_rows == 0


def test_a_late_shard_is_copied_to_an_idle_worker():
    lopsided = with_first_slowed(scenario([QUICK] * 2, own=None), Slowdown(0, 1e6))
    _, records = run(lopsided, "speculative", 2, mode="resident", deadline=30)
    copy = records[-1].masters[0].nodes[-1]
    assert (copy.node, copy.copy_of, copy.used) == ("w1", "w0", True)


def test_odd_sizes_files_and_traces_run(tmp_path):
    np.save(tmp_path / "A.npy", np.array([[1 + 2j, 3], [0, 0], [1e-30, 0]], dtype=np.complex128))
    traced = replace(QUICK, samples=(0.001, 0.002))
    odd = scenario([traced], masters=2, rows=1, own=None)
    files = Master("files", 3, 2, matrix=tmp_path / "A.npy", dtype="complex128")
    _, records = run(replace(odd, masters=(odd.masters[0], files)), "stream", 8)
    draws = {n.compute_draw_s for record in records for m in record.masters for n in m.nodes}
    assert draws == {0.001, 0.002}


def test_one_machine_replays_a_cluster_but_does_not_pass_for_it():
    base = scenario([QUICK] * 2)
    pinned = replace(
        base,
        masters=(replace(base.masters[0], pin=Pin(labels=(("instance", "head"),))),),
        workers=tuple(replace(w, pin=Pin(f"10.0.0.{n}")) for n, w in enumerate(base.workers)),
    )
    (result,), _ = run(pinned, "uncoded", 2, delays="model")
    assert len(result.delays_s) == 2
    with rayshard.Cluster(scenario=pinned, delays="model") as cluster:
        op = cluster.operator(np.eye(8), policy="uncoded")
        np.testing.assert_allclose(op @ np.arange(8.0), np.arange(8))
    with pytest.raises(rayshard.InputError, match="w0 is pinned to"):
        run(pinned, "uncoded", 2, delays="none")


def test_a_run_outlives_a_killed_worker_and_a_killed_master():
    def strike(record):
        for process in psutil.Process().children(recursive=True):
            kind = {1: "ray::WorkerAct", 3: "ray::MasterAct"}.get(record.round)
            if kind and process.name().startswith(kind) and process.status() != "zombie":
                os.kill(process.pid, signal.SIGKILL)

    options = {"delays": "none", "patience": 0.5, "on_round": strike}
    (result,), _ = run(scenario([QUICK] * 2, own=None), "uncoded", 6, **options)
    assert result.modelled is None
    assert result.recomputed_rounds >= 1


def test_a_missed_deadline_fails_the_round_and_not_the_run():
    slow = with_first_slowed(scenario([QUICK], own=None), Slowdown(1, 1e6))
    (result,) = rayshard.run(slow, "uncoded", 2, deadline=2, patience=60).results
    assert (result.rounds, result.failed_rounds) == (2, 1)
    assert "no answer from w0" in result.failures[0]
    assert result.measured.mean_s == pytest.approx((result.delays_s[0] + 2) / 2)
    console = Console(width=80, record=True)
    console.print(run_report([result]))
    assert re.search(r"failed +error\s+─+\s+uncoded +≥1\d{3} .* 1 +\de", console.export_text())


def test_adapting_moves_load_off_a_worker_that_turned_slow(tmp_path):
    steady = DelayLaw(shift=2e-4, rate=1e5)
    changing = with_first_slowed(scenario([steady] * 2, own=None), Slowdown(3, 5))
    (result,), _ = run(changing, "uncoded-balanced", 33, adapt=True, out=tmp_path)
    slow, fast = (len(node.blocks) for node in result.plan.masters[0].nodes)
    assert slow < fast / 3
    assert len(read_runs(tmp_path)[0].revisions) == result.revisions


def test_a_worker_imports_its_scipy_law_before_any_encoding_is_timed():
    heavy = replace(QUICK, law=ScipyLaw("pareto", (("b", 3.0),), scale=1e-4))
    mixed, inputs = scenario([heavy, QUICK]), [Inputs(np.ones((211, 8)), (np.ones(8),))]
    with (
        open_pool(mixed.worker_pins, ClusterSettings()) as pool,
        LiveMasters(pool, mixed, inputs, Limits(60, 60), seed=0),
    ):
        mapped = [psutil.Process(pool.contacts[w].info.pid).memory_maps() for w in ("w0", "w1")]
    imported = [any("scipy/stats" in region.path for region in regions) for regions in mapped]
    assert imported == [True, False]


def test_profiling_finds_what_was_injected(tmp_path):
    law = DelayLaw(shift=4e-5, rate=5e4, link_rate=2e4)
    known = scenario([law, law.scaled(0.5)], rows=400, own=None)
    with open_pool(known.worker_pins, ClusterSettings()) as pool:
        measured = profile(pool, known, ProfileSettings(repeats=40, together=True, seed=0))
    measured.save(tmp_path / "found.toml")
    found = rayshard.load_scenario(tmp_path / "found.toml")
    for true, worker in zip(known.workers, found.workers, strict=True):
        # Only what no delay of this machine can spoil: the least compute time is a drawn one.
        assert worker.laws[0].shift == pytest.approx(true.laws[0].shift, rel=0.05)
        assert len(worker.laws[0].samples) == len(worker.laws[0].link_samples) >= 15
    assert rayshard.plan(found).masters[0].rows == 400
