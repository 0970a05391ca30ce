"""What a master must know of rows that it may never see. Whoever reads them gathers it."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rayshard.coding.arrays import as_real
from rayshard.coding.checks.fingerprints import Fingerprinter, Fingerprints
from rayshard.coding.checks.groups import Groups
from rayshard.coding.partition import Entries, count_of
from rayshard.coding.rounding import random_weights, widest
from rayshard.coding.scaling import ZERO_ROW, column_norms, exponents_of, row_norms, shifted

# `map`, or the same on several threads.
Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# A tile stays in cache. It leaves a few sums as long as a row, so it must have many rows.
_TILE_ENTRIES, _LEAST_TILE_ROWS, _LEAST_LANE_ROWS = 1 << 18, 64, 8
_TILES_TO_A_BAND = 2
# Among rows within 2 to this of a norm of 1, no square that counts in such a sum underflows.
_MODERATE_EXPONENT, _LEAST_SQUARES = 200, 1e-150
_RNG = np.random.default_rng()


class RowScales(NamedTuple):
    """The scales of some rows: each norm's exponent, and the scaled row's weight in a checksum."""

    exponents: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, norms: np.ndarray) -> "RowScales":
        exponents = exponents_of(norms)
        # Over its row's norm, an entry of a result counts as the error bound counts it.
        scaled = np.where(norms > 0, np.clip(np.ldexp(norms, -exponents), 1, 2), 1)
        return cls(exponents, random_weights(_RNG, len(norms)) / scaled)


@dataclass
class Statistics:
    """The statistics of a stretch of a matrix's `rows`, in those `columns`.

    Rows are scaled to norms near 1. Each of the `groups` has a checksum. Sparse rows' have no size.
    """

    rows: range
    columns: Entries
    groups: Groups
    scales: RowScales
    fingerprints: np.ndarray
    # For each group, its scaled rows added up by their weights.
    sums: np.ndarray
    # The columns' norms, if they are wanted. Dense rows add a second line, for the scaled rows.
    norms: np.ndarray
    # For sparse rows, the most nonzeros in a row, and a bound on those in a column.
    longest_row: int = 0
    longest_column: int = 0

    @classmethod
    def blank(
        cls, rows: range, columns: Entries, groups: Groups, dtype: np.dtype, by_column: bool
    ) -> "Statistics":
        """Those of rows of zeros."""
        count, cols, kind = len(rows), count_of(columns), widest(dtype)
        sums, norms = (
            np.zeros((len(groups.of(rows)), cols), kind),
            np.zeros((by_column * (1 + bool(groups.size)), cols)),
        )
        scales = RowScales(exponents_of(np.zeros(count)), np.ones(count))
        return cls(rows, columns, groups, scales, np.zeros(count, kind), sums, norms)

    @property
    def known(self) -> Fingerprints:
        return Fingerprints(self.fingerprints, self.scales.exponents)

    @np.errstate(over="ignore")
    def add(self, part: "Statistics", columns: Entries) -> None:
        """Take in those of some of its rows, which lie in those of its `columns`."""
        rows = slice(part.rows.start - self.rows.start, part.rows.stop - self.rows.start)
        first = self.groups.of(part.rows).start - self.groups.of(self.rows).start
        self.scales.exponents[rows], self.scales.weights[rows] = part.scales
        self.fingerprints[rows] += part.fingerprints
        self.sums[first : first + len(part.sums), columns] += part.sums
        for norms, more in zip(self.norms, part.norms, strict=True):
            norms[columns] = column_norms(np.array([norms[columns], more]))
        self.longest_row = max(self.longest_row, part.longest_row)
        self.longest_column += part.longest_column

    def gather(
        self,
        values: Any,
        fingerprinter: Fingerprinter,
        each: Each = map,
        scales: RowScales | None = None,
    ) -> None:
        """Take in its finite rows, dense or CSR. Parts of rows need the `scales` of the whole."""
        adding = threading.Lock()

        @np.errstate(all="ignore")
        def take(band: tuple[slice, Any]) -> None:
            for place, tile in double_tiles(band[1], self.groups.lanes):
                rows = range(len(self.rows))[band[0]][place]
                given = scales and RowScales(*(s[rows.start : rows.stop] for s in scales))
                part = self._of_tile(self.rows[rows.start : rows.stop], tile, fingerprinter, given)
                with adding:
                    self.add(part, slice(None))

        list(each(take, _bands(values, _TILES_TO_A_BAND, self.groups.lanes)))
        if not isinstance(values, np.ndarray):
            self.longest_row = int(np.diff(values.indptr).max())
            if values.dtype != self.sums.dtype:
                self.longest_column = int(np.bincount(values.indices).max(initial=0))

    def _of_tile(
        self, rows: range, tile: Any, fingerprinter: Fingerprinter, scales: RowScales | None
    ) -> "Statistics":
        scales = scales or RowScales.of(row_norms(tile))
        scaled, left = tile, -scales.exponents
        factors = shifted(np.ones((len(rows), 1)), left)[:, 0]
        # Where it is safe, sums are scaled in place of the many entries.
        safe = abs(left[left != -ZERO_ROW]).max(initial=0) <= _MODERATE_EXPONENT
        norms = _both_norms(tile, factors) if safe and len(self.norms) > 1 else None
        if norms is None:
            if len(self.norms) > 1 or not safe:
                scaled, factors = shifted(tile, left), np.ones(len(rows))
            norms = np.array([column_norms(form) for form in (tile, scaled)[: len(self.norms)]])
        sums = self.groups.sums(scales.weights * factors, scaled, rows.start)
        fingerprints = fingerprinter(scaled, self.columns) * factors
        return Statistics(rows, self.columns, self.groups, scales, fingerprints, sums, norms)


def _both_norms(tile: np.ndarray, factors: np.ndarray) -> np.ndarray | None:
    """The columns' norms, and those with each row times its factor. None if squares underflow."""
    squares = np.square(as_real(np.ascontiguousarray(tile)))
    sums = np.array([weights @ squares for weights in (np.ones(len(tile)), factors**2)])
    sums = sums.reshape(2, tile.shape[1], -1).sum(axis=2)
    tiny = sums.min(axis=0) < _LEAST_SQUARES
    return None if tiny.any() and tile[:, tiny].any() else np.sqrt(sums)


class Probe(NamedTuple):
    """A request for a block's part in the checksums of Aᴴ y, and of Aᴴ A x if it has a `gram`.

    They need the norms of whole columns, so they come after every block's statistics.
    """

    weights: np.ndarray
    groups: Groups
    gram: bool

    @np.errstate(all="ignore")
    def of(self, rows: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """(B V)ᴴ and (Bᴴ B V)ᴴ for the rows B. Each column of V has the weights of one group."""
        once, twice = [], None
        for _, tile in double_tiles(rows):
            once.append(self.groups.sums(self.weights, tile.T).conj())
            if self.gram:
                twice = once[-1] @ tile + (0 if twice is None else twice)
        return np.concatenate(once, axis=1), twice


def _bands(rows: Any, tiles: int, lanes: int) -> list[tuple[slice, Any]]:
    """Views of stretches of `rows`, each of so many tiles, with their places."""
    count, cols = rows.shape
    entries = tiles * max(_TILE_ENTRIES, _LEAST_TILE_ROWS * cols)
    # The size of CSR rows is their nonzeros.
    height = (
        max(min(lanes, _LEAST_LANE_ROWS), count * entries // max(1, rows.size) // lanes) * lanes
    )
    places = [slice(start, min(start + height, count)) for start in range(0, count, height)]
    return [(place, row_stretch(rows, place)) for place in places]


def row_stretch(rows: Any, place: slice) -> Any:
    """A view of some dense or CSR rows."""
    if isinstance(rows, np.ndarray):
        return rows[place]
    # SciPy takes long to import, and a dense matrix never needs it.
    from rayshard.coding.sparse import row_view

    return row_view(rows, place.start, place.stop)


def double_tiles(rows: Any, lanes: int = 1) -> Iterator[tuple[slice, Any]]:
    """Stretches that stay in cache, in double precision."""
    for place, tile in _bands(rows, 1, lanes):
        yield place, tile.astype(widest(tile.dtype), copy=False)
