"""Blocks as weighted sums of others. That makes the first parity and a lost block alike."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from rayshard.coding.arrays import as_real
from rayshard.coding.blocks import Block
from rayshard.coding.parity.code import BlockCode

# The exponent of a row of zeros.
ZERO_ROW = np.iinfo(np.int16).min
_TILE_BYTES, _LEAST_TILE_ENTRIES = 768 << 10, 4096


def row_sizes(exponents: np.ndarray) -> np.ndarray:
    """2 to each exponent, and 0 for a row of zeros."""
    return np.ldexp(1.0, exponents)


def row_scales(exponents: np.ndarray) -> np.ndarray:
    """What brings each row to a norm near 1, and 0 for a row of zeros."""
    return np.ldexp((exponents != ZERO_ROW).astype(float), -exponents.astype(np.intc))


class Term(NamedTuple):
    """A block's part in some sums, with one of the `weights` for each.

    Its rows are first divided by 2 to their `exponents`, if any.
    """

    block: int
    weights: np.ndarray
    exponents: np.ndarray | None

    def part(self, rows: slice) -> "Term":
        return self if self.exponents is None else self._replace(exponents=self.exponents[rows])


class Mix(NamedTuple):
    """Some `blocks` of one `shape`, which are made together so that their `terms` are read once.

    Each is a sum of the terms, with rows times 2 to its `exponents`, if it has any.
    """

    blocks: tuple[int, ...]
    shape: tuple[int, int]
    terms: tuple[Term, ...]
    exponents: tuple[np.ndarray | None, ...]

    def finish(self, totals: np.ndarray, rows: slice) -> None:
        """Turn the sums of all the terms over those rows into the blocks' rows, in place."""
        for total, exponents in zip(as_real(totals), self.exponents, strict=True):
            if exponents is not None:
                total *= row_sizes(exponents[rows]).astype(total.dtype)[:, np.newaxis]


def find_mix(
    code: BlockCode,
    blocks: Sequence[int],
    available: Collection[int],
    shape: tuple[int, int],
    exponents: Callable[[int], np.ndarray | None],
) -> Mix | None:
    """How to make `blocks` from those `available`, or None if they do not suffice."""
    table: dict[int, np.ndarray] = {}
    for place, block in enumerate(blocks):
        if not (weights := code.weights(block, available)):
            return None
        for number, weight in weights.items():
            table.setdefault(number, np.zeros(len(blocks)))[place] = weight
    terms = tuple(Term(number, column, exponents(number)) for number, column in table.items())
    return Mix(tuple(blocks), shape, terms, tuple(map(exponents, blocks)))


def partial_sums(blocks: Mapping[int, Block], terms: Sequence[Term], rows: slice) -> np.ndarray:
    """Those rows of the sums of `terms`, shape (sums, rows, cols).

    The terms' exponents are for those rows alone.
    """
    matrices = [blocks[term.block].matrix[rows] for term in terms]
    parts = [as_real(m if isinstance(m, np.ndarray) else m.toarray()) for m in matrices]
    real, (count, cols) = parts[0].dtype, parts[0].shape
    weights = np.array([term.weights for term in terms], real).T
    scales = np.ones((len(terms), count, 1), real)
    for scale, term in zip(scales, terms, strict=True):
        if term.exponents is not None:
            scale[:, 0] = row_scales(term.exponents)
    totals = np.empty((len(weights), count * cols), real)
    # A tile of every term stays in cache between scaling and mixing. It may be part of one row.
    entries = max(_LEAST_TILE_ENTRIES, _TILE_BYTES // (len(terms) * real.itemsize))
    height, width = min(count, max(1, entries // cols)), min(cols, entries)
    scratch = np.empty((len(terms), height * width), real)
    for row, col in product(range(0, count, height), range(0, cols, width)):
        start, span = row * cols + col, slice(row, row + height)
        for part, scale, room in zip(parts, scales, scratch, strict=True):
            tile = part[span, col : col + width]
            np.multiply(tile, scale[span], out=room[: tile.size].reshape(tile.shape))
        np.matmul(weights, scratch[:, : tile.size], out=totals[:, start : start + tile.size])
    return totals.reshape(len(weights), count, cols).view(matrices[0].dtype)
