"""An int8 matrix of 30,000 × 4,000 with tolerate=1, beside NumPy on the same values as float64.

Products take turns on 4 workers, and each is checked. Run it with and without `rayshard[fast]`.
With it, plain Ray actors that have a numba loop of their own take turns too.
"""

import argparse
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from statistics import median

import numpy as np
import psutil
from support.peers.compiled import CompiledActors
from support.peers.lineup import NUMPY, OURS, RAY
from support.targets import Targets

import rayshard

SHAPE, TURNS, IN_A_ROW = (30_000, 4_000), 5, 6
# Reference figures: shards over the matrix's bytes by workers, and times over NumPy's by the extra.
STORED = {4: 2.0, 16: 1.53}
TIMES = {
    True: {"A x": {NUMPY: 0.53, RAY: 1.0}, "Aᴴ A x": {NUMPY: 0.38, RAY: 1.0}},
    False: {"A x": {NUMPY: 0.75}, "Aᴴ A x": {NUMPY: 0.67}},
}
BEYOND_MB = {True: 133, False: 95}

Product = Callable[[], np.ndarray]


def medians(sides: dict[str, Product]) -> dict[str, float]:
    for product in sides.values():
        np.testing.assert_allclose(product(), sides[NUMPY](), rtol=1e-10)
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    for name, product in [*sides.items()] * TURNS:
        # BLAS's threads spin for a while after their last product.
        time.sleep(0.2)
        for _ in range(IN_A_ROW):
            began = time.perf_counter()
            product()
            seconds[name].append(time.perf_counter() - began)
    return {name: median(times) for name, times in seconds.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, choices=STORED, default=4, help="16 times nothing")
    workers, targets, fast = parser.parse_args().workers, Targets(), bool(find_spec("numba"))
    rng = np.random.default_rng(0)
    A, x = rng.integers(0, 3, SHAPE, np.int8), rng.random(SHAPE[1])
    with rayshard.Cluster(workers) as cluster:
        began = time.perf_counter()
        op = cluster.operator(A)
        print(f"{op} was ready in {time.perf_counter() - began:.1f} s, with numba: {fast}")
        targets.no_worse(
            "stored over the matrix", op.stored_bytes / A.nbytes, STORED[workers], 0.04
        )
        if workers == 4:
            wide, gram = A.astype(float), op.gram()
            products = {
                "A x": {OURS: lambda: op @ x, NUMPY: lambda: wide @ x},
                "Aᴴ A x": {OURS: lambda: gram @ x, NUMPY: lambda: wide.T @ (wide @ x)},
            }
            if fast:
                peer = CompiledActors(A, workers)
                products["A x"][RAY] = lambda: peer.forward(x)
                products["Aᴴ A x"][RAY] = lambda: peer.gram(x)
            for name, sides in products.items():
                times = medians(sides)
                print(name, *(f"{side} {1e3 * s:.1f} ms" for side, s in times.items()), sep=", ")
                for side, documented in TIMES[fast][name].items():
                    targets.no_worse(f"{name} over {side}'s", times[OURS] / times[side], documented)
            private = max(psutil.Process(w.pid).memory_full_info().uss for w in cluster.workers)
            beyond_mb = (private - op.stored_bytes / workers) / 1e6
            targets.no_worse("a worker's private MB beyond its shard", beyond_mb, BEYOND_MB[fast])
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
