"""One product in the making: block results go in, a verified A x comes out."""

from collections.abc import Iterable

import numpy as np

from rayshard.coding.code import as_real
from rayshard.coding.encoder import Encoder
from rayshard.coding.scaling import normalise


class WrongBlocksError(Exception):
    """Results failed their checksums. They have been left out; others must take their place."""

    def __init__(self, blocks: np.ndarray) -> None:
        super().__init__(f"blocks {blocks.tolist()} are wrong")
        self.blocks = blocks


class Product:
    """The product of an encoded matrix with `vectors` (cols, k).

    Nodes must multiply their blocks by `self.vectors`, which is scaled like the rows.
    """

    def __init__(self, encoder: Encoder, vectors: np.ndarray) -> None:
        self._encoder = encoder
        columns = np.array(vectors.T, np.result_type(vectors, encoder.dtype), order="C")
        self._exponents = normalise(columns)[0]
        self.vectors = np.ascontiguousarray(columns.T, dtype=encoder.dtype)
        shape = (encoder.code.coded_blocks, encoder.block_rows, len(columns))
        self._results = np.empty(shape, np.result_type(encoder.dtype, np.float64))
        self._present = np.zeros(shape[0], dtype=bool)
        self._own = np.zeros(shape[0], dtype=bool)
        self._dtype = columns.dtype
        self.used = np.zeros(shape[0], dtype=bool)

    @property
    def recomputed_blocks(self) -> int:
        return int(self._own.sum())

    def add(self, blocks: np.ndarray, values: np.ndarray) -> None:
        """Take a node's results for `blocks`. Where a block is already in, the first counts."""
        values = values.reshape(len(blocks), *self._results.shape[1:])
        known = self._present[blocks]
        if known.any():
            blocks, values = blocks[~known], values[~known]
        self._results[blocks] = values
        self._present[blocks] = True

    def recompute(self, blocks: Iterable[int]) -> None:
        """Compute plain blocks here, from the matrix itself."""
        for block in blocks:
            self._encoder.multiply_block(block, self.vectors, self._results[block])
            self._present[block] = self._own[block] = True

    def decode(self) -> np.ndarray:
        """The product, shape (rows, k). Sets `used`; may raise WrongBlocksError."""
        # A corrupt result may hold anything, and the checksum is what rejects it.
        with np.errstate(all="ignore"):
            parity = self._recover()
            if not self._encoder.checksum.holds(self._results, self.vectors):
                self._mend()
            plain_blocks = self._encoder.code.plain_blocks
            self.used[:plain_blocks] = (self._present & ~self._own)[:plain_blocks]
            self.used[parity] = True
            return self._unscaled()

    def _recover(self) -> np.ndarray:
        code = self._encoder.code
        extra = 1
        while (parity := code.recover(self._results, self._present)) is None:
            # One equation to spare nearly always cures an ill-conditioned set.
            self.recompute(np.flatnonzero(~self._present[: code.plain_blocks])[:extra])
            extra *= 2
        return parity

    def _mend(self) -> None:
        checksum = self._encoder.checksum
        received = np.flatnonzero(self._present & ~self._own)
        wrong = checksum.wrong_blocks(self._results, self.vectors, received)
        if len(wrong):
            self._present[wrong] = False
            raise WrongBlocksError(wrong)
        # Every node was right, so what remains is rounding that decoding amplified.
        decoded = np.flatnonzero(~self._present[: self._encoder.code.plain_blocks])
        self.recompute(checksum.wrong_blocks(self._results, self.vectors, decoded))

    def _unscaled(self) -> np.ndarray:
        encoder = self._encoder
        values = self._results[: encoder.code.plain_blocks].reshape(-1, len(self._exponents))
        values[encoder.zero_rows] = 0
        exponents = encoder.exponents.reshape(-1, 1) + self._exponents
        parts = as_real(values).reshape(*values.shape, -1)
        np.ldexp(parts, exponents[..., np.newaxis], out=parts)
        return values[: encoder.rows].astype(self._dtype, copy=False)
