"""SciPy's conjugate gradients, unchanged, while one worker is killed."""

import os
import signal

import numpy as np
from scipy.sparse.linalg import cg

import rayshard


def main() -> None:
    rng = np.random.default_rng(0)
    B = rng.standard_normal((600, 500))
    A, b = B.T @ B, rng.standard_normal(500)

    with rayshard.Cluster(workers=3) as cluster:
        op = cluster.operator(A, tolerate=1)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        x, _ = cg(op, b, rtol=1e-10)

    print(f"relative residual: {np.linalg.norm(A @ x - b) / np.linalg.norm(b):.1e}")


if __name__ == "__main__":
    main()
