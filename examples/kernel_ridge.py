"""Kernel ridge regression by conjugate gradients. The cluster makes the kernel, in stripes."""

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import aslinearoperator, cg
from scipy.spatial.distance import cdist

import rayshard

POINTS, RIDGE = 1500, 1.0


def main() -> None:
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (POINTS, 2))
    y = np.sin(2 * X[:, 0]) * X[:, 1] + 0.1 * rng.standard_normal(POINTS)

    def kernel_rows(start: int, stop: int) -> np.ndarray:
        return np.exp(-cdist(X[start:stop], X, "sqeuclidean"))

    with rayshard.Cluster(workers=3) as cluster:
        K = cluster.operator(rayshard.RowSource(kernel_rows, (POINTS, POINTS)), tolerate=1)
        weights, _ = cg(K + RIDGE * aslinearoperator(eye_array(POINTS)), y, rtol=1e-11)
        print(f"training error (RMS): {np.sqrt(np.mean((K @ weights - y) ** 2)):.3f}")

    # Only this check holds the whole kernel.
    exact = np.linalg.solve(kernel_rows(0, POINTS) + RIDGE * np.eye(POINTS), y)
    print(f"distance from NumPy's weights: {np.linalg.norm(weights - exact):.1e}")


if __name__ == "__main__":
    main()
