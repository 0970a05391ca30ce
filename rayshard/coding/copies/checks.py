"""One sparse block as a linear map, in one direction: what it reads, writes and must satisfy."""

from typing import Any, NamedTuple

import numpy as np

from rayshard.coding.norms import column_norms, row_norms
from rayshard.coding.probes import probe_weights, tolerance

# Entries of a vector: a stretch, or a sorted list.
Entries = slice | np.ndarray


class BlockMap(NamedTuple):
    """A right result has `weights` · result = `sums` · input, within `tolerance`."""

    reads: Entries
    writes: Entries
    weights: np.ndarray
    sums: np.ndarray
    tolerance: float

    def holds(self, vectors: np.ndarray, result: np.ndarray) -> bool:
        gaps = self.weights @ result - self.sums @ vectors[self.reads]
        return all(abs(gap) <= self.tolerance for gap in gaps.tolist())


def block_maps(block: Any, rows: slice, columns: Entries) -> tuple[BlockMap, BlockMap]:
    """For `block`, which is those rows and columns of the matrix, and for its transpose."""
    return (
        _block_map(block, row_norms(block), columns, rows),
        _block_map(block.T, column_norms(block), rows, columns),
    )


def _block_map(matrix: Any, norms: np.ndarray, reads: Entries, writes: Entries) -> BlockMap:
    # Over its row's norm, each entry counts as the error bound counts it.
    least = 16 * float(np.finfo(matrix.dtype).tiny)
    weights = probe_weights(np.random.default_rng(), len(norms)) / np.maximum(norms, least)
    own_rounding = float(np.finfo(np.float64).eps) * len(norms)
    slack = max(tolerance(matrix.dtype, len(norms)), own_rounding)
    return BlockMap(reads, writes, weights, matrix.T @ weights, slack)
