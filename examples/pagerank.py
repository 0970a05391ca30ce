"""PageRank by power iteration, on a sparse graph in which a few pages draw most of the links."""

import numpy as np
from scipy.sparse import csr_array

import rayshard

PAGES, LINKS, DAMPING = 1500, 9000, 0.85


def main() -> None:
    rng = np.random.default_rng(0)
    sources = rng.integers(PAGES, size=LINKS)
    targets = (PAGES * rng.random(LINKS) ** 3).astype(int)
    links_out = np.bincount(sources)
    follow = csr_array((DAMPING / links_out[sources], (targets, sources)), shape=(PAGES, PAGES))

    with rayshard.Cluster(workers=3) as cluster:
        op = cluster.operator(follow, tolerate=1)
        rank, change = np.full(PAGES, 1 / PAGES), 1.0
        while change > 1e-10:
            followed = op @ rank
            # Whoever follows no link, or finds none, jumps to any page.
            followed += (1 - followed.sum()) / PAGES
            rank, change = followed, np.abs(followed - rank).sum()

    print("top pages:", np.argsort(-rank)[:5])
    exact = np.linalg.solve(np.eye(PAGES) - follow.toarray(), np.ones(PAGES))
    print(f"distance from a direct solve: {np.abs(rank - exact / exact.sum()).sum():.1e}")


if __name__ == "__main__":
    main()
