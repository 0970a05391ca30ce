"""Least squares by gradient descent: each step is one product with A and one with its adjoint."""

import numpy as np

import rayshard


def main() -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 50))
    b = A @ rng.standard_normal(50) + 0.1 * rng.standard_normal(2000)

    with rayshard.Cluster(workers=3) as cluster:
        op = cluster.operator(A, tolerate=1)
        x = np.zeros(50)
        for _ in range(40):
            x -= op.H @ (op @ x - b) / len(A)

    print(f"distance from NumPy's solution: {np.linalg.norm(x - np.linalg.lstsq(A, b)[0]):.1e}")


if __name__ == "__main__":
    main()
