"""An int8 matrix of 30,000 × 4,000 with tolerate=1, beside NumPy on the same values as float64.

Products take turns on 4 workers, and each is checked. Run it with and without `rayshard[fast]`.
With it, plain Ray actors that have a numba loop of their own take turns too.
"""

import argparse
import sys
import time
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import psutil
from support.peers.compiled import CompiledActors
from support.peers.lineup import NUMPY, OURS, RAY, local_peer
from support.peers.scores import judge_against, print_samples
from support.peers.turns import Case, Peer, Workload, measure
from support.targets import Targets

import rayshard

SHAPE, PRODUCTS, TURNS = (30_000, 4_000), 30, 5
# Reference figures: shards over the matrix's bytes by workers, and times over NumPy's by the extra.
STORED = {4: 2.0, 16: 1.53}
TIMES = {
    True: {"A x": {NUMPY: 0.53, RAY: 1.0}, "Aᴴ A x": {NUMPY: 0.38, RAY: 1.0}},
    False: {"A x": {NUMPY: 0.75}, "Aᴴ A x": {NUMPY: 0.67}},
}
BEYOND_MB = {True: 133, False: 95}


def time_products(
    A: np.ndarray, op: rayshard.CodedOperator, workers: int, fast: bool, targets: Targets
) -> None:
    wide, positive = A.astype(float), np.random.default_rng(1).random(SHAPE[1])
    numpy = local_peer(wide)
    forward = {OURS: Peer(op.dot), NUMPY: numpy}
    gram = {
        OURS: Peer(op.gram().dot),
        NUMPY: replace(numpy, multiply=lambda x: wide.T @ (wide @ x)),
    }
    if fast:
        actors = CompiledActors(A, workers)
        forward[RAY], gram[RAY] = Peer(actors.forward), Peer(actors.gram)
    for name, peers in {"A x": forward, "Aᴴ A x": gram}.items():
        for side in peers.values():
            np.testing.assert_allclose(
                side.multiply(positive), peers[NUMPY].multiply(positive), rtol=1e-10
            )
        case = Case(Workload(wide, gram=peers is gram), dict.fromkeys(peers, PRODUCTS))
        samples = measure(peers, {name: case}, TURNS)
        print_samples("int8, {:,} × {:,}".format(*SHAPE), samples)
        for peer, reference in TIMES[fast][name].items():
            judge_against(targets, name, samples[name], peer, reference)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, choices=STORED, default=4, help="16 times nothing")
    workers, targets, fast = parser.parse_args().workers, Targets(), bool(find_spec("numba"))
    A = np.random.default_rng(0).integers(0, 3, SHAPE, np.int8)
    with rayshard.Cluster(workers) as cluster:
        began = time.perf_counter()
        op = cluster.operator(A)
        print(f"{op} was ready in {time.perf_counter() - began:.1f} s, with numba: {fast}")
        targets.no_worse(
            "stored over the matrix", op.stored_bytes / A.nbytes, STORED[workers], 0.04
        )
        if workers == 4:
            time_products(A, op, workers, fast, targets)
            private = max(psutil.Process(w.pid).memory_full_info().uss for w in cluster.workers)
            beyond_mb = (private - op.stored_bytes / workers) / 1e6
            targets.no_worse("a worker's private MB beyond its shard", beyond_mb, BEYOND_MB[fast])
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
