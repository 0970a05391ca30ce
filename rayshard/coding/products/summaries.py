"""Means, deviations, norms and the diagonal of a matrix, from one pass over its plain rows.

Parity cannot decode a sum of squares, so no product gives these. Stretches of rows are summarised
apart, and merged by the formulas of Chan, Golub and LeVeque, which subtract no large sums.
"""

from typing import Any, NamedTuple

import numpy as np

from rayshard.coding.checks.fingerprints import Fingerprinter
from rayshard.coding.checks.statistics import double_tiles, row_stretch
from rayshard.coding.partition import Entries
from rayshard.coding.rounding import widest
from rayshard.coding.scaling import column_norms, row_norms


class Statistic(NamedTuple):
    """What is asked of each column (`axis` 0) or row (1): its norm, about its mean if `centred`.

    With no axis, it is each row's entry on the diagonal.
    """

    axis: int | None
    centred: bool = False


class Summary(NamedTuple):
    """A centre for each of some columns or rows, and the norm of its entries less that centre."""

    centres: np.ndarray
    norms: np.ndarray


class Summarizer:
    """The `statistic` of a matrix of `shape`, as its stretches of rows come in any order."""

    def __init__(self, statistic: Statistic, shape: tuple[int, int], dtype: np.dtype) -> None:
        self._statistic = statistic
        self._rows = shape[0]
        lines = shape[statistic.axis == 0]
        self._total = Summary(np.zeros(lines, widest(dtype)), np.zeros(lines))
        # By column, the rows that have counted. A sparse block leaves out columns of zeros.
        self._counts = np.zeros(lines * (statistic.axis == 0))

    def add(self, rows: range, columns: Entries, part: Summary) -> None:
        """Take in the summary of those rows, which have only those columns."""
        if self._statistic.axis == 0:
            self._merge(columns, len(rows), part)
        else:
            for total, values in zip(self._total, part, strict=True):
                total[rows.start : rows.stop : rows.step] = values

    def result(self) -> Summary:
        if self._statistic.axis == 0:
            self._merge(slice(None), self._rows - self._counts, Summary(*np.zeros((2, 1))))
        return self._total

    @np.errstate(over="ignore")
    def _merge(self, columns: Entries, count: Any, part: Summary) -> None:
        centres, norms = self._total
        norms[columns] = np.hypot(norms[columns], part.norms)
        if self._statistic.centred:
            before, gap = self._counts[columns], part.centres - centres[columns]
            share = count / (before + count)
            norms[columns] = np.hypot(norms[columns], abs(gap) * np.sqrt(before * share))
            centres[columns] += gap * share
            self._counts[columns] += count


class SummaryRequest(NamedTuple):
    """A request for the `statistic` of some `rows` of a matrix of `cols`.

    They lie in a plain `block` from its row `first` on, and that keeps those `columns`.
    """

    statistic: Statistic
    rows: range
    cols: int
    columns: Entries
    block: int = 0
    first: int = 0

    @np.errstate(all="ignore")
    def of_block(self, block: Any) -> tuple[Summary, np.ndarray]:
        """The summary, and the rows' fingerprints, by which to tell a damaged block."""
        values = row_stretch(block, slice(self.first, self.first + len(self.rows)))
        axis, centred = self.statistic
        whole = Summarizer(self.statistic, values.shape, values.dtype)
        fingerprinter, fingerprints = Fingerprinter(self.cols), []
        for place, tile in double_tiles(values):
            fingerprints.append(fingerprinter(tile, self.columns))
            if axis is None:
                part = _diagonal(tile, self.rows[place], np.arange(self.cols)[self.columns])
            elif not centred:
                norms = (column_norms, row_norms)[axis](tile)
                part = Summary(np.zeros(len(norms)), norms)
            elif isinstance(tile, np.ndarray):
                part = _dense_moments(tile.T if axis else tile)
            else:
                part = _sparse_moments(tile, axis, self.cols)
            whole.add(range(place.start, place.stop), slice(None), part)
        return whole.result(), np.concatenate(fingerprints)


def _dense_moments(lines: np.ndarray) -> Summary:
    """Of the columns. Measured from the first entry, a constant one comes out as exactly that."""
    offsets = lines - lines[0]
    offsets -= (shift := np.einsum("ij->j", offsets) / len(lines))
    return Summary(lines[0] + shift, column_norms(offsets))


def _sparse_moments(tile: Any, axis: int, cols: int) -> Summary:
    lengths = np.diff(tile.indptr)
    lines = np.repeat(np.arange(len(lengths)), lengths) if axis else tile.indices
    count, length = tile.shape[1 - axis], cols if axis else len(lengths)
    zeros, offsets = length - np.bincount(lines, minlength=count), tile.copy()
    centres = np.zeros(count, tile.dtype)
    # The second turn mends the first one's rounding.
    for _ in range(2):
        centres += (offsets.sum(axis=axis) - zeros * centres) / length
        offsets.data = tile.data - centres[lines]
    norms = (column_norms, row_norms)[axis](offsets)
    return Summary(centres, np.hypot(norms, abs(centres) * np.sqrt(zeros)))


def _diagonal(tile: Any, rows: range, columns: np.ndarray) -> Summary:
    places = np.minimum(np.searchsorted(columns, rows), len(columns) - 1)
    entries, there = np.zeros(len(rows), tile.dtype), columns[places] == rows
    if there.any():
        entries[there] = tile[np.flatnonzero(there), places[there]]
    return Summary(entries, np.zeros(len(rows)))
