"""The MDS-coded form of a matrix or of its transpose, as a master makes it, stripe by stripe.

Row i goes to plain block i mod K. So any stretch of rows can be coded by itself, and rows that are
sorted by length spread evenly.
"""

import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rayshard.coding.checked_rows import in_form
from rayshard.coding.dealt.checksum import PROBES, Checksum, row_weights
from rayshard.coding.dealt.product import DealtProduct, Decoding
from rayshard.coding.dealt.stripes import DenseStripe, SparseStripe
from rayshard.coding.encoding import Allocate, Fetch
from rayshard.coding.norms import exponents_of
from rayshard.coding.operation import Operation
from rayshard.coding.parity.code import BlockCode
from rayshard.coding.parity.mixes import Mix, find_mix
from rayshard.coding.pieces import Piece
from rayshard.coding.scaling import shift_rows

_IN_PLACE_STRIPES = 16


@dataclass
class Notes:
    """What the first pass finds: checksum `sums` by their first column, and the rows' `scales`."""

    weights: np.ndarray | None = None
    sums: dict[int, np.ndarray] = field(default_factory=dict)
    scales: list[tuple[slice, np.ndarray, np.ndarray]] = field(default_factory=list)


class DealtEncoding:
    """The code of a matrix of `shape`, made in stripes of about `stripe_rows`.

    With its `column_norms`, it codes the transpose: each stripe then gives some columns of every
    block. With `row_entries`, the mean nonzeros of a coded row, the blocks are sparse.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype,
        block_rows: int,
        coded_blocks: int,
        stripe_rows: int,
        *,
        column_norms: np.ndarray | None = None,
        row_entries: float | None = None,
        threads: int = 1,
    ) -> None:
        self.dtype = dtype
        self.sparse = row_entries is not None
        self._row_entries = row_entries or 0.0
        self._transposed = column_norms is not None
        self._source_rows = shape[0]
        self._rows, self._cols = shape[::-1] if self._transposed else shape
        self._block_rows = block_rows
        self.code = BlockCode(-(-self._rows // block_rows), coded_blocks, dtype)
        self.plain_blocks = self.code.plain_blocks
        unit = 1 if self._transposed else self.code.plain_blocks
        self._stripe_rows = max(1, stripe_rows // unit) * unit
        self._threads = threads
        self._seed = secrets.randbits(63)
        self._exponents: np.ndarray | None = None
        self._zero = np.zeros(0, bool)
        self._decoding: Decoding | None = None
        if column_norms is not None:
            padded = np.zeros(self.code.plain_blocks * block_rows)
            padded[: self._rows] = column_norms
            norms = padded.reshape(block_rows, -1).T
            self._exponents, self._zero = exponents_of(norms), norms == 0

    def block_rows(self, block: int) -> int:
        return self._block_rows

    def block_bytes(self, block: int) -> int:
        row_bytes = self._cols * self.dtype.itemsize
        if self.sparse:
            mixed = 1 if block < self.code.plain_blocks else self.code.plain_blocks
            row_bytes = min(row_bytes, int(mixed * self._row_entries * (self.dtype.itemsize + 4)))
        return self._block_rows * row_bytes

    def extend(self, coded_blocks: int) -> None:
        self.code.extend(coded_blocks)

    def stripes(self, in_place: bool = False) -> list[range]:
        """The rows to read. Stripes that are encoded `in_place` take no memory, and are longer."""
        end, step = self._source_rows, self._stripe_rows * (_IN_PLACE_STRIPES if in_place else 1)
        return [range(start, min(start + step, end)) for start in range(0, end, step)]

    @property
    def block_shape(self) -> tuple[int, int]:
        return self._block_rows, self._cols

    @property
    def works_in_place(self) -> bool:
        """Whether `encode` can make its pieces in room that is kept."""
        return not self.sparse and not self._transposed

    @property
    def learned(self) -> bool:
        return self._decoding is not None

    def encode(
        self,
        stripe: range,
        rows: Any,
        blocks: Collection[int],
        notes: Notes | None,
        kept: np.ndarray | None = None,
    ) -> dict[int, Piece]:
        """That stripe's pieces of `blocks`. The first pass takes `notes`, to `learn` from.

        Given `kept`, room for all the blocks of a dense matrix, the pieces are made in it.
        """
        plain = self.code.plain_blocks
        if self._transposed:
            rows, span, col = rows.T, slice(0, self._block_rows), stripe.start
        else:
            last = stripe.stop == self._source_rows
            span = slice(stripe.start // plain, self._block_rows if last else stripe.stop // plain)
            col = 0
        known = None if self._exponents is None else self._exponents[:, span]
        coded: DenseStripe | SparseStripe
        if self.sparse:
            coded = SparseStripe(rows, self.code, span.stop - span.start, known)
        else:
            room = None if kept is None else kept[:, span]
            coded = DenseStripe(rows, self.code, span.stop - span.start, known, self._threads, room)
        if notes is not None:
            self._note(notes, coded, span, col, rows.shape[1])
        shape = self.block_shape
        return {b: Piece(shape, span.start, col, v) for b, v in coded.blocks(blocks).items()}

    def learn(self, notes: Notes) -> None:
        sums = np.zeros(self._sums_shape(self._cols), np.result_type(self.dtype, np.float64))
        for col, part in notes.sums.items():
            sums[:, :, col : col + part.shape[2]] += part
        if self._exponents is None:
            shape = self.code.plain_blocks, self._block_rows
            self._exponents, self._zero = np.zeros(shape, np.intc), np.ones(shape, bool)
            for span, exponents, zero in notes.scales:
                self._exponents[:, span], self._zero[:, span] = exponents, zero
        checksum = Checksum(self.code, row_weights(self._seed, self._block_rows), sums, self.dtype)
        self._decoding = Decoding(
            self.code, checksum, self._exponents, self._zero, self._rows, self._transposed
        )

    def mix(self, blocks: Sequence[int], available: Collection[int]) -> Mix | None:
        return find_mix(self.code, blocks, available, self.block_shape, lambda block: None)

    def product(
        self, vectors: np.ndarray, operation: Operation, allocate: Allocate
    ) -> DealtProduct:
        assert self._decoding and operation is Operation.FORWARD
        return DealtProduct(self._decoding, vectors, allocate)

    def restore(self, rows: range, fetch: Fetch) -> np.ndarray:
        assert self._exponents is not None and not self._transposed
        plain = self.code.plain_blocks
        span = slice(rows.start // plain, -(-rows.stop // plain))
        values = np.array([in_form(fetch(block, span), sparse=False) for block in range(plain)])
        values[self._zero[:, span]] = 0
        shift_rows(values, self._exponents[:, span], values)
        return values.swapaxes(0, 1).reshape(-1, self._cols)[rows.start % plain :][: len(rows)]

    def _sums_shape(self, cols: int) -> tuple[int, int, int]:
        return self.code.plain_blocks, PROBES, cols

    def _note(
        self, notes: Notes, coded: DenseStripe | SparseStripe, span: slice, col: int, cols: int
    ) -> None:
        if notes.weights is None:
            notes.weights = row_weights(self._seed, self._block_rows)
        if col not in notes.sums:
            wide = np.result_type(self.dtype, np.float64)
            notes.sums[col] = np.zeros(self._sums_shape(cols), wide)
        coded.add_sums(notes.weights[:, span], notes.sums[col])
        if not self._transposed:
            notes.scales.append((span, coded.exponents, coded.zero))
