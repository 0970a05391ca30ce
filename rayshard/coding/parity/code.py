"""A systematic MDS code over blocks of rows: the generator, and solving for missing blocks."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from rayshard.coding.arrays import as_real, error_bound
from rayshard.coding.parity.mixing import Mixer

_SEED = 20211
_NOISE_PROBES = 4
_TRIES = 32
# Small codes meet the same few patterns again and again, so their inverses are kept.
_MOST_KEPT_PATTERNS, _LARGEST_KEPT_SYSTEM = 256, 32


class _Decoder(NamedTuple):
    """`missing` plain blocks are `weights` times all the blocks up to the last one `used`."""

    missing: np.ndarray
    used: np.ndarray
    absent: np.ndarray
    weights: np.ndarray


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
        self._real = limits.dtype
        self._headroom = error_bound(dtype) / float(limits.eps)
        self._decoders: dict[bytes, _Decoder] = {}

    def extend(self, coded_blocks: int) -> None:
        """Add parity blocks up to `coded_blocks`. Those that exist stay as they are."""
        for block in range(self.coded_blocks, coded_blocks):
            mixer = Mixer(self.plain_blocks, 1, self._real, np.random.default_rng([_SEED, block]))
            self.parity = np.vstack([self.parity, mixer.weights])
            self.coded_blocks += 1

    def condition(self, shards: Sequence[Sequence[int]]) -> None:
        """Choose the weights so that the loss of any one of `shards` amplifies no rounding.

        That loss is solved with the other shards' weights of its plain blocks, which are made
        orthogonal. They stay random, so the code stays MDS.
        """
        plain, rng = self.plain_blocks, np.random.default_rng(_SEED)
        for shard in shards:
            lost = [block for block in shard if block < plain]
            left = [b - plain for b in range(plain, self.coded_blocks) if b not in shard]
            if 0 < len(lost) <= len(left):
                tries = np.linalg.qr(rng.standard_normal((_TRIES, len(left), len(lost)))).Q
                # A weight near zero would make its block hard to recover by itself.
                best = tries[np.abs(tries).min(axis=(1, 2)).argmax()]
                weights = (best * (len(left) / plain) ** 0.5).astype(self._real)
                self.parity[np.ix_(left, lost)] = weights

    def weights(self, block: int, available: Collection[int]) -> dict[int, float] | None:
        """The least weights with which `available` blocks add up to `block`, if they suffice."""
        plain = self.plain_blocks
        wanted = self.parity[block - plain] if block >= plain else np.eye(1, plain, block)[0]
        missing = [number for number in range(plain) if number not in available]
        weights: dict[int, float] = {}
        if wanted[missing].any():
            if not (found := self.stand_ins(missing, available)):
                return None
            spare, inverse = found
            factors = wanted[missing] @ inverse
            weights = dict(zip(spare, factors.tolist(), strict=True))
            wanted = wanted - factors @ self.parity[np.array(spare) - plain]
        known = {n: float(wanted[n]) for n in range(plain) if n in available and wanted[n]}
        return known | weights

    def stand_ins(
        self, missing: list[int], available: Collection[int]
    ) -> tuple[list[int], np.ndarray] | None:
        """The available parity blocks, and the inverse of their weights of `missing` plain ones."""
        spare = sorted(block for block in available if block >= self.plain_blocks)
        if len(spare) < len(missing):
            return None
        mixes = self.parity[np.array(spare) - self.plain_blocks]
        return spare, np.linalg.pinv(mixes[:, missing], rtol=0)

    def recover(self, results: np.ndarray, present: np.ndarray) -> np.ndarray | None:
        """Fill in the missing plain blocks of `results`, and return the parity blocks used.

        `results` has shape (coded_blocks, ...) in double precision, and `present` marks its valid
        blocks. Returns None if they are too few, or too ill-conditioned for the error bound.
        """
        values = as_real(results.reshape(len(results), -1))
        if decoder := self._decoders.get(present.tobytes()):
            values[decoder.absent] = 0
            values[decoder.missing] = decoder.weights @ values[: decoder.weights.shape[1]]
            return decoder.used
        missing = np.flatnonzero(~present[: self.plain_blocks])
        spare = np.flatnonzero(present[self.plain_blocks :])
        if len(spare) < len(missing):
            return None
        if not len(missing):
            return missing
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
                if count == len(missing) <= _LARGEST_KEPT_SYSTEM:
                    self._keep_decoder(present, missing, used)
                return used
        return None

    def _keep_decoder(self, present: np.ndarray, missing: np.ndarray, used: np.ndarray) -> None:
        """Only if it is safe for results of any size."""
        mixes = self.parity[used - self.plain_blocks]
        inverse = np.linalg.inv(mixes[:, missing])
        if np.linalg.norm(inverse, axis=1).max() > self._headroom / 48:
            return
        weights = np.zeros((len(missing), used[-1] + 1))
        weights[:, : self.plain_blocks] = -inverse @ mixes
        weights[:, missing] = 0
        weights[:, used] = inverse
        if len(self._decoders) >= _MOST_KEPT_PATTERNS:
            self._decoders.clear()
        absent = np.flatnonzero(~present[: used[-1]])
        self._decoders[present.tobytes()] = _Decoder(missing, used, absent, weights)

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
