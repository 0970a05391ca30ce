"""Encoding a matrix in pieces, so that neither it nor its code has to be in memory at once."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from rayshard.coding.checksum import Checksum
from rayshard.coding.code import BlockCode, as_real
from rayshard.coding.scaling import normalise

_PIECE_BYTES_RANGE = 2 << 20, 16 << 20
_TILE_BYTES = 4 << 20
# Rows of a transposed matrix are strided: read a few cache lines' worth of them together.
_STRIDED_ROWS = 16
# The largest piece has this many tiles.
_MOST_THREADS = 4


class Encoder:
    """The coded form of `matrix` (rows, cols), which is read but never copied whole or changed.

    The first full pass, by `pieces` or `encode`, also gathers the row scales and checksums that
    decoding needs. The `threads` work on tiles that fit in cache, so BLAS should have just one.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        dtype: np.dtype,
        block_rows: int,
        coded_blocks: int,
        threads: int = 1,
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
        self._threads = ThreadPoolExecutor(min(threads, _MOST_THREADS), "rayshard-encoder")

    @property
    def coded_bytes(self) -> int:
        return self.code.coded_blocks * self.block_rows * self.cols * self.dtype.itemsize

    @property
    def _piece_bytes(self) -> int:
        """Large pieces are quicker, but they must add little to the memory of the shards."""
        return int(np.clip(self.coded_bytes // 10, *_PIECE_BYTES_RANGE))

    def encode(self) -> np.ndarray:
        """The whole coded matrix, shape (coded_blocks, block_rows, cols)."""
        coded = np.empty((self.code.coded_blocks, self.block_rows, self.cols), self.dtype)
        for _ in self._scaled(self.code.plain_blocks * _TILE_BYTES, whole=coded):
            pass
        self._mix(coded)
        return coded

    def pieces(self, piece_bytes: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """Yield `start` and rows `start`... of every coded block: (coded_blocks, n, cols).

        Each piece overwrites the last, since fresh memory is slow to touch.
        """
        for start, coded in self._scaled(piece_bytes or self._piece_bytes):
            self._mix(coded)
            yield start, coded

    def survey(self) -> None:
        """Gather what decoding needs without encoding, for shards that are already in place."""
        if not self.surveyed:
            for _ in self._scaled(self._piece_bytes):
                pass

    def multiply_block(self, block: int, vectors: np.ndarray, out: np.ndarray) -> None:
        """Compute one plain block's result (block_rows, k) straight from the matrix."""
        first = block * self.block_rows
        count = min(self.block_rows, self.rows - first)
        step = max(1, _TILE_BYTES // (self.cols * self.dtype.itemsize))
        out[count:] = 0
        for start in range(0, count, step):
            stop = min(start + step, count)
            rows = np.array(self.matrix[first + start : first + stop], self.dtype, order="C")
            normalise(rows)
            out[start:stop] = rows @ vectors

    def _mix(self, coded: np.ndarray) -> None:
        flat = as_real(coded.reshape(len(coded), -1))
        plain, parity = np.split(flat, [self.code.plain_blocks])
        mix = self.code.mixer.mix
        width = max(64, _TILE_BYTES // (len(plain) * flat.itemsize))
        self._by_tile(lambda tile: mix(plain[:, tile], parity[:, tile]), flat.shape[1], width)

    def _by_tile(self, work: Callable[[slice], None], length: int, size: int) -> None:
        tiles = [slice(start, min(start + size, length)) for start in range(0, length, size)]
        list(self._threads.map(work, tiles))

    def _scaled(
        self, piece_bytes: int, whole: np.ndarray | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield pieces whose plain blocks hold the same stretch of their scaled rows."""
        blocks, size = self.code.plain_blocks, self.block_rows
        row_bytes = self.cols * self.dtype.itemsize
        step = min(size, max(1, piece_bytes // (blocks * row_bytes)))
        if abs(self.matrix.strides[0]) < abs(self.matrix.strides[1]):
            step = min(size, max(step, _STRIDED_ROWS))
        tile_blocks = max(1, _TILE_BYTES // (step * row_bytes))
        checksum = None if self.surveyed else Checksum(self.code, size, self.cols, self.dtype)
        zero = np.zeros((blocks, size), dtype=bool)
        shape = self.code.coded_blocks, step, self.cols
        buffer = np.empty(shape, self.dtype) if whole is None else whole

        def scale(piece: np.ndarray, span: slice, group: slice) -> None:
            # A tile stays in cache from its scaling to its checksum.
            rows = self._gather(group, span, spare=piece[group])
            self.exponents[group, span], zero[group, span] = normalise(rows, piece[group])
            if checksum:
                checksum.add(group, span, piece[group])

        for start in range(0, size, step):
            span = slice(start, min(start + step, size))
            piece = buffer[:, : span.stop - start] if whole is None else buffer[:, span]
            self._by_tile(partial(scale, piece, span), blocks, tile_blocks)
            yield start, piece
        if checksum:
            checksum.finish()
            self.checksum, self.zero_rows, self.surveyed = checksum, np.flatnonzero(zero), True

    def _gather(self, group: slice, span: slice, spare: np.ndarray) -> np.ndarray:
        """Rows `span` of the blocks in `group`: a view if that will do, or a copy in `spare`."""
        size = self.block_rows
        rows = self.matrix[group.start * size : group.stop * size]
        whole = len(rows) // size
        body = rows[: whole * size].reshape(whole, size, self.cols)[:, span]
        if whole == len(spare) and rows.dtype == self.dtype and rows.flags.c_contiguous:
            return body
        spare[:whole] = body
        if whole < len(spare):
            tail = rows[whole * size :][span]
            spare[whole, : len(tail)] = tail
            spare[whole, len(tail) :] = 0
        return spare
