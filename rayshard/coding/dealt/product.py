"""One product in the making: block results go in, a verified A x comes out."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from rayshard.coding.arrays import as_real
from rayshard.coding.checked_rows import changed
from rayshard.coding.dealt.checksum import Checksum
from rayshard.coding.encoding import (
    MASTER,
    Allocate,
    Basis,
    MissingBlocksError,
    Multiplier,
    WrongBlocksError,
)
from rayshard.coding.operation import Operation
from rayshard.coding.parity.code import BlockCode
from rayshard.coding.scaling import is_moderate, shift_rows

# Scaling while transposing saves a pass, but is slow when rows are short.
_LEAST_FUSED_WIDTH = 16


class Decoding:
    """What all products of one encoding share. They must take turns, as they share a buffer."""

    def __init__(
        self,
        code: BlockCode,
        checksum: Checksum,
        exponents: np.ndarray,
        zero: np.ndarray,
        rows: int,
        transposed: bool,
    ) -> None:
        self.code = code
        self.checksum = checksum
        self.exponents = exponents
        self.rows = rows
        self.transposed = transposed
        self._zero = np.nonzero(zero)
        self._factors: np.ndarray | None = None
        if is_moderate(exponents, np.dtype(np.float64)):
            self._factors = np.ldexp(1.0, np.where(zero, 0, exponents)) * ~zero
            self._factors = self._factors[..., np.newaxis]
        self._buffer = np.empty(0)

    def buffer(self, shape: tuple[int, int, int], dtype: np.dtype) -> np.ndarray:
        # Fresh memory is slow to touch.
        if self._buffer.shape != shape:
            self._buffer = np.empty(shape, dtype)
        return self._buffer

    def unscale(self, plain: np.ndarray, out: np.ndarray) -> None:
        """Put the plain blocks' results, which it may change, in `out` (block_rows, K, k)."""
        if self._factors is None:
            plain[self._zero] = 0
            shift_rows(plain, self.exponents, plain)
        else:
            parts = as_real(plain)
            if parts.shape[2] >= _LEAST_FUSED_WIDTH:
                np.multiply(parts, self._factors, out=as_real(out).swapaxes(0, 1))
                return
            parts *= self._factors
        out[:] = plain.swapaxes(0, 1)


class DealtProduct:
    """A x, for a matrix whose rows were dealt to its blocks in turn."""

    def __init__(self, decoding: Decoding, vectors: np.ndarray, allocate: Allocate) -> None:
        self._decoding = decoding
        self._code = decoding.code
        self._vectors = vectors
        self._allocate = allocate
        shape = self._code.coded_blocks, decoding.exponents.shape[1], vectors.shape[1]
        self._results = decoding.buffer(shape, np.result_type(vectors, np.float64))
        self._present = np.zeros(shape[0], dtype=bool)
        self._own: list[int] = []
        self._whole: np.ndarray | None = None
        self._extra = 1
        self.used = self._present

    def inputs(self, blocks: np.ndarray, basis: Basis | None) -> tuple[np.ndarray, list[int]]:
        return self._vectors, []

    def basis(self, available: Collection[int]) -> None:
        """Any K blocks decode, so none need be chosen beforehand."""

    def add(
        self, blocks: np.ndarray, values: np.ndarray, supplier: int, basis: Basis | None
    ) -> None:
        values = values.reshape(len(blocks), *self._results.shape[1:])
        known = self._present[blocks]
        if True in known.tolist():
            blocks, values = blocks[~known], values[~known]
        self._results[blocks] = values
        self._present[blocks] = True
        if supplier == MASTER:
            self._own += blocks.tolist()

    def recompute(
        self, blocks: Iterator[int], matrix: Multiplier
    ) -> Iterator[tuple[int, np.ndarray]]:
        decoding, plain = self._decoding, self._code.plain_blocks
        for block in blocks:
            if matrix.skips_rows and not decoding.transposed:
                rows = range(block, decoding.rows, plain)
                found = matrix.multiply(rows, self._vectors, Operation.FORWARD)
            else:
                if self._whole is None:
                    self._whole = self._whole_product(matrix)
                found = self._whole[block::plain]
            values = np.zeros(self._results.shape[1:], self._results.dtype)
            values[: len(found)] = found
            shift_rows(values, -decoding.exponents[block], values)
            if not decoding.checksum.block_holds(block, values, self._vectors):
                raise changed(range(len(self._vectors) if decoding.transposed else decoding.rows))
            yield block, values

    def decode(self, suppliers: Sequence[int]) -> np.ndarray:
        plain = self._code.plain_blocks
        # A corrupt result may hold anything, and the checksum is what rejects it.
        with np.errstate(all="ignore"):
            parity = self._code.recover(self._results, self._present)
            if parity is None:
                # One equation to spare nearly always cures an ill-conditioned set.
                extra, self._extra = self._extra, 2 * self._extra
                raise MissingBlocksError(np.flatnonzero(~self._present[:plain])[:extra])
            if not self._decoding.checksum.holds(self._results, self._vectors):
                self._find_fault()
            _, block_rows, width = self._results.shape
            out = self._allocate((block_rows, plain, width), self._results.dtype)
            self._decoding.unscale(self._results[:plain], out)
        self.used = self._received()
        self.used[plain:] = False
        self.used[parity] = True
        return out.reshape(-1, width)[: self._decoding.rows]

    def _whole_product(self, matrix: Multiplier) -> np.ndarray:
        if not self._decoding.transposed:
            return matrix.multiply(range(self._decoding.rows), self._vectors, Operation.FORWARD)
        rows = range(len(self._vectors))
        return matrix.multiply(rows, self._vectors.conj(), Operation.ADJOINT).conj()

    def _received(self) -> np.ndarray:
        received = self._present.copy()
        if self._own:
            received[self._own] = False
        return received

    def _find_fault(self) -> None:
        wrong_blocks = self._decoding.checksum.wrong_blocks
        wrong = wrong_blocks(self._results, self._vectors, np.flatnonzero(self._received()))
        if len(wrong):
            self._present[wrong] = False
            raise WrongBlocksError(wrong)
        # Every node was right, so what remains is rounding that decoding amplified.
        decoded = np.flatnonzero(~self._present[: self._code.plain_blocks])
        if len(rough := wrong_blocks(self._results, self._vectors, decoded)):
            raise MissingBlocksError(rough)
