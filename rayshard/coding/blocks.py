"""A block as a node holds it, and the short steps in which it is multiplied."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayshard.coding.operation import Operation

# A step takes about a millisecond, so a cancel or another master never waits much longer.
STEP_PRODUCTS = 1 << 21
# In single precision, BLAS's rounding over many more terms could break the error bound.
_LONGEST_SINGLE_SUM = 1 << 14
# Rows that are still in cache when Aᴴ A x needs them for the second time.
_TILE_BYTES = 2 << 20


class Step(NamedTuple):
    """`multiply(matrix, vectors[reads], out[writes])` does about `work` multiplications.

    A step of A x sets its part of `out`. One of Aᴴ y or Aᴴ A x adds to it.
    """

    work: int
    multiply: Callable[[Any, np.ndarray, np.ndarray], object]
    matrix: Any
    reads: slice
    writes: slice


class Block(Protocol):
    shape: tuple[int, ...]
    nbytes: int
    matrix: Any

    def steps(self, operation: Operation, width: int, most_work: int) -> list[Step]:
        """The steps of that product with `width` vectors. They may run in any order."""


class DenseBlock:
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self.nbytes = matrix.nbytes

    def steps(self, operation: Operation, width: int, most_work: int) -> list[Step]:
        rows, cols = self.shape
        # Many vectors reuse each row from cache, and thin steps would waste that.
        row_work = cols * max(min(width, 4), width // 32) * operation.passes
        most = max(1, (most_work if width < 4 else STEP_PRODUCTS) // row_work)
        height = -(-rows // -(-rows // most))
        multiply = (_multiplier(self.matrix), _add_adjoint, _add_gram)[operation]
        bands = [slice(start, min(start + height, rows)) for start in range(0, rows, height)]
        return [
            Step(
                (band.stop - band.start) * row_work,
                multiply,
                self.matrix[band],
                *operation.sides(band, slice(0, cols)),
            )
            for band in bands
        ]


def _multiplier(matrix: np.ndarray) -> Callable[..., Any]:
    long_sums = matrix.shape[1] > _LONGEST_SINGLE_SUM and matrix.dtype.char in "fF"
    if long_sums:
        return _multiply_in_panels
    # For a short result matmul keeps the GIL. But dot would copy rows that lie apart.
    return np.dot if matrix.flags.forc else np.matmul


def _multiply_in_panels(
    matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """A product whose long sums are finished in double precision."""
    total = np.zeros((len(matrix), vectors.shape[1]), np.result_type(vectors, np.float64))
    for start in range(0, len(vectors), _LONGEST_SINGLE_SUM):
        panel = slice(start, start + _LONGEST_SINGLE_SUM)
        total += matrix[:, panel] @ vectors[panel]
    if out is None:
        return total.astype(vectors.dtype)
    out[:] = total
    return out


def _add_adjoint(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    out += _multiplier(matrix.T)(matrix.T, vectors.conj()).conj()


def _add_gram(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    tiles = -(-matrix.nbytes // _TILE_BYTES)
    height, multiply = -(-len(matrix) // tiles), _multiplier(matrix)
    for start in range(0, len(matrix), height):
        tile = matrix[start : start + height]
        _add_adjoint(tile, multiply(tile, vectors), out)
