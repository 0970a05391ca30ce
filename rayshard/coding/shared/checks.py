"""Checksums of all three products, each counted as its error bound counts it."""

from collections.abc import Sequence

import numpy as np

from rayshard.coding.norms import column_norms
from rayshard.coding.probes import probe_weights, tolerance
from rayshard.coding.shared.notes import Notes, check_weights, least_norm, row_probes

# Beyond these, Aᴴ A x may leave the range of its type where the two products do not.
_GRAM_RANGE = 1 / 4
_FINER = 200


class Checks:
    """With random weights w of the rows and v of the columns, each over its norm:

    wᵀ (A x) = (Aᵀ w)ᵀ x,  vᵀ (Aᴴ y) = (A v)ᴴ y,  and  vᵀ (Aᴴ A x) = (Aᴴ A v)ᴴ x.

    The first follows from the blocks' `notes`. The others need the norms of whole columns, so each
    block must then be probed with `column_weights`.
    """

    def __init__(
        self, cols: int, dtype: np.dtype, cuts: Sequence[int], seed: int, notes: Sequence[Notes]
    ) -> None:
        wide = np.result_type(dtype, np.float64)
        self.columns = [note.columns for note in notes]
        self.exponents = np.concatenate([note.exponents for note in notes])
        self.probes = row_probes(seed, int(np.diff(cuts).max()))
        # Each block counts with a weight of its own, or two that are swapped would pass.
        self.block_weights = probe_weights(np.random.default_rng(), len(notes))
        weighted = list(zip(self.block_weights, notes, strict=True))
        probes = [weight * self.probes[: len(note.exponents)] for weight, note in weighted]
        self.row_weights = check_weights(np.concatenate(probes), self.exponents, dtype)
        self.block_sums = [note.sums for note in notes]
        self.row_sums = np.zeros(cols, wide)
        for weight, note in weighted:
            self.row_sums[note.columns] += weight * note.sums
        norms = _whole_norms(cols, notes)
        least = least_norm(dtype)
        with np.errstate(over="ignore"):
            self.norm = float(column_norms(norms[:, np.newaxis])[0])
            self.imbalance = _imbalance(norms, notes, least * cuts[-1] ** 0.5)
        self.column_weights = probe_weights(np.random.default_rng(), cols)
        self.column_weights /= np.clip(norms, least, 1 / least)
        self.column_sums = np.zeros(cuts[-1], wide)
        self.gram_sums = np.zeros(cols, wide)
        self.unprobed = set(range(len(notes)))
        self.row_tolerance = tolerance(dtype, len(self.probes))
        self.column_tolerance = tolerance(dtype, cols)
        # Several errors just over the bound may cancel in a sum, but hardly down to its rounding.
        rounding = float(np.finfo(dtype).eps) * len(self.probes) * cols**0.5 / 4
        fine = max(rounding, self.column_tolerance / _FINER) if dtype.char in "dD" else np.inf
        self.fine_row_tolerance = min(fine, self.row_tolerance)
        self.fine_column_tolerance = min(fine, self.column_tolerance)
        limit = float(np.finfo(dtype).max) ** _GRAM_RANGE
        self.gram_fits = 1 / limit < self.norm < limit
        self._cuts = cuts

    def add_probe(self, block: int, once: np.ndarray, twice: np.ndarray) -> None:
        if block in self.unprobed:
            self.unprobed.remove(block)
            self.column_sums[self._cuts[block] : self._cuts[block + 1]] = once.conj()
            self.gram_sums[self.columns[block]] += twice.conj()


def agree(left: np.ndarray, right: np.ndarray, within: float) -> bool:
    """Whether two checksums of each of some vectors agree. A NaN agrees with nothing."""
    return all(abs(gap) <= within for gap in (left - right).tolist())


def _imbalance(norms: np.ndarray, notes: Sequence[Notes], least: float) -> float:
    """The most by which a column is larger in the rows as they are mixed than in the matrix.

    One that is under `least` there may have underflowed.
    """
    scaled = column_norms(np.array([note.scaled_norms for note in notes]))
    used = np.flatnonzero(norms[: len(scaled)])
    return float((np.maximum(scaled[used], least) / norms[used]).max(initial=0))


def _whole_norms(cols: int, notes: Sequence[Notes]) -> np.ndarray:
    """The norms of the matrix's columns, from those of each block's."""
    largest, squares = np.full(cols, np.finfo(np.float64).tiny), np.zeros(cols)
    for note in notes:
        largest[note.columns] = np.maximum(largest[note.columns], note.norms)
    largest = np.minimum(largest, np.finfo(np.float64).max)
    with np.errstate(over="ignore", under="ignore"):
        for note in notes:
            squares[note.columns] += np.square(note.norms / largest[note.columns])
        return largest * np.sqrt(squares)
