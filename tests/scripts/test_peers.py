import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from support.peers import sparse_matrices
from support.peers.scores import judge_against
from support.peers.shards import Holder, join, pack, split_rows
from support.peers.turns import STALL_S, Case, Peer, Sample, Turn, Workload, measure
from support.targets import Targets

DENSE = np.random.default_rng(0).standard_normal((30, 7))


def stale():
    first = []

    def multiply(vector):
        first.append(DENSE @ vector)
        return first[0]

    return multiply


@pytest.mark.parametrize(
    "multiply",
    [
        stale(),
        lambda x: DENSE @ x + 1e-7 * (np.arange(30) == 17),
        lambda x: np.full(30, np.nan),
        lambda x: (DENSE @ x)[:, None],
    ],
    ids=["stale", "one entry off", "nan", "shape"],
)
def test_a_wrong_product_stops_the_benchmark(multiply):
    with pytest.raises(AssertionError, match="a product"):
        Peer(multiply).play(Turn(Workload(DENSE), products=1))


def test_each_peer_makes_the_products_asked_of_it():
    peers = dict.fromkeys("abc", Peer(DENSE.dot, DENSE.T.dot))
    cases = {
        "batch": Case(Workload(DENSE, width=3), {"a": 13, "b": 2}),
        "adjoint": Case(Workload(DENSE, adjoint=True), {"c": 5}),
    }
    samples = measure(peers, cases, turns=5)
    counts = {case: {name: len(own) for name, own in row.items()} for case, row in samples.items()}
    assert counts == {"batch": {"a": 13, "b": 2}, "adjoint": {"c": 5}}


def test_a_stall_holds_a_worker_and_then_frees_it():
    echo = [sys.executable, "-uc", "import sys\nfor line in sys.stdin: print()"]
    with subprocess.Popen(echo, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as worker:

        def multiply(vector):
            worker.stdin.write(b"\n")
            worker.stdout.readline()
            answered.append(time.monotonic())
            return DENSE @ vector

        answered = []
        Peer(multiply, pids=[worker.pid]).play(Turn(Workload(DENSE), products=1, stalled=1))
        assert answered[-1] - answered[-2] >= STALL_S
        assert psutil.Process(worker.pid).status() != psutil.STATUS_STOPPED


def test_sparse_shards_are_even_in_nonzeros_and_give_both_products():
    matrix, holder = sparse_matrices.tall(400, 3000), Holder()
    stretches = split_rows(matrix, 4)
    for index, stretch in enumerate(stretches):
        holder.hold(index, matrix[stretch])
        assert matrix[stretch].nnz == pytest.approx(matrix.nnz / 4, rel=0.1)
    x, y = np.arange(3000.0), np.arange(400.0)
    parts = [holder.multiply(n, pack(x), False) for n in range(4)]
    np.testing.assert_allclose(join(parts, False), matrix.toarray() @ x, atol=1e-8)
    parts = [holder.multiply(n, pack(y[rows]), True) for n, rows in enumerate(stretches)]
    np.testing.assert_allclose(join(parts, True), y @ matrix.toarray(), atol=1e-8)


def test_a_missed_target_is_named_and_fails_the_script(capsys):
    times = {"rayshard": [Sample(3.0)], "quick": [Sample(1.0)], "slow": [Sample(4.0)]}
    targets = Targets()
    judge_against(targets, "calm", times, "slow", 0.7)
    judge_against(targets, "calm", times, "absent", 1)
    assert targets.exit_status() == 0
    judge_against(targets, "calm", times, "quick", 1.5)
    assert targets.exit_status() == 1
    assert "over quick's: 3, target at most 1.88 (reference 1.5): MISSED" in capsys.readouterr().out
