"""Principal components of sparse counts, as eigenvectors of their covariance: one trip a step.

With n rows and column means m, the centred matrix has the Gram matrix Aᵀ A − n m mᵀ. So the counts
stay sparse, and only vectors as long as a row travel.

Squaring costs accuracy. A singular value 1e-4 of A's largest keeps about 8 digits, and one 1e-8 of
it keeps none. That largest is the uncentred A's, so means far above the spread cost digits too.
For such data, call `svds` on `op` less its means, at two trips a step.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator, eigsh

import rayshard

DOCUMENTS, WORDS = 3000, 400


def main() -> None:
    # Word counts of documents, each on one of four topics.
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(WORDS, 0.1), size=4)
    counts = csr_array(rng.poisson(15 * topics[rng.integers(4, size=DOCUMENTS)]), dtype=float)

    with rayshard.Cluster(workers=3) as cluster:
        op = cluster.operator(counts, tolerate=1)
        means = op.T @ np.ones(DOCUMENTS) / DOCUMENTS
        column = aslinearoperator(means[:, np.newaxis])
        covariance = (op.T @ op - DOCUMENTS * column @ column.T) / (DOCUMENTS - 1)
        variances = eigsh(covariance, k=3, v0=rng.standard_normal(WORDS))[0][::-1]

    print("variance along each component:", np.round(variances, 3))
    dense = counts.toarray()
    values = np.linalg.svd(dense - dense.mean(axis=0), compute_uv=False)[:3]
    distance = np.linalg.norm(variances - values**2 / (DOCUMENTS - 1))
    print(f"distance from the variances of NumPy's SVD: {distance:.1e}")


if __name__ == "__main__":
    main()
