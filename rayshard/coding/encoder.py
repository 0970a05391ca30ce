"""Encoding a matrix in pieces, so that neither it nor its code has to be in memory at once."""

from collections.abc import Iterator

import numpy as np

from rayshard.coding.checksum import Checksum
from rayshard.coding.code import BlockCode, as_real
from rayshard.coding.scaling import normalise

_PIECE_BYTES = 8 << 20
# Rows of a transposed matrix are strided: read a few cache lines' worth of them together.
_STRIDED_ROWS = 16


class Encoder:
    """The coded form of `matrix` (rows, cols), which is read but never copied whole or changed.

    The first full pass, by `pieces` or `encode`, also gathers the row scales and checksums that
    decoding needs.
    """

    def __init__(
        self, matrix: np.ndarray, dtype: np.dtype, block_rows: int, coded_blocks: int
    ) -> None:
        self.matrix = np.asarray(matrix)
        self.dtype = dtype
        self.block_rows = block_rows
        self.rows, self.cols = matrix.shape
        self.code = BlockCode(-(-self.rows // block_rows), coded_blocks, dtype)
        self.checksum = Checksum(self.code, block_rows, self.cols, dtype)
        self.exponents = np.zeros((self.code.plain_blocks, block_rows), dtype=np.intc)
        self.zero_rows = np.zeros(0, dtype=np.intp)
        self.surveyed = False

    @property
    def coded_bytes(self) -> int:
        return self.code.coded_blocks * self.block_rows * self.cols * self.dtype.itemsize

    def encode(self) -> np.ndarray:
        """The whole coded matrix, shape (coded_blocks, block_rows, cols)."""
        coded = np.empty((self.code.coded_blocks, self.block_rows, self.cols), self.dtype)
        plain_blocks = self.code.plain_blocks
        for _ in self._plain_pieces(_PIECE_BYTES, coded[:plain_blocks]):
            pass
        self._mix(coded)
        return coded

    def pieces(self, piece_bytes: int = _PIECE_BYTES) -> Iterator[tuple[int, np.ndarray]]:
        """Yield `start` and rows `start`... of every coded block: (coded_blocks, n, cols)."""
        for start, plain in self._plain_pieces(piece_bytes):
            coded = np.empty((self.code.coded_blocks, *plain.shape[1:]), self.dtype)
            coded[: len(plain)] = plain
            self._mix(coded)
            yield start, coded

    def survey(self) -> None:
        """Gather what decoding needs without encoding, for shards that are already in place."""
        if not self.surveyed:
            for _ in self._plain_pieces(_PIECE_BYTES):
                pass

    def multiply_block(self, block: int, vectors: np.ndarray, out: np.ndarray) -> None:
        """Compute one plain block's result (block_rows, k) straight from the matrix."""
        first = block * self.block_rows
        count = min(self.block_rows, self.rows - first)
        step = max(1, (1 << 20) // (self.cols * self.dtype.itemsize))
        out[count:] = 0
        for start in range(0, count, step):
            stop = min(start + step, count)
            rows = np.array(self.matrix[first + start : first + stop], self.dtype, order="C")
            normalise(rows)
            out[start:stop] = rows @ vectors

    def _mix(self, coded: np.ndarray) -> None:
        flat = as_real(coded.reshape(len(coded), -1))
        plain_blocks = self.code.plain_blocks
        np.matmul(self.code.parity.astype(flat.dtype), flat[:plain_blocks], out=flat[plain_blocks:])

    def _plain_pieces(
        self, piece_bytes: int, into: np.ndarray | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the same stretch of scaled rows from every plain block, padded with zeros."""
        blocks, size = self.code.plain_blocks, self.block_rows
        whole = self.rows // size
        body = self.matrix[: whole * size].reshape(whole, size, self.cols)
        tail = self.matrix[whole * size :]
        step = max(1, piece_bytes // (blocks * self.cols * self.dtype.itemsize))
        if abs(self.matrix.strides[0]) < abs(self.matrix.strides[1]):
            step = max(step, _STRIDED_ROWS)
        checksum = None if self.surveyed else Checksum(self.code, size, self.cols, self.dtype)
        zero = np.zeros((blocks, size), dtype=bool)
        for start in range(0, size, step):
            span = slice(start, min(start + step, size))
            shape = (blocks, span.stop - start, self.cols)
            plain = np.empty(shape, self.dtype) if into is None else into[:, span]
            plain[:whole] = body[:, span]
            if whole < blocks:
                plain[whole] = 0
                plain[whole, : len(tail[span])] = tail[span]
            self.exponents[:, span], zero[:, span] = normalise(plain)
            if checksum:
                checksum.add(start, plain)
            yield start, plain
        if checksum:
            checksum.finish()
            self.checksum, self.zero_rows, self.surveyed = checksum, np.flatnonzero(zero), True
