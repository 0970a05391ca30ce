"""The largest eigenvalue by power iteration, and who answered the last product."""

import numpy as np

import rayshard


def main() -> None:
    A = np.random.default_rng(0).random((800, 800))
    A += A.T

    with rayshard.Cluster(workers=3) as cluster:
        op = cluster.operator(A, tolerate=1)
        x = np.ones(800)
        for _ in range(20):
            x = op @ (x / np.linalg.norm(x))

    if op.last_round:
        for worker, seconds in op.last_round.answered.items():
            print(f"{worker} answered after {seconds * 1e3:.1f} ms")
    largest = np.linalg.eigvalsh(A)[-1]
    print(f"distance from NumPy's eigenvalue: {abs(np.linalg.norm(x) - largest):.1e}")


if __name__ == "__main__":
    main()
