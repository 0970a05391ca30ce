"""Random checksums of a product: wᵀ (A x) must equal (wᵀ A) x."""

import numpy as np

from rayshard.coding.parity.code import BlockCode
from rayshard.coding.probes import probe_weights, tolerance

PROBES = 2


def row_weights(seed: int, block_rows: int) -> np.ndarray:
    return probe_weights(np.random.default_rng(seed), PROBES, block_rows)


class Checksum:
    """`block_sums` (plain blocks, probes, cols) are each block's rows, added up by `weights`."""

    def __init__(
        self, code: BlockCode, weights: np.ndarray, block_sums: np.ndarray, dtype: np.dtype
    ) -> None:
        self._code = code
        self._row_weights = weights
        self._block_weights = probe_weights(np.random.default_rng(), code.plain_blocks)
        self._block_sums = block_sums
        self._total = np.tensordot(self._block_weights, block_sums, axes=1)
        self._tolerance = tolerance(dtype, weights.shape[1])

    def holds(self, results: np.ndarray, vectors: np.ndarray) -> bool:
        """Check all plain blocks of `results` (blocks, block_rows, k), at O(rows + cols) each."""
        plain = results[: self._code.plain_blocks]
        merged = (self._block_weights @ plain.reshape(len(plain), -1)).reshape(plain.shape[1:])
        gaps = np.abs(self._row_weights @ merged - self._total @ vectors)
        return bool(gaps.max() <= self._tolerance)

    def block_holds(self, block: int, values: np.ndarray, vectors: np.ndarray) -> bool:
        """Check one plain block's result, shape (block_rows, k)."""
        gaps = np.abs(self._row_weights @ values - self._block_sums[block] @ vectors)
        return bool(gaps.max() <= self._tolerance)

    def wrong_blocks(
        self, results: np.ndarray, vectors: np.ndarray, blocks: np.ndarray
    ) -> np.ndarray:
        """Those of `blocks`, plain or parity, that fail their own checksums."""
        plain = self._block_sums @ vectors
        expected = np.concatenate([plain, np.tensordot(self._code.parity, plain, axes=1)])
        gaps = np.abs(self._row_weights @ results[blocks] - expected[blocks])
        return blocks[~(gaps.max(axis=(1, 2)) <= self._tolerance)]
