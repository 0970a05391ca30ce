"""Row weights and statistics of 140,000 × 700 (784 MB), on 4 calm workers with tolerate=1.

Weighted and plain Aᴴ A x take turns. Statistics are kept once they are known, so the kept ones are
dropped before each is timed. Every result is checked against NumPy's.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from statistics import median

import numpy as np
from support.targets import NOISE, Targets

import rayshard

WORKERS, COLS = 4, 700
# Reference figures: each median over that of the second.
REFERENCE = {
    ("Aᴴ W A x", "Aᴴ A x"): 1.08,
    ("column norms", "A x"): 0.1,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, default=140_000, help="the reference figures are for 140,000"
    )
    parser.add_argument("--turns", type=int, default=15)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    A, x, weights = rng.random((options.rows, COLS)), rng.random(COLS), rng.random(options.rows)
    seconds = defaultdict(list)
    with rayshard.Cluster(WORKERS) as cluster, cluster.operator(A) as op:
        plain, weighted = op.gram(), op.gram(weights)
        cases: dict[str, tuple[Callable[[], np.ndarray], np.ndarray]] = {
            "A x": (lambda: op @ x, A @ x),
            "Aᴴ A x": (lambda: plain @ x, A.T @ (A @ x)),
            "Aᴴ W A x": (lambda: weighted @ x, A.T @ (weights * (A @ x))),
            "new weights, and a product": (lambda: op.gram(weights) @ x, A.T @ (weights * (A @ x))),
            "column norms": (lambda: op.norm(0), np.linalg.norm(A, axis=0)),
            "means and deviations": (lambda: op.std(0), A.std(0)),
        }
        for _ in range(options.turns):
            for name, (compute, expected) in cases.items():
                op._summaries.clear()
                began = time.perf_counter()
                found = compute()
                seconds[name].append(time.perf_counter() - began)
                np.testing.assert_allclose(found, expected, rtol=1e-10)
    for name, taken in seconds.items():
        print(f"{name:28}{1e3 * median(taken):8.1f} ms")
    targets = Targets()
    for (name, base), reference in REFERENCE.items():
        ratio = median(seconds[name]) / median(seconds[base])
        # A call of a few milliseconds varies much more than a product.
        targets.no_worse(f"{name} over {base}", ratio, reference, 1 if reference < 1 else NOISE)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
