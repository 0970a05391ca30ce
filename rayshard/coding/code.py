"""A systematic MDS code over blocks of rows: the generator, and solving for missing blocks."""

import numpy as np
from numpy.typing import DTypeLike

from rayshard.coding.mixing import Mixer

_SEED = 20211
_NOISE_PROBES = 4


def error_bound(dtype: DTypeLike) -> float:
    """The promised bound on max_i |y_i − (A x)_i| / (‖A_i‖ ‖x‖)."""
    return 1e-10 if np.dtype(dtype).char in "dD" else 1e-4


def as_real(array: np.ndarray) -> np.ndarray:
    """A view with real and imaginary parts side by side, so that real BLAS can mix them."""
    return array.view(array.real.dtype)


class BlockCode:
    """`plain_blocks` blocks as they are, then seeded mixes of them, `coded_blocks` in all."""

    def __init__(self, plain_blocks: int, coded_blocks: int, dtype: np.dtype) -> None:
        self.plain_blocks = plain_blocks
        self.coded_blocks = coded_blocks
        limits = np.finfo(dtype)
        rng = np.random.default_rng(_SEED)
        self._noise = rng.standard_normal((plain_blocks, _NOISE_PROBES))
        self.mixer = Mixer(plain_blocks, coded_blocks - plain_blocks, limits.dtype, rng)
        self.parity = self.mixer.weights
        self._headroom = error_bound(dtype) / float(limits.eps)

    def recover(self, results: np.ndarray, present: np.ndarray) -> np.ndarray | None:
        """Fill in the missing plain blocks of `results`, and return the parity blocks used.

        `results` has shape (coded_blocks, ...) in double precision, and `present` marks its valid
        blocks. Returns None if they are too few, or too ill-conditioned for the error bound.
        """
        missing = np.flatnonzero(~present[: self.plain_blocks])
        spare = np.flatnonzero(present[self.plain_blocks :])
        if len(spare) < len(missing):
            return None
        if not len(missing):
            return missing
        values = as_real(results.reshape(self.coded_blocks, -1))
        plain = values[: self.plain_blocks]
        plain[missing] = 0
        for count in sorted({len(missing), min(len(spare), self.plain_blocks)}):
            mixes = self.parity[spare[:count]]
            used = spare[:count] + self.plain_blocks
            mixed = values[used]
            # Rounding in a parity result grows with its size, which scaling keeps below about 4.
            size = np.fmin(np.sqrt(np.mean(mixed**2, axis=0).max()), 4)
            most_gain = self._headroom / max(4, 12 * size)
            solution = self._solve(mixes[:, missing], mixed - mixes @ plain, most_gain)
            if solution is not None:
                plain[missing] = solution
                return used
        return None

    def _solve(self, system: np.ndarray, known: np.ndarray, most_gain: float) -> np.ndarray | None:
        """The least-squares solution, or None if it would amplify rounding errors too much."""
        if system.shape[0] > system.shape[1]:
            basis, system = np.linalg.qr(system)
            known = basis.T @ known
        try:
            if known.shape[1] > 2 * len(system):
                inverse = np.linalg.inv(system)
                solution, gains = inverse @ known, np.linalg.norm(inverse, axis=1)
            else:
                # Solving for unit noise beside the data estimates the same gains for less.
                both = np.linalg.solve(system, np.hstack([self._noise[: len(system)], known]))
                solution = both[:, _NOISE_PROBES:]
                gains = np.linalg.norm(both[:, :_NOISE_PROBES], axis=1) / _NOISE_PROBES**0.5
        except np.linalg.LinAlgError:
            return None
        return solution if gains.max() <= most_gain else None
