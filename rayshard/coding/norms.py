"""The norms of a block's rows or columns, dense or sparse, in double precision at any scale."""

from typing import Any

import numpy as np

_PLAIN_SIZES = 1e-140, 1e140


def row_norms(rows: Any) -> np.ndarray:
    if isinstance(rows, np.ndarray):
        return column_norms(rows.T)
    numbers = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return _grouped_norms(rows.data, numbers, rows.shape[0])


def column_norms(rows: Any) -> np.ndarray:
    """`rows` is an array, or CSR with no repeated entry."""
    if not isinstance(rows, np.ndarray):
        return _grouped_norms(rows.data, rows.indices, rows.shape[1])
    sizes = np.asarray(np.abs(rows) if rows.dtype.kind == "c" else rows, np.float64)
    with np.errstate(over="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", sizes, sizes))
        extreme = (norms < _PLAIN_SIZES[0]) | np.isinf(norms)
        norms[extreme] = np.hypot.reduce(sizes[:, extreme], axis=0, initial=0)
    return norms


def exponents_of(norms: np.ndarray) -> np.ndarray:
    """For each norm, the e that puts norm / 2^e in [1, 2)."""
    return np.frexp(np.minimum(norms, np.finfo(np.float64).max))[1] - 1


def _grouped_norms(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    sizes = np.abs(values).astype(np.float64, copy=False)
    with np.errstate(over="ignore"):
        if (sizes[sizes < _PLAIN_SIZES[0]] > 0).any() or sizes.max(initial=0) > _PLAIN_SIZES[1]:
            norms = np.zeros(count)
            np.hypot.at(norms, groups, sizes)
            return norms
        return np.sqrt(np.bincount(groups, np.square(sizes, out=sizes), count))
