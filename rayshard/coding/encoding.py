"""What every encoding of a matrix offers: its blocks, and verified products from their results."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayshard.coding.operation import Operation
from rayshard.coding.parity.mixes import Mix

Allocate = Callable[[tuple[int, ...], np.dtype], np.ndarray]
# Given a plain block and a slice of its rows, those rows as the nodes hold them.
Fetch = Callable[[int, slice], Any]

# Who supplied a block's result, where that is not the number of a task.
NOBODY, MASTER = -1, -2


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


class TwoTripsError(Exception):
    """Aᴴ A x cannot be had in one trip just now. It takes a product, and then an adjoint."""


class Multiplier(Protocol):
    """The matrix itself, for results that no node supplies."""

    @property
    def skips_rows(self) -> bool:
        """Whether every n-th row costs only that part of the whole product."""

    def multiply(self, rows: range, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        """That product of those rows of the matrix with `vectors`."""


class Basis(NamedTuple):
    """`blocks`, parity among them, whose adjoints add up to Aᴴ y when block b gets `vectors[b]`.

    Decoding amplifies rounding by about `gain`.
    """

    blocks: frozenset[int]
    vectors: dict[int, np.ndarray]
    gain: float


class Product(Protocol):
    """One product in the making. `used` marks the nodes' blocks that the result came from."""

    used: np.ndarray

    def inputs(self, blocks: np.ndarray, basis: Basis | None) -> tuple[np.ndarray, list[int]]:
        """What a node needs of the vectors, and where each block's columns start, unless at 0."""

    def basis(self, available: Collection[int]) -> Basis | None:
        """A way to a sum from these blocks, the earlier the better, though plain ones lack."""

    def add(
        self, blocks: np.ndarray, values: np.ndarray, supplier: int, basis: Basis | None
    ) -> None:
        """Take in a result. Where a block is in already, the first counts."""

    def recompute(
        self, blocks: Iterator[int], matrix: Multiplier
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Plain blocks with their verified results, straight from the matrix, on any thread.

        Raises InputError if the matrix is no longer the one that was encoded.
        """

    def decode(self, suppliers: Sequence[int]) -> np.ndarray:
        """The verified product. Raises WrongBlocksError or MissingBlocksError."""


class Encoding(Protocol):
    """The blocks of one matrix. The first `plain_blocks` are the matrix itself."""

    dtype: np.dtype
    plain_blocks: int

    def block_rows(self, block: int) -> int: ...

    def block_bytes(self, block: int) -> int:
        """About what a node needs to hold it."""

    def extend(self, coded_blocks: int) -> None:
        """Make sure that there are this many blocks, and leave the present ones alone."""

    def mix(self, blocks: Sequence[int], available: Collection[int]) -> Mix | None:
        """How to make `blocks` from those others, or None if they do not suffice."""

    def product(self, vectors: np.ndarray, operation: Operation, allocate: Allocate) -> Product:
        """Start a product with `vectors` (length, k), whose columns have norms below 2."""

    def restore(self, rows: range, fetch: Fetch) -> Any:
        """The matrix's `rows`, from its plain blocks."""
