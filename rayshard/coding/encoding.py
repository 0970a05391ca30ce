"""What every kind of redundancy offers: blocks from stripes of rows, and products from blocks."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Protocol, Self

import numpy as np

from rayshard.coding.blocks import Piece

Allocate = Callable[[tuple[int, ...], np.dtype], np.ndarray]
# Given blocks and a slice of their rows, those rows of each.
Fetch = Callable[[Sequence[int], slice], list[Any]]


class WrongBlocksError(Exception):
    """Results failed their checksums. They have been left out; others must take their place."""

    def __init__(self, blocks: np.ndarray) -> None:
        super().__init__(f"blocks {blocks.tolist()} are wrong")
        self.blocks = blocks


class MissingBlocksError(Exception):
    """These plain blocks cannot be decoded within the error bound, and must be computed."""

    def __init__(self, blocks: np.ndarray) -> None:
        super().__init__(f"blocks {blocks.tolist()} are needed")
        self.blocks = blocks


class Multiplier(Protocol):
    """The matrix itself, for results that no node supplies."""

    # Whether every n-th row costs only that part of the whole product.
    skips_rows: bool

    def multiply(self, rows: range, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        """Those rows of the matrix, or their transpose, times `vectors`."""


class Product(Protocol):
    """One product in the making. `used` marks the nodes' blocks that the result came from."""

    used: np.ndarray

    def inputs(self, blocks: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """What a node needs of the vectors, and where each block's part starts, unless all at 0."""

    def add(self, blocks: np.ndarray, values: np.ndarray, own: bool = False) -> None:
        """Take results, a node's or the master's `own`. Where a block is in, the first counts."""

    def recompute(
        self, blocks: Sequence[int], matrix: Multiplier
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Plain blocks with their results, straight from the matrix. Any thread may call it."""

    def decode(self) -> np.ndarray:
        """The verified product. Raises WrongBlocksError or MissingBlocksError."""


class Encoding(Protocol):
    """Blocks of one matrix. Each stripe of its rows is coded by itself, in any process.

    The first pass also takes notes, which `learn` turns into what products need.
    """

    dtype: np.dtype
    # Whether it needs its stripes in CSR form, or else dense.
    sparse: bool

    def block_rows(self, block: int) -> int: ...

    def block_bytes(self, block: int) -> int:
        """About what a node needs to hold it."""

    def extend(self, coded_blocks: int) -> None:
        """Make sure that there are this many blocks, and leave the present ones alone."""

    def stripes(self, blocks: Collection[int] | None = None) -> list[range]:
        """The rows to read for `blocks`, or for the first pass."""

    def new_notes(self) -> Any: ...

    def notes_bytes(self) -> int:
        """The size of new notes, before any stripe adds to them."""

    def encode(
        self, stripe: range, rows: Any, blocks: Collection[int], notes: Any
    ) -> dict[int, Piece]:
        """That stripe's pieces of `blocks`. `notes` is None after the first pass."""

    def learn(self, notes: Sequence[Any]) -> None: ...

    def for_encoding(self) -> Self:
        """A light copy, without what only products need."""

    def product(self, vectors: np.ndarray, transposed: bool, allocate: Allocate) -> Product:
        """Start a product with `vectors` (length, k), whose columns have norms below 2."""

    def restore(self, rows: range, held: Collection[int], fetch: Fetch) -> Any:
        """The matrix's `rows` from the blocks `held`, or None if those do not suffice."""
