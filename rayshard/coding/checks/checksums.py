"""Checksums of all three products, each counted as its error bound counts it.

With random weights w of the rows and v of the columns, each over its norm:

    wᵀ (A x) = (Aᵀ w)ᵀ x,   vᵀ (Aᴴ y) = (A v)ᴴ y,   vᵀ (Aᴴ A x) = (Aᴴ A v)ᴴ x.

A long result has one such sum for each group of its entries, lest their rounding hide a wrong one.
"""

from dataclasses import dataclass

import numpy as np

from rayshard.coding import rounding
from rayshard.coding.checks.groups import Groups
from rayshard.coding.checks.statistics import Probe, Statistics
from rayshard.coding.operation import Operation
from rayshard.coding.partition import Entries
from rayshard.coding.scaling import ZERO_ROW, column_norms, exponents_of

_DOUBLE = np.dtype(np.float64)
# Weights of rows and columns with norms beyond 2 to this, or its inverse, would not be finite.
_LARGEST_EXPONENT = 1000
# Beyond this power of its type's range, Aᴴ A x may leave it where the two products do not.
_GRAM_RANGE = 1 / 4
# Aᴴ A x has a whole row of sums for each group of columns, which must stay a small part of A.
_MOST_GRAM_GROUPS, _GRAM_ROWS_PER_GROUP = 64, 16
# A failed checksum is forgotten after so many that held.
_PASSES_PER_ALARM, _MOST_ALARMS = 16, 6


@dataclass
class Checksum:
    """The check of one kind of product: by groups, `weights` × result must be `sums` × vectors.

    The product is computed in `dtype`, on vectors that are multiplied by 2 to the `shift`. Each
    of its entries is a sum of `terms`. A checksum that keeps failing on honest results is skipped
    for ever more products, which are `audits_due`.
    """

    weights: np.ndarray
    sums: np.ndarray
    groups: Groups
    terms: int
    dtype: np.dtype
    shift: int
    threshold: float
    # What thresholds are multiplied by: A's norm, for Aᴴ A x.
    scale: float = 1.0
    audits_due: int = 0
    _alarms: float = 0.0

    def holds(
        self, result: np.ndarray, vectors: np.ndarray, within: float, sums: np.ndarray | None = None
    ) -> bool:
        """Whether it agrees `within` that, times each vector's norm. A NaN agrees with nothing."""
        sums = self.sums[:, : len(vectors)] if sums is None else sums
        found = self.groups.sums(self.weights, result)
        if len(found) > len(sums):
            found = found.reshape(-1, len(sums), found.shape[1]).sum(axis=0)
        gaps, within = np.abs(found - sums @ vectors), within * self.scale
        # The norms are 1 or more, and take a pass to find.
        if gaps.max() <= within:
            return True
        norms = column_norms(vectors) * 2.0**-self.shift
        return bool((gaps <= within * np.clip(norms, 1, 2)).all())

    def count(self, held: bool) -> None:
        if held:
            self._alarms = max(0.0, self._alarms - 1 / _PASSES_PER_ALARM)
        else:
            self.audits_due = 4 ** round(self._alarms) - 1
            self._alarms = min(self._alarms + 1, _MOST_ALARMS)


class Checksums:
    """The checksums of a matrix in `dtype`, from the `whole` of its statistics.

    If those go by column, the blocks must then be probed. A `mixed` sparse matrix has parity.
    `imbalance` is the most by which a column is larger in the scaled rows than in the matrix.
    """

    def __init__(self, whole: Statistics, dtype: np.dtype, mixed: bool) -> None:
        self.of: dict[Operation, Checksum] = {}
        self.imbalance = self.row_size = 0.0
        self.column_norms = whole.norms[0].copy() if len(whole.norms) else None
        self._dtype, self._sparse = dtype, not whole.groups.size
        rows, cols = len(whole.rows), whole.sums.shape[1]
        # The terms of an entry of A x, and of Aᴴ y.
        terms = cols, rows
        if self._sparse and not mixed:
            terms = whole.longest_row, whole.longest_column or rows
        self.of[Operation.FORWARD] = self._checksum(*whole.scales, whole.sums, whole.groups, *terms)
        if len(whole.norms):
            self._add_columns(whole.norms, rows, terms)

    def probe(self, columns: Entries) -> Probe:
        adjoint = self.of[Operation.ADJOINT]
        groups = Groups(None) if self._sparse else adjoint.groups
        return Probe(adjoint.weights[columns], groups, Operation.GRAM in self.of)

    def add_probe(
        self, rows: slice, columns: Entries, once: np.ndarray, twice: np.ndarray | None
    ) -> None:
        self.of[Operation.ADJOINT].sums[:, rows] = once
        if twice is not None:
            self.of[Operation.GRAM].sums[:, columns] += twice

    @np.errstate(over="ignore")
    def _add_columns(self, lines: np.ndarray, rows: int, terms: tuple[int, int]) -> None:
        norms, cols, limits = lines[0], lines.shape[1], np.finfo(self._dtype)
        groups = Groups(None if self._sparse else rounding.group_size(self._dtype, cols))
        count, kind = len(groups.of(range(cols))), rounding.widest(self._dtype)
        exponents = exponents_of(norms)
        weights = rounding.random_weights(np.random.default_rng(), cols)
        weights /= np.clip(np.ldexp(norms, -exponents), 1, 2)
        sums = np.zeros((count, rows), kind)
        adjoint = self._checksum(exponents, weights, sums, groups, *terms[::-1])
        self.of[Operation.ADJOINT] = adjoint
        norm = float(column_norms(norms[:, np.newaxis])[0])
        if not self._sparse and (used := norms > 0).any():
            # A column that is this small among the scaled rows may have underflowed there.
            least = float(limits.tiny) * rows**0.5
            self.imbalance = float((np.maximum(lines[1][used], least) / norms[used]).max())
            self.row_size = norm / rows**0.5
        forward, limit = self.of[Operation.FORWARD], float(limits.max) ** _GRAM_RANGE
        most_groups = np.clip(rows // _GRAM_ROWS_PER_GROUP, 1, _MOST_GRAM_GROUPS)
        if 1 / limit < norm < limit and not adjoint.shift and count <= most_groups:
            self.of[Operation.GRAM] = Checksum(
                adjoint.weights,
                np.zeros((count, cols), kind),
                adjoint.groups,
                forward.terms + adjoint.terms,
                np.result_type(forward.dtype, adjoint.dtype),
                0,
                max(forward.threshold, adjoint.threshold),
                norm,
            )

    def _checksum(
        self,
        exponents: np.ndarray,
        weights: np.ndarray,
        sums: np.ndarray,
        groups: Groups,
        terms: int,
        overlap: int,
    ) -> Checksum:
        """For rows or columns of norms near 2 to those `exponents`."""
        dtype, used = self._dtype, exponents[exponents != ZERO_ROW]
        if groups.size:
            terms = min(terms, rounding.panel_terms(dtype))
        elif rounding.sparse_needs_double(dtype, terms, overlap):
            dtype = rounding.widest(dtype)
        shift = rounding.range_shift(dtype, int(used.min(initial=0)), int(used.max(initial=0)))
        powers = np.clip(-exponents - shift, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        sums *= 2.0**-shift
        threshold = rounding.checksum_threshold(
            self._dtype, min(groups.size or len(weights), len(weights)), terms
        )
        # The check's own sum goes in panels, even if they all end up in one group.
        groups = groups._replace(size=groups.size or rounding.panel_terms(_DOUBLE))
        return Checksum(np.ldexp(weights, powers), sums, groups, terms, dtype, shift, threshold)
