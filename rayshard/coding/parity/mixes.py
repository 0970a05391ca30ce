"""A block as a weighted sum of others. That makes the first parity and a lost block alike."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from rayshard.coding.arrays import as_real
from rayshard.coding.blocks import Block

# The exponent of a row of zeros.
ZERO_ROW = np.iinfo(np.int16).min
_TILE_BYTES = 128 << 10


def row_sizes(exponents: np.ndarray) -> np.ndarray:
    """2 to each exponent, and 0 for a row of zeros."""
    return np.ldexp(1.0, exponents)


def row_scales(exponents: np.ndarray) -> np.ndarray:
    """What brings each row to a norm near 1, and 0 for a row of zeros."""
    return np.ldexp((exponents != ZERO_ROW).astype(float), -exponents.astype(np.intc))


class Term(NamedTuple):
    """`weight` times a block, whose rows are first divided by 2 to their `exponents`, if any."""

    block: int
    weight: float
    exponents: np.ndarray | None

    def part(self, rows: slice) -> "Term":
        return self if self.exponents is None else self._replace(exponents=self.exponents[rows])


class Mix(NamedTuple):
    """A block of `shape`: the sum of `terms`, with rows times 2 to their `exponents`, if any."""

    shape: tuple[int, int]
    terms: tuple[Term, ...]
    exponents: np.ndarray | None

    def finish(self, total: np.ndarray, rows: slice) -> None:
        """Turn the sum of all the terms over those rows into the block's rows, in place."""
        if self.exponents is not None:
            parts = as_real(total)
            parts *= row_sizes(self.exponents[rows]).astype(parts.dtype)[:, np.newaxis]


def partial_sum(blocks: Mapping[int, Block], terms: Iterable[Term], rows: slice) -> np.ndarray:
    """Those rows of the sum of `terms`, whose exponents are for those rows alone."""
    parts, factors = [], []
    for block, weight, exponents in terms:
        values = blocks[block].matrix[rows]
        values = as_real(values if isinstance(values, np.ndarray) else values.toarray())
        scales = np.ones(len(values)) if exponents is None else row_scales(exponents)
        parts.append(values)
        factors.append((weight * scales).astype(values.dtype)[:, np.newaxis])
    total = np.empty_like(parts[0])
    height = max(1, _TILE_BYTES // total[0].nbytes)
    scratch = np.empty_like(total[:height])
    for start in range(0, len(total), height):
        tile = slice(start, start + height)
        out = np.multiply(parts[0][tile], factors[0][tile], out=total[tile])
        for values, factor in zip(parts[1:], factors[1:], strict=True):
            out += np.multiply(values[tile], factor[tile], out=scratch[: len(out)])
    return total.view(blocks[block].matrix.dtype)
