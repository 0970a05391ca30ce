"""Real signals to real actors, on every channel."""

import os
import signal
import socket
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import ray
from proofs.fault_drill import FAULTS, corrupt, drill
from scipy.sparse.linalg import cg

import rayshard
from rayshard.runtime.wire.channels import Address

RNG = np.random.default_rng(0)
MATRIX = RNG.standard_normal((60, 60))
MATRIX = MATRIX @ MATRIX.T + 10 * np.eye(60)


@pytest.fixture(scope="module", params=["auto", "zmq", "ray"])
def cluster(request, ray_running):
    with rayshard.Cluster(workers=3, channel=request.param) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def patient(cluster):
    """Never takes a worker for silent, so only its redundancy can get it past one."""
    return cluster.operator(MATRIX, tolerate=1, patience=600, deadline=30)


def checked(op):
    x = RNG.standard_normal(60)
    np.testing.assert_allclose(op @ x, MATRIX @ x, rtol=0, atol=1e-9)
    return op.last_round


def test_a_frozen_worker_costs_nothing_and_builds_no_backlog(cluster, patient, frozen):
    victim = cluster.workers[0]
    with frozen(victim.pid):
        rounds = [checked(patient) for _ in range(30)]
    assert all(victim.name not in r.answered and r.recomputed_rows == 0 for r in rounds[1:])
    assert rounds[-1].parity_rows > 0
    assert sum(r.nodes[0].dispatched_s is not None for r in rounds) <= 2
    with frozen(cluster.workers[1].pid):
        assert victim.name in checked(patient).answered


def test_a_killed_worker_is_replaced_and_refilled(cluster, patient, eventually, caplog):
    victim = cluster.workers[0]
    os.kill(victim.pid, signal.SIGKILL)
    assert checked(patient).recomputed_rows == 0
    eventually(lambda: victim.name in checked(patient).answered and victim not in cluster.workers)
    assert "tolerance of 0, below the 1 asked for" in caplog.text
    assert patient.tolerance == 1


def test_a_corrupt_shard_is_caught_and_sent_again(cluster, patient, eventually, caplog):
    eventually(lambda: "w1" in checked(patient).answered)
    ray.get(corrupt(cluster, "w1", shard=True, damage=1e-6))
    eventually(lambda: checked(patient).nodes[0].status == "corrupt")
    eventually(lambda: checked(patient).nodes[0].used)
    assert "A result of w1 failed its checksum" in caplog.text


def test_a_killed_master_is_restarted_and_its_product_retried(patient):
    first = patient.master_pid
    os.kill(first, signal.SIGKILL)
    checked(patient)
    assert patient.master_pid != first


def test_a_deadline_names_who_did_not_answer(cluster, frozen):
    with cluster.operator(MATRIX, tolerate=1, patience=600, deadline=1.5) as op:
        with frozen(*(worker.pid for worker in cluster.workers[1:])):
            with pytest.raises(rayshard.DeadlineError, match="w2, w3") as caught:
                checked(op)
            assert caught.value.silent == ("w2", "w3")
        checked(op)
        if cluster._pool.settings.channel != "ray":
            with frozen(op.master_pid), pytest.raises(rayshard.DeadlineError, match="Master"):
                checked(op)
            checked(op)


def test_cg_converges_past_the_redundancy(cluster, eventually, frozen):
    b = RNG.standard_normal(60)
    with cluster.operator(MATRIX, tolerate=1, patience=0.2) as op:
        killed, stopped, _ = cluster.workers
        with frozen(stopped.pid):
            with frozen(killed.pid):
                os.kill(killed.pid, signal.SIGKILL)
            assert checked(op).recomputed_rows > 0
            x, _ = cg(op, b, rtol=1e-10)
    assert np.linalg.norm(MATRIX @ x - b) <= 2e-10 * np.linalg.norm(b)
    eventually(lambda: len(cluster.workers) == 3 and killed not in cluster.workers)


def test_the_master_steps_in_long_before_its_patience_ends_and_warns_once(cluster, frozen, caplog):
    with cluster.operator(MATRIX, tolerate=1, patience=20) as op:
        for _ in range(5):
            checked(op)
        with frozen(*(worker.pid for worker in cluster.workers)):
            rounds = [checked(op) for _ in range(12)]
    assert all(record.recomputed_rows >= 60 for record in rounds)
    assert not any(node.status == "silent" for record in rounds for node in record.nodes)
    assert caplog.text.count("keeps having to step in") == 1


def test_a_short_fault_drill_gives_no_wrong_result(cluster):
    kind = {"auto": "sparse", "zmq": "source", "ray": "dense"}[cluster._pool.settings.channel]
    tally = drill(cluster, products=100, every=20, seed=0, kinds=(kind,))
    assert set(tally.faults) == set(FAULTS)
    assert tally.wrong == 0


def test_a_blocked_channel_falls_back_to_ray_and_says_so_until_it_opens(
    ray_running, caplog, eventually
):
    def relay(source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)

    def open_gate(gate, port):
        with suppress(OSError):
            while True:
                ends = gate.accept()[0], socket.create_connection(("127.0.0.1", port))
                for pair in ends, ends[::-1]:
                    threading.Thread(target=relay, args=pair, daemon=True).start()

    def has_route(master):
        return master._membership.members["w1"].route is not None

    with socket.socket() as gate, rayshard.Cluster(workers=1) as cluster:
        gate.bind(("127.0.0.1", 0))
        contacts = cluster._pool.contacts
        port = int(contacts["w1"].address.endpoint.rpartition(":")[2])
        address = Address(endpoint=f"tcp://127.0.0.1:{gate.getsockname()[1]}")
        contacts["w1"] = replace(contacts["w1"], address=address)
        op = cluster.operator(MATRIX, tolerate=0, patience=30)
        assert "w1" in checked(op).answered
        assert "to w1 did not connect, so slower Ray calls are used" in caplog.text
        gate.listen()
        threading.Thread(target=open_gate, args=(gate, port), daemon=True).start()
        eventually(lambda: ray.get(op._shards.master.actor.__ray_call__.remote(has_route)))
        eventually(lambda: "w1" in checked(op).answered)


def test_an_adapting_operator_moves_load_off_a_slow_worker(ray_running, eventually):
    def slow_down(_, row_s):
        import time

        from rayshard.runtime.worker.program import Program

        run = Program.run
        Program.run = lambda p, *parts: time.sleep(row_s * p.row_ends[-1]) or run(p, *parts)

    with rayshard.Cluster(workers=2) as cluster:
        op = cluster.operator(MATRIX, tolerate=0, adapt=True, patience=30)
        assert [node.rows for node in checked(op).nodes] == [30, 30]
        for name, row_s in (("w1", 1e-3), ("w2", 2e-4)):
            ray.get(cluster._pool.contacts[name].actor.__ray_call__.remote(slow_down, row_s))
        eventually(lambda: checked(op).nodes[0].rows < 15)
