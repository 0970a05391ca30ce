"""Principal components of sparse counts by `svds`. Centring is implicit, so they stay sparse."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator, svds

import rayshard


def main() -> None:
    # Word counts of 3,000 documents, each on one of four topics.
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(400, 0.1), size=4)
    counts = csr_array(rng.poisson(15 * topics[rng.integers(4, size=3000)]), dtype=float)
    ones, means = np.ones((3000, 1)), counts.mean(axis=0).reshape(1, -1)

    with rayshard.Cluster(workers=3) as cluster:
        op = cluster.operator(counts, tolerate=1)
        centred = op - aslinearoperator(ones) @ aslinearoperator(means)
        values = np.sort(svds(centred, k=3, v0=rng.standard_normal(400))[1])[::-1]

    print("variance along each component:", np.round(values**2 / 2999, 3))
    expected = np.linalg.svd(counts.toarray() - means, compute_uv=False)[:3]
    print(f"distance from NumPy's singular values: {np.linalg.norm(values - expected):.1e}")


if __name__ == "__main__":
    main()
