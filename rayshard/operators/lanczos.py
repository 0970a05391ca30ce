"""The largest eigenpairs of a positive semidefinite operator, in few products of many vectors.

This is block Lanczos with thick restarts, in the form that extends the basis by the Ritz vectors'
residuals. It differs from ARPACK's `eigsh` in asking for a block at a time, since a trip to the
workers costs little more for sixteen vectors than for one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_EXTRA_VECTORS = 6
# A space of up to so many blocks is taken in one step, which is cheaper than a search through it.
_BLOCKS_AT_ONCE = 8
_BASIS_BLOCKS = 12
_BASIS_BYTES = 256 << 20
# A residual within this many times a product's rounding shrinks no further.
_ROUNDINGS = 4
# A singular value within this many roundings of the largest counts as zero.
_NEGLIGIBLE = 100


@dataclass
class Lanczos:
    """A search for eigenvectors, which counts its products and stops at `max_products`."""

    multiply: Callable[[np.ndarray], np.ndarray]
    size: int
    dtype: np.dtype  # The precision of `multiply`. The basis is always in double.
    tol: float  # The largest residual ‖G v − λ v‖, as a fraction of λ
    max_products: int
    rng: np.random.Generator
    on_step: Callable[[int], None]  # Told how many vectors have converged
    products: int = 0

    def largest(self, count: int) -> tuple[np.ndarray, int]:
        """`count` orthonormal columns, largest eigenvalue first, and how many have converged."""
        eps = float(np.finfo(self.dtype).eps)
        found = np.empty((self.size, 0), np.promote_types(self.dtype, np.float64))
        zero = 0.0
        while True:
            values, vectors, residuals = self._beside(found, count - found.shape[1], zero)
            zero = zero or (_NEGLIGIBLE * eps) ** 2 * values[0]
            met = self._met(values, residuals, zero)
            leading = int(np.cumprod(met).sum())
            if met.all() or not leading or self.products >= self.max_products:
                return np.hstack([found, vectors]), found.shape[1] + leading
            # The rest are lost in the rounding of far larger ones, so search again beside those.
            found = np.hstack([found, vectors[:, :leading]])

    def _beside(
        self, found: np.ndarray, count: int, zero: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The largest Ritz values orthogonal to `found`, their vectors and their residuals."""
        room = self.size - found.shape[1]
        width = count + _EXTRA_VECTORS
        width = room if room <= _BLOCKS_AT_ONCE * width else width
        affordable = _BASIS_BYTES // (2 * self.size * found.itemsize)
        capacity = min(room, max(4 * width, min(_BASIS_BLOCKS * width, affordable)))
        basis, images = np.empty((2, capacity, self.size), found.dtype).transpose(0, 2, 1)
        projected = np.zeros((capacity, capacity), found.dtype)
        used, block = 0, self.rng.standard_normal((self.size, width))
        while True:
            block = self._orthonormal(block[:, : room - used], found, basis[:, :used])
            new = slice(used, used := used + block.shape[1])
            basis[:, new] = block
            images[:, new] = _without(self.multiply(block.astype(self.dtype)), found)
            self.products += 1
            projected[:used, new] = basis[:, :used].conj().T @ images[:, new]
            values, mixes = np.linalg.eigh(projected[:used, :used], UPLO="U")
            values, mixes = values[::-1], mixes[:, ::-1]
            vectors = basis[:, :used] @ mixes[:, :width]
            block = images[:, :used] @ mixes[:, :width] - vectors * values[:width]
            residuals = np.linalg.norm(block[:, :count], axis=0)

            met = self._met(values[:count], residuals, zero)
            self.on_step(found.shape[1] + int(met.sum()))
            # G is Hermitian, so what the newest block's own corner lacks of that is rounding.
            corner = projected[new, new]
            noise = np.sqrt(self.size) * np.abs(corner - corner.conj().T).mean()
            noise += np.finfo(self.dtype).eps * values[0]
            settled = met | (residuals <= _ROUNDINGS * noise)
            if settled.all() or used == room or self.products >= self.max_products:
                return values[:count], vectors[:, :count], residuals
            if min(used + width, room) > capacity:
                kept = mixes[:, : capacity // 2]
                for columns in basis, images:
                    columns[:, : kept.shape[1]] = columns[:, :used] @ kept
                used = kept.shape[1]
                projected[:used, :used] = np.diag(values[:used])

    def _met(self, values: np.ndarray, residuals: np.ndarray, zero: float) -> np.ndarray:
        return (residuals <= self.tol * values) | (values + residuals <= zero)

    def _orthonormal(self, block: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Orthonormal columns that extend `others` by `block`, at random where it adds nothing."""
        # A trace of noise gives a direction to a column that is zero or depends on the others.
        lengths = np.linalg.norm(block, axis=0)
        block = block / np.where(lengths > 0, lengths, 1)
        block = block + 1e-14 / np.sqrt(self.size) * self.rng.standard_normal(block.shape)
        for _ in range(2):
            for columns in others:
                block = _without(block, columns)
            block = np.linalg.qr(block)[0]
        return block


def _without(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`block` less its parts along the orthonormal `columns`."""
    return block - columns @ (columns.conj().T @ block) if columns.size else block
