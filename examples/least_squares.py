"""Ridge regression by conjugate gradients on the normal equations, at one trip for each step.

`op.H @ op` squares A's condition number κ, so x loses about twice the digits that κ has. That suits
a well-conditioned or regularised problem. With κ above about 1e4, use `lsqr(op, b, damp=...)`,
which takes two trips for each step and never squares A.
"""

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import aslinearoperator, cg

import rayshard

PENALTY = 0.1


def main() -> None:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 50))
    b = A @ rng.standard_normal(50) + 0.1 * rng.standard_normal(2000)

    with rayshard.Cluster(workers=3) as cluster:
        op = cluster.operator(A, tolerate=1)
        normal = op.H @ op + PENALTY * aslinearoperator(eye_array(50))
        x, _ = cg(normal, op.H @ b, rtol=1e-12)

    # The same problem as plain least squares, with a row added for each penalty.
    stacked = np.vstack([A, np.sqrt(PENALTY) * np.eye(50)])
    expected = np.linalg.lstsq(stacked, np.concatenate([b, np.zeros(50)]))[0]
    print(f"distance from NumPy's solution: {np.linalg.norm(x - expected):.1e}")


if __name__ == "__main__":
    main()
