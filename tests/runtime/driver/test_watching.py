"""The driver looks after its cluster: it shows what happens there, and mends what goes wrong."""

import os
import signal
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import ray
from ray.exceptions import ActorUnavailableError

import rayshard
from rayshard.formats.runs.records import read_runs
from rayshard.report.findings.summary import findings_of
from rayshard.report.outcomes import outcomes_of
from rayshard.report.page.run_tables import coding_table
from rayshard.report.program.summary import program_summaries
from rayshard.runtime.driver.master_process import MasterLostError
from rayshard.runtime.driver.matrix import take_matrix
from rayshard.runtime.driver.pool import actors, roster
from rayshard.runtime.driver.resident import shard_set
from rayshard.runtime.driver.resident.layout import TolerantLayout, choose_layout

MATRIX = np.random.default_rng(0).standard_normal((600, 50))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def cluster(ray_running, out):
    with rayshard.Cluster(3, out=out) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def gate():
    gate = threading.Event()
    gate.set()
    return gate


@pytest.fixture(scope="module")
def served(cluster, gate):
    """Its source holds a lock, so only the program can read it."""

    def read(start, stop):
        gate.wait()
        return MATRIX[start:stop]

    return cluster.operator(rayshard.RowSource(read, MATRIX.shape), patience=30)


def test_a_paused_worker_is_named_as_it_happens_and_in_the_record(
    cluster, out, frozen, eventually, caplog
):
    made = []

    def multiply_for(seconds):
        """With a worker late, each of these takes two trips, and is still one round."""
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            made.append(operator.H @ operator @ MATRIX[0])
        return operator.last_round

    def sampled():
        multiply_for(0.2)
        return any(f'"{victim.name}"' in path.read_text() for path in out.glob("*/counters.jsonl"))

    def paused():
        multiply_for(0.2)
        status = cluster.status()
        return status.workers[1].cause == "paused" and not status.operators[0].tolerance and status

    with cluster.operator(MATRIX, patience=0.5) as operator:
        victim, name = cluster.workers[1], operator._shards.master.name
        eventually(sampled)
        with frozen(victim.pid):
            multiply_for(1.5)
            status = eventually(paused)
        eventually(lambda: victim.name in multiply_for(0.1).answered)
        eventually(lambda: cluster.status().workers[1].state == "up")
        (totals,) = cluster.status().operators
    assert not cluster.status().operators

    worker = status.workers[1]
    assert (worker.name, worker.host, worker.straggling) == (victim.name, victim.host, True)
    assert f"It is without {victim.name} on {victim.host}." in caplog.text
    assert (totals.name, totals.products, totals.failures) == (name, len(made), 0)
    assert totals.products < totals.trips <= 3 * totals.products

    assert np.allclose(made, MATRIX.T @ (MATRIX @ MATRIX[0]))
    (run,) = (run for run in read_runs(out) if run.rounds)
    assert {(own.node, own.master) for own in run.counters} >= {("w1", False), (name, True)}
    findings = findings_of(run)
    (entry,) = (s for s in findings.as_json()["stragglers"] if s["node"] == victim.name)
    assert (entry["cause"], entry["host"]) == ("paused", victim.host)
    (program,) = program_summaries([findings])
    assert (program.operators, program.products) == (1, len(made))
    assert 0.3 * MATRIX.nbytes < program.extra_bytes < 0.7 * MATRIX.nbytes


def test_actors_show_their_names_to_ray_and_in_ps(cluster, served, eventually):
    master = served._shards.master.name
    named = {name.split("-")[1] for name in ray.util.list_named_actors()}
    assert named >= {master, "w1", "w2", "w3"}
    for name, pid in (master, served.master_pid), ("w2", cluster.workers[1].pid):
        eventually(lambda name=name, pid=pid: f"Actor[{name}]" in psutil.Process(pid).cmdline()[0])


def test_readers_that_wait_for_the_program_leave_the_master_free(served, gate):
    actor = served._shards.master.actor
    gate.clear()
    try:
        reads = [actor.answer.remote("rows", (range(row, row + 1), None)) for row in range(40)]
        # Calls are begun in the order of their making.
        ray.get(actor.alive.remote(), timeout=30)
    finally:
        gate.set()
    rows = [result for result, _ in ray.get(reads, timeout=30)]
    assert (np.vstack(rows) == MATRIX[:40]).all()


def test_the_program_serves_rows_after_a_call_was_lost(served, monkeypatch):
    process = served._shards.master._process
    result, lost = process.result, []

    def lose_a_request(call, timeout):
        if isinstance(found := result(call, timeout), tuple) and not lost:
            lost.append(found)
            raise MasterLostError("The actor is unavailable.")
        return found

    monkeypatch.setattr(process, "result", lose_a_request)
    # The first request may end a call that was begun before.
    for row in 7, 8:
        rows, _ = ray.get(process.actor.answer.remote("rows", (range(row, 9), None)), timeout=30)
        assert (rows == MATRIX[row:9]).all()
    assert lost


def test_a_move_outlasts_errors_in_a_finalizer_its_plan_and_its_call(
    cluster, served, monkeypatch, eventually, caplog
):
    shards, process = served._shards._sets[0], served._shards.master._process
    respread, tell, get, faults = TolerantLayout.respread, process.tell, ray.get, []
    lost = ray.put(None)

    def fail(name):
        first = name not in faults
        faults.append(name)
        return first

    def fail_to_plan(*arguments):
        if fail("plan"):
            raise MemoryError
        return respread(*arguments)

    def fail_to_tell(method, *arguments):
        return lost if method == "revise" and fail("call") else tell(method, *arguments)

    def get_or_fail(call, **options):
        if call == lost:
            raise ActorUnavailableError("It is cut off.", None)
        return get(call, **options)

    monkeypatch.setattr(TolerantLayout, "respread", fail_to_plan)
    monkeypatch.setattr(process, "tell", fail_to_tell)
    monkeypatch.setattr(ray, "get", get_or_fail)
    cluster._pool.watcher.call_soon(lambda: 1 / 0)
    eventually(lambda: "ZeroDivisionError" in caplog.text)
    two = replace(cluster._pool.team, domains={"w1": "w1", "w2": "w2"})
    monkeypatch.setattr(shards, "_pool", SimpleNamespace(team=two))
    eventually(lambda: served._shards.master.status(shards.job).revision)
    assert faults == ["plan", "plan", "call", "call"]
    assert np.allclose(served @ MATRIX[0], MATRIX @ MATRIX[0])
    assert {node.node for node in served.last_round.nodes} == {"w1", "w2"}


def test_a_store_that_cannot_grow_is_named(cluster, monkeypatch):
    folder = cluster._pool.lease.raylet_flags["--plasma_directory"]
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=MATRIX.nbytes // 2))
    with pytest.raises(rayshard.RunError, match=f"{folder} has 0 MiB free"):
        cluster.operator(MATRIX)


def test_a_product_beside_closing_starts_no_run(cluster, served, out, monkeypatch):
    master, runs = served._shards.master, set(out.iterdir())
    close = master.close

    def multiply_and_close():
        assert np.allclose(served @ MATRIX[0], MATRIX @ MATRIX[0])
        assert np.allclose(served.H @ MATRIX[:, 0], MATRIX.T @ MATRIX[:, 0])
        close()

    cluster._spare.close()
    monkeypatch.setattr(master, "close", multiply_and_close)
    served.close()
    assert master.closed
    assert set(out.iterdir()) == runs


def test_an_automatic_tolerance_rises_for_lost_time_or_a_death_and_outlasts_a_kill(
    cluster, out, frozen, eventually, monkeypatch, caplog
):
    def checked(op):
        np.testing.assert_allclose(op @ MATRIX[0], MATRIX @ MATRIX[0], rtol=0, atol=1e-10)
        np.testing.assert_allclose(op.H @ MATRIX[:, 0], MATRIX.T @ MATRIX[:, 0], rtol=0, atol=1e-9)
        return op.tolerance

    def stall_a_product():
        with frozen(late.pid):
            (timer := threading.Timer(0.3, os.kill, [late.pid, signal.SIGCONT])).start()
            stalled @ MATRIX[0]
            timer.join()
        time.sleep(0.15)
        return revised.is_set()

    def revise_and_kill(*arguments):
        """The victim cannot finish its part of the parity before it dies."""
        with frozen(victim.pid):
            revise(*arguments)
            time.sleep(0.2)
            os.kill(victim.pid, signal.SIGKILL)
        revised.set()

    source = rayshard.RowSource(lambda start, stop, A=MATRIX: A[start:stop], MATRIX.shape)
    stalled = cluster.operator(source, "auto", patience=30)
    idle = cluster.operator(MATRIX, "auto")
    assert (checked(stalled), checked(idle), idle.stored_bytes) == (0, 0, MATRIX.nbytes)

    (late, victim, _), revised = cluster.workers, threading.Event()
    revise = stalled._shards.master.revise
    monkeypatch.setattr(stalled._shards.master, "revise", revise_and_kill)
    eventually(stall_a_product)
    monkeypatch.undo()
    eventually(lambda: checked(stalled) == checked(idle) == 1)
    with frozen(late.pid):
        assert np.allclose(stalled @ MATRIX[0], MATRIX @ MATRIX[0])
        assert stalled.last_round.parity_rows and not stalled.last_round.recomputed_rows

    told = [line for line in caplog.messages if "raised its tolerance" in line]
    assert len(told) == 2
    assert "to 1, because late workers had cost it" in told[0]
    assert f"to 1, because worker {victim.name} was lost" in told[1]
    eventually(lambda: not idle._shards._auto._building)
    idle.close()
    runs = [run for run in read_runs(out) if run.settings.get("tolerance_changes") == told[1:]]
    assert [run.settings["stored_bytes"] for run in runs] == [1.5 * MATRIX.nbytes] * 2
    assert told[1] in " ".join(findings_of(runs[0]).sentences)
    assert ">1.50<" in coding_table(runs[0], outcomes_of(runs[0]))

    zarr, options = pytest.importorskip("zarr"), idle._shards.layout.options
    for given, at_once in (zarr.array(MATRIX), 1), (source, 0), (MATRIX, 0):
        assert choose_layout(cluster._pool, "m", take_matrix(given), options).tolerate == at_once


def test_an_automatic_tolerance_rises_for_a_warned_machine_if_there_is_room(
    cluster, eventually, monkeypatch, caplog
):
    def refuse(*_):
        raise rayshard.InputError("It needs 9 GiB.")

    def warn_of_w1():
        monkeypatch.setattr(cluster._pool, "state", lambda n: "draining" if n == "w1" else "up")

    eventually(lambda: len(cluster.workers) == 3)
    with cluster.operator(MATRIX, "auto") as op:
        monkeypatch.setattr(shard_set, "check_room", refuse)
        warn_of_w1()
        eventually(lambda: "no room for a tolerance of 1" in caplog.text)
        np.testing.assert_allclose(op @ MATRIX[0], MATRIX @ MATRIX[0], rtol=0, atol=1e-10)
        assert (op.tolerance, caplog.text.count("It needs 9 GiB.")) == (0, 1)
    monkeypatch.undo()
    with cluster.operator(MATRIX, "auto") as op:
        warn_of_w1()
        eventually(lambda: op.tolerance == 1)
    assert "to 1, because the machine of worker w1 is being given up" in caplog.text


def lose_a_machine(monkeypatch, times):
    """So many times, w1's machine is gone between its placing and its start."""
    find_room, losses = actors.find_room, iter(range(times))

    def find_stale_room(*arguments):
        machines, placement = find_room(*arguments)
        if next(losses, None) is not None:
            gone = replace(machines[0], node_id=ray.NodeID.from_random().hex(), local=False)
            return [*machines, gone], placement | {"w1": gone}
        return machines, placement

    monkeypatch.setattr(actors, "find_room", find_stale_room)


def test_a_worker_is_placed_again_reserves_its_cpus_and_is_replaced_if_frozen_for_good(
    ray_running, frozen, eventually, monkeypatch, caplog
):
    total = ray.cluster_resources()["CPU"]
    with pytest.raises(rayshard.InputError, match=r"too small.*--cpus-per-worker"):
        rayshard.Cluster(workers=1, cpus_per_worker=total + 1)
    lose_a_machine(monkeypatch, times=1)
    with rayshard.Cluster(workers=1, cpus_per_worker=1) as cluster:
        assert caplog.text.count("Placing the workers again") == 1
        op = cluster.operator([[1.0], [2.0]], tolerate=0)
        assert (op @ [3.0]).tolist() == pytest.approx([3, 6])
        eventually(lambda: ray.available_resources().get("CPU", 0) == total - 1)
        (first,) = cluster.workers
        monkeypatch.setattr(roster, "INSPECTION_INTERVAL_S", 0.3)
        with frozen(first.pid):
            eventually(lambda: cluster.workers not in ([], [first]))
            eventually(lambda: not psutil.pid_exists(first.pid))
    eventually(lambda: ray.available_resources().get("CPU", 0) == total)


def test_a_cluster_gives_up_if_machines_keep_leaving(ray_running, monkeypatch):
    lose_a_machine(monkeypatch, times=3)
    settings = actors.ClusterSettings()
    with (
        pytest.raises(rayshard.RunError, match=r"w1 could not start on .* left the cluster"),
        actors.open_pool({"w1": actors.Pin()}, settings),
    ):
        pass
