"""Seeded CSR matrices of the kinds that people multiply many times."""

import numpy as np
from scipy.sparse import csr_array, diags_array, kronsum


def scattered(row_lengths: np.ndarray, cols: int) -> csr_array:
    """Normal entries in random columns. Those that collide are added, so a row may be shorter."""
    rng = np.random.default_rng(0)
    starts = np.concatenate([[0], np.cumsum(row_lengths)]).astype(np.int32)
    columns = rng.integers(cols, size=starts[-1], dtype=np.int32)
    matrix = csr_array(
        (rng.standard_normal(len(columns)), columns, starts), (len(starts) - 1, cols)
    )
    matrix.sum_duplicates()
    return matrix


def tall(rows: int, cols: int) -> csr_array:
    """About 145 nonzeros a row, log-normal in number and with the longest rows first."""
    lengths = np.random.default_rng(1).lognormal(np.log(107), 0.8, rows)
    matrix = scattered(np.sort(lengths.astype(int))[::-1], cols)
    # A few strong columns set the leading singular values apart, as in real data.
    matrix.data *= (1 + 4 * 0.7 ** np.arange(cols))[matrix.indices]
    return matrix


def power_law_graph(vertices: int) -> csr_array:
    """Ten edges a vertex on average, with degrees in a power law of exponent 2.5, hubs first."""
    ends = (vertices * np.random.default_rng(0).random((2, 10 * vertices)) ** 3).astype(np.int32)
    return csr_array((np.ones(ends.shape[1]), tuple(ends)), (vertices, vertices))


def laplacian(rows: int) -> csr_array:
    """The five-point stencil on a square grid of about `rows` points."""
    side = round(rows**0.5)
    line = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return csr_array(kronsum(line, line, format="csr"))


def csr_bytes(matrix: csr_array) -> int:
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
