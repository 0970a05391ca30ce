"""A block as a node holds it, and the short steps in which it is multiplied."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayshard.coding.compiled import loops_for
from rayshard.coding.operation import Operation
from rayshard.coding.rounding import panel_terms, widest

# A step takes about a millisecond, so a cancel or another master never waits much longer.
STEP_PRODUCTS = 1 << 21
# Rows that stay in cache from being widened to being multiplied, or between Aᴴ A x's two passes.
_TILE_BYTES = 2 << 20

_scratch = threading.local()

Multiply = Callable[[Any, np.ndarray, np.ndarray], object]


class Step(NamedTuple):
    """Part of a product: `multiply(matrix, vectors[reads], out[writes])`, of about that `work`.

    It computes in the vectors' type, which may be wider than the matrix's. A step of A x sets
    its part of `out`. One of Aᴴ y or Aᴴ A x adds to it.
    """

    work: int
    multiply: Multiply
    matrix: Any
    reads: slice
    writes: slice


class Block(Protocol):
    """Rows that are coded as one, in the form in which they are stored."""

    shape: tuple[int, ...]
    nbytes: int
    matrix: Any

    def steps(
        self, operation: Operation, width: int, most_work: int, weights: np.ndarray | None = None
    ) -> list[Step]:
        """The steps of that product with `width` vectors. They may run in any order.

        Aᴴ A x may weigh the rows by a column of `weights`.
        """


class DenseBlock:
    """A block that is an array."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self.nbytes = matrix.nbytes

    def steps(
        self, operation: Operation, width: int, most_work: int, weights: np.ndarray | None = None
    ) -> list[Step]:
        rows, cols = self.shape
        # Many vectors reuse each row from cache, and thin steps would waste that.
        row_work = cols * max(min(width, 4), width // 32) * operation.passes
        most = max(1, (most_work if width < 4 else STEP_PRODUCTS) // row_work)
        height = -(-rows // -(-rows // most))
        loops = loops_for(self.matrix, width)

        def multiply(own: np.ndarray | None) -> Multiply:
            if loops:
                return partial(loops.multiply, operation, own)
            return (
                partial(_add_gram, weights=own)
                if operation is Operation.GRAM
                else (_set, _add_adjoint)[operation]
            )

        bands = [slice(start, min(start + height, rows)) for start in range(0, rows, height)]
        return [
            Step(
                (band.stop - band.start) * row_work,
                multiply(None if weights is None else weights[band]),
                self.matrix[band],
                *operation.sides(band, slice(0, cols)),
            )
            for band in bands
        ]


def dot_in_panels(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray | None = None) -> Any:
    """`matrix @ vectors`. Long sums are taken a panel at a time, and finished in double."""
    panel = panel_terms(vectors.dtype)
    if len(vectors) <= panel:
        # For a short result matmul keeps the GIL. But dot would copy rows that lie apart.
        return (np.dot if matrix.flags.forc else np.matmul)(matrix, vectors, out)
    count, rest = divmod(len(vectors), panel)
    panels = matrix[:, rest:].reshape(len(matrix), count, panel).swapaxes(0, 1)
    total = (panels @ vectors[rest:].reshape(count, panel, -1)).sum(0, widest(vectors.dtype))
    if rest:
        total += matrix[:, :rest] @ vectors[:rest]
    if out is not None:
        out[:] = total
    return total


def _tiles(matrix: np.ndarray, dtype: np.dtype) -> Iterator[tuple[slice, np.ndarray]]:
    """Stretches of rows that fit in cache as `dtype`, with their places. Use one at a time."""
    count = -(-matrix.size * dtype.itemsize // _TILE_BYTES)
    height = -(-len(matrix) // count)
    for rows in (slice(start, start + height) for start in range(0, len(matrix), height)):
        yield rows, matrix[rows] if matrix.dtype == dtype else _widened(matrix[rows], dtype)


def _widened(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy in memory that this thread keeps. Fresh pages could take longer than the product."""
    if len(getattr(_scratch, "room", ())) < (size := rows.size * dtype.itemsize):
        _scratch.room = np.empty(size, np.uint8)
    (wide := _scratch.room[:size].view(dtype).reshape(rows.shape))[:] = rows
    return wide


def _set(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    if matrix.dtype == vectors.dtype:
        dot_in_panels(matrix, vectors, out)
    else:
        for rows, tile in _tiles(matrix, vectors.dtype):
            dot_in_panels(tile, vectors, out[rows])


def _add_adjoint(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    if matrix.dtype == vectors.dtype:
        out += dot_in_panels(matrix.T, vectors.conj()).conj()
    else:
        for rows, tile in _tiles(matrix, vectors.dtype):
            _add_adjoint(tile, vectors[rows], out)


def _add_gram(
    matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray, weights: np.ndarray | None = None
) -> None:
    for rows, tile in _tiles(matrix, vectors.dtype):
        if weights is None and tile.shape[1] <= min(len(tile), vectors.shape[1]):
            # For so many vectors, the tile's own Gram matrix takes a quarter of the work.
            out += dot_in_panels(tile.conj().T, tile) @ vectors
            continue
        half = dot_in_panels(tile, vectors).astype(vectors.dtype, copy=False)
        if weights is not None:
            half *= weights[rows]
        _add_adjoint(tile, half, out)
