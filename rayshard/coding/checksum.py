"""Random checksums of a product: wᵀ (A x) must equal (wᵀ A) x."""

import numpy as np

from rayshard.coding.code import BlockCode, error_bound

_PROBES = 2


def _weights(rng: np.random.Generator, *shape: int) -> np.ndarray:
    # None is near zero, so a wrong entry shows wherever it is.
    return rng.uniform(1, 2, shape) * rng.choice([-1.0, 1.0], shape)


class Checksum:
    """Weighted sums of each plain block's scaled rows, gathered while the matrix is encoded."""

    def __init__(self, code: BlockCode, block_rows: int, cols: int, dtype: np.dtype) -> None:
        rng = np.random.default_rng()
        self._code = code
        self._row_weights = _weights(rng, _PROBES, block_rows)
        self._block_weights = _weights(rng, code.plain_blocks)
        wide = np.result_type(dtype, np.float64)
        self._block_sums = np.zeros((code.plain_blocks, _PROBES, cols), wide)
        self._total = np.zeros((_PROBES, cols), wide)
        rounding = 4 * float(np.finfo(dtype).eps) * block_rows**0.5
        self._tolerance = max(error_bound(dtype) / 2, rounding)

    def add(self, blocks: slice, span: slice, rows: np.ndarray) -> None:
        """Take in the rows `span` of some plain `blocks`: shape (blocks, span, cols)."""
        # One probe at a time, as BLAS would copy the rows to multiply them by two.
        for probe, weights in enumerate(self._row_weights[:, span]):
            self._block_sums[blocks, probe] += weights @ rows

    def finish(self) -> None:
        self._total = np.tensordot(self._block_weights, self._block_sums, axes=1)

    def holds(self, results: np.ndarray, vectors: np.ndarray) -> bool:
        """Check all plain blocks of `results` (blocks, block_rows, k), at O(rows + cols) each."""
        plain = results[: self._code.plain_blocks]
        merged = (self._block_weights @ plain.reshape(len(plain), -1)).reshape(plain.shape[1:])
        gaps = np.abs(self._row_weights @ merged - self._total @ vectors)
        return bool(gaps.max() <= self._tolerance)

    def wrong_blocks(
        self, results: np.ndarray, vectors: np.ndarray, blocks: np.ndarray
    ) -> np.ndarray:
        """Those of `blocks`, plain or parity, that fail their own checksums."""
        plain = self._block_sums @ vectors
        expected = np.concatenate([plain, np.tensordot(self._code.parity, plain, axes=1)])
        gaps = np.abs(self._row_weights @ results[blocks] - expected[blocks])
        return blocks[~(gaps.max(axis=(1, 2)) <= self._tolerance)]
