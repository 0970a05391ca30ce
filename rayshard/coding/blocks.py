"""A coded block as a node holds it: put together from pieces, and multiplied in short steps."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

# A step takes about a millisecond, so a cancel or another master never waits much longer.
STEP_PRODUCTS = 1 << 21
_LARGE_BLOCK_BYTES = 4 << 20
# In single precision, BLAS's rounding over many more terms could break the error bound.
_LONGEST_SINGLE_SUM = 1 << 14


class Step(NamedTuple):
    """`multiply(matrix, vectors[reads], out[writes])` does about `work` multiplications."""

    work: int
    multiply: Callable[[Any, np.ndarray, np.ndarray], object]
    matrix: Any
    reads: slice
    writes: slice


class Piece(NamedTuple):
    """`values`, dense or CSR, lie at `row` and `col` of a block of `shape`."""

    shape: tuple[int, int]
    row: int
    col: int
    values: Any


class Block(Protocol):
    shape: tuple[int, ...]
    nbytes: int
    matrix: Any

    def steps(self, width: int, transposed: bool) -> list[Step]:
        """The steps that, in order, multiply this block or its transpose by `width` vectors."""


def multiply_in_panels(matrix: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """`np.matmul`, with its long sums finished in double precision."""
    total = np.zeros(out.shape, np.result_type(out, np.float64))
    for start in range(0, len(vectors), _LONGEST_SINGLE_SUM):
        panel = slice(start, start + _LONGEST_SINGLE_SUM)
        total += matrix[:, panel] @ vectors[panel]
    out[:] = total


def dense_multiplier(matrix: np.ndarray) -> Callable[[np.ndarray, np.ndarray, np.ndarray], object]:
    long_sums = matrix.shape[1] > _LONGEST_SINGLE_SUM and matrix.dtype.char in "fF"
    return multiply_in_panels if long_sums else np.matmul


class DenseBlock:
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self.nbytes = matrix.nbytes

    def steps(self, width: int, transposed: bool) -> list[Step]:
        matrix = self.matrix.T if transposed else self.matrix
        (rows, cols), multiply = matrix.shape, dense_multiplier(matrix)
        # Many vectors reuse each row from cache, and thin steps would waste that.
        row_work = cols * min(width, 4)
        most = max(1, STEP_PRODUCTS // row_work)
        bands = [slice(start, min(start + most, rows)) for start in range(0, rows, most)]
        return [
            Step((band.stop - band.start) * row_work, multiply, matrix[band], slice(0, cols), band)
            for band in bands
        ]


class Slab:
    """Room for the dense blocks `numbers`, which are of one shape, side by side if they are small.

    A chunk is then multiplied or sent in one call, and NumPy gives the whole huge pages, which are
    several times quicker to fill.
    """

    def __init__(self, numbers: Iterable[int]) -> None:
        self._places = {number: place for place, number in enumerate(dict.fromkeys(numbers))}
        self._blocks: np.ndarray | None = None

    def room(self, number: int, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
        # A large block stands alone, so that it is freed when it moves to another worker.
        if shape[0] * shape[1] * dtype.itemsize >= _LARGE_BLOCK_BYTES:
            return np.empty(shape, dtype)
        if self._blocks is None:
            self._blocks = np.empty((len(self._places), *shape), dtype)
        return self._blocks[self._places[number]]


def as_one(blocks: list[Block]) -> list[Block]:
    """Blocks that follow each other in a slab as a single one. Others stay as they are."""
    first = blocks[0].matrix
    slab = first.base if isinstance(first, np.ndarray) else None
    if slab is None or not all(getattr(block.matrix, "base", None) is slab for block in blocks):
        return blocks
    places = [(block.matrix.ctypes.data - slab.ctypes.data) // first.nbytes for block in blocks]
    if slab.shape[1:] != first.shape or places != list(range(places[0], places[0] + len(blocks))):
        return blocks
    return [DenseBlock(slab[places[0] : places[-1] + 1].reshape(-1, first.shape[1]))]


class PartialBlock:
    """Pieces may come in any order, and more than once. They are copied."""

    def __init__(self, number: int, shape: tuple[int, int], slab: Slab) -> None:
        self._shape = shape
        self._room = partial(slab.room, number, shape)
        self._areas: dict[tuple[int, int], int] = {}
        self._dense: np.ndarray | None = None
        self._sparse: dict[tuple[int, int], Any] = {}

    def add(self, piece: Piece) -> None:
        _, row, col, values = piece
        rows, cols = values.shape
        if isinstance(values, np.ndarray):
            if self._dense is None:
                self._dense = self._room(values.dtype)
            self._dense[row : row + rows, col : col + cols] = values
        else:
            self._sparse[row, col] = values.copy()
        self._areas[row, col] = rows * cols

    def finish(self) -> Block | None:
        """The block, or None if a piece is missing."""
        if sum(self._areas.values()) != self._shape[0] * self._shape[1]:
            return None
        if self._dense is not None:
            return DenseBlock(self._dense)
        # SciPy takes long to import, and most workers never need it.
        from rayshard.coding.sparse import joined_block

        return joined_block(self._sparse)


def packed(blocks: list[Block]) -> np.ndarray:
    """The blocks as one array, to send in a round: their rows, or a column of bytes if sparse."""
    if all(isinstance(block, DenseBlock) for block in blocks):
        blocks = as_one(blocks)
        return blocks[0].matrix if len(blocks) == 1 else np.concatenate([b.matrix for b in blocks])
    from rayshard.coding.sparse import to_bytes

    return to_bytes([block.matrix for block in blocks])


def unpacked(pieces: list[np.ndarray], rows: int, dtype: np.dtype) -> list[Block] | None:
    """Blocks with the `rows` that were `packed`, or None until `pieces` hold all of that array."""
    length = sum(map(len, pieces))
    if pieces[0].dtype != np.uint8:
        return [DenseBlock(piece) for piece in pieces] if length == rows else None
    from rayshard.coding.sparse import from_bytes

    block = from_bytes(pieces, length, dtype)
    return [block] if block else None
