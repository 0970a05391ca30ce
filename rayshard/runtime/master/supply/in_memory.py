"""Rows that the master has at hand: an array, a mapped file or a sparse matrix."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from rayshard.coding.blocks import dense_multiplier
from rayshard.coding.checked_rows import in_form
from rayshard.memory import available_bytes
from rayshard.runtime.master.supply import Stripes, T

_STRIPE_BYTES_RANGE = 2 << 20, 16 << 20


def stripe_rows(shape: tuple[int, int], dtype: np.dtype, row_entries: float | None) -> int:
    """Large stripes are quicker, but they must add little to the memory of the shards."""
    row_bytes = shape[1] * dtype.itemsize
    if row_entries is not None:
        row_bytes = int(row_entries * (dtype.itemsize + 4)) + 4
    return max(1, int(np.clip(shape[0] * row_bytes // 10, *_STRIPE_BYTES_RANGE)) // row_bytes)


def multiply_rows(rows: Any, vectors: np.ndarray, transposed: bool) -> np.ndarray:
    matrix = rows.T if transposed else rows
    if not isinstance(rows, np.ndarray):
        # SciPy adds terms one by one, which in single precision could break the error bound.
        return matrix @ vectors.astype(np.result_type(vectors, np.float64), copy=False)
    out = np.empty((len(matrix), vectors.shape[1]), vectors.dtype)
    dense_multiplier(matrix)(matrix, vectors, out)
    return out


class MemorySupply:
    """`matrix` is read, but never copied whole or changed. `advance` is told of the rows done."""

    in_master = True
    least_timeout_s = 0.0

    def __init__(self, matrix: Any, dtype: np.dtype, advance: Callable[[int], None]) -> None:
        self._dense = isinstance(matrix, np.ndarray)
        self._matrix = np.asarray(matrix) if self._dense else matrix
        self._advance = advance
        self.shape = matrix.shape
        self.dtype = dtype
        self.row_entries = None if self._dense else matrix.nnz / matrix.shape[0]
        self.stripe_rows = stripe_rows(self.shape, dtype, self.row_entries)
        self.skips_rows = self._dense and matrix.flags.c_contiguous
        self.quick = not isinstance(matrix, np.memmap) or matrix.nbytes < available_bytes() / 2

    def run(
        self,
        work: Callable[[Stripes], T],
        stripes: Sequence[range],
        sparse: bool,
        result_bytes: int = 0,
    ) -> list[T]:
        def read() -> Stripes:
            for stripe in stripes:
                yield stripe, in_form(self._rows(stripe), sparse)
                self._advance(len(stripe))

        return [work(read())]

    def multiply(self, rows: range, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        if self._matrix.dtype == self.dtype:
            return multiply_rows(self._rows(rows), vectors, transposed)
        starts = range(0, len(rows), self.stripe_rows)
        parts = [slice(start, start + self.stripe_rows) for start in starts]
        if transposed:
            terms = (multiply_rows(self._rows(rows[p]), vectors[p], True) for p in parts)
            return reduce(np.add, terms)
        return np.concatenate([multiply_rows(self._rows(rows[p]), vectors, False) for p in parts])

    def memory(self) -> None:
        """It can read them all again."""

    def recall(self, memory: Any) -> None:
        """It has nothing to recall."""

    def _rows(self, rows: range) -> Any:
        if self._dense:
            return np.asarray(self._matrix[rows.start : rows.stop : rows.step], self.dtype)
        from rayshard.coding.sparse import row_view

        return row_view(self._matrix, rows.start, rows.stop)
