"""Aᴴ y and Aᴴ A x from the forward shards of 140,000 × 700 (784 MB), on 4 workers with tolerate=1.

  adjoint  Aᴴ y: calm, in the product in which a worker is frozen, and in those after it
  gram     Aᴴ A x the same way, beside NumPy's two passes
  eigsh    `eigsh(op.H @ op)` while a worker is killed, against NumPy's SVD of the first rows

A worker is frozen with SIGSTOP as a product begins. Each worker has its turn.
"""

import argparse
import os
import signal
import sys
import time
from collections import defaultdict
from itertools import count

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from support.peers.lineup import NUMPY, OURS, command_line, local_peer, our_peer
from support.peers.scores import percentile_s, print_samples
from support.peers.turns import Peer, Sample, Samples, Turn, Workload
from support.targets import NOISE, Targets

import rayshard

WORKERS, COLS, COMPONENTS = 4, 700, 5
CALM, FALLS_SILENT, FROZEN = "calm", "falls silent", "frozen"
# Reference figures: the adjoint's medians over its calm one, and those of Aᴴ A x over NumPy's.
ADJOINT = {FALLS_SILENT: 1.7, FROZEN: 1.11}
GRAM = {CALM: 0.65, FROZEN: 0.96}
# NumPy's SVD of all the rows would take longer than the rest together.
SVD_ROWS = 20_000


def episodes(
    cluster: rayshard.Cluster,
    operator: rayshard.CodedOperator,
    ours: Peer,
    numpy: Peer,
    workload: Workload,
    products: int,
) -> Samples:
    samples: dict[str, dict[str, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    rng = np.random.default_rng(0)
    for worker in cluster.workers:
        samples[CALM][NUMPY] += numpy.play(Turn(workload, products))
        samples[CALM][OURS] += ours.play(Turn(workload, products))
        os.kill(worker.pid, signal.SIGSTOP)
        try:
            first, *later = (ours.time_product(workload, rng) for _ in range(1 + products))
        finally:
            os.kill(worker.pid, signal.SIGCONT)
        samples[FALLS_SILENT][OURS].append(first)
        samples[FROZEN][OURS] += later
        # The next episode is calm only once this worker is trusted again.
        give_up = time.monotonic() + 30
        while not (operator.last_round and worker.name in operator.last_round.answered):
            if time.monotonic() > give_up:
                raise AssertionError(f"{worker.name} is not used again 30 s after its stall")
            ours.time_product(workload, rng)
    return {case: dict(by_peer) for case, by_peer in samples.items()}


def products(
    cluster: rayshard.Cluster, matrix: np.ndarray, options: argparse.Namespace, targets: Targets
) -> None:
    with cluster.operator(matrix, tolerate=1) as operator:
        ours, numpy = our_peer(cluster, operator), local_peer(matrix)
        if "adjoint" in options.parts:
            workload = Workload(matrix, adjoint=True)
            samples = episodes(cluster, operator, ours, numpy, workload, options.products)
            print_samples("Aᴴ y", samples)
            for case, reference in ADJOINT.items():
                ratio = percentile_s(samples[case][OURS]) / percentile_s(samples[CALM][OURS])
                # Only one product for each worker falls silent, so that median is rough.
                noise = 2 * NOISE if case == FALLS_SILENT else NOISE
                targets.no_worse(f"Aᴴ y, {case}, over calm", ratio, reference, noise)
        if "gram" in options.parts:
            ours.multiply = (operator.H @ operator).matvec
            numpy.multiply = lambda x: matrix.T @ (matrix @ x)
            workload = Workload(matrix, gram=True)
            samples = episodes(cluster, operator, ours, numpy, workload, options.products)
            print_samples("Aᴴ A x", samples)
            for case, reference in GRAM.items():
                ratio = percentile_s(samples[case][OURS]) / percentile_s(samples[CALM][NUMPY])
                targets.no_worse(f"Aᴴ A x, {case}, over NumPy's two passes", ratio, reference)


def solve_with_a_kill(cluster: rayshard.Cluster, matrix: np.ndarray, targets: Targets) -> None:
    numbers, kill_at = count(), 10
    with cluster.operator(matrix, tolerate=1) as operator:
        gram = operator.H @ operator

        def multiply(x: np.ndarray) -> np.ndarray:
            if next(numbers) == kill_at:
                os.kill(cluster.workers[0].pid, signal.SIGKILL)
            return gram @ x

        watched = LinearOperator(gram.shape, multiply, dtype=gram.dtype)
        found = np.sqrt(eigsh(watched, COMPONENTS, v0=np.ones(COLS))[0][::-1])
    if (taken := next(numbers)) <= kill_at:
        raise AssertionError("the solver ended before the kill")
    expected = np.linalg.svd(matrix, compute_uv=False)[:COMPONENTS]
    print(f"\neigsh on {len(matrix):,} × {COLS}: {taken} products, a worker killed after {kill_at}")
    targets.at_most("relative distance from NumPy's SVD", np.abs(found / expected - 1).max(), 1e-10)


def main() -> int:
    parser = command_line(__doc__, ["adjoint", "gram", "eigsh"])
    parser.add_argument("--products", type=int, default=8, help="calm and frozen, for each worker")
    parser.add_argument(
        "--rows", type=int, default=140_000, help="the reference figures are for 140,000"
    )
    parser.add_argument("--channel", default="auto", help="ours")
    options = parser.parse_args()
    matrix, targets = np.random.default_rng(0).standard_normal((options.rows, COLS)), Targets()
    with rayshard.Cluster(WORKERS, channel=options.channel) as cluster:
        if {"adjoint", "gram"} & {*options.parts}:
            products(cluster, matrix, options, targets)
        if "eigsh" in options.parts:
            solve_with_a_kill(cluster, matrix[:SVD_ROWS], targets)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
