"""Where each block lies in the vectors, with what all the products of one encoding share."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rayshard.coding.parity.code import BlockCode
from rayshard.coding.parity.mixes import row_scales, row_sizes
from rayshard.coding.shared.checks import Checks
from rayshard.coding.shared.notes import Entries

_MOST_KEPT_LAYOUTS = 1024


class ColumnLayout(NamedTuple):
    """A task's own short vector: those `parts` of a row, one after another.

    Its blocks' columns begin at `starts` in it, or all at 0 if there are none.
    """

    parts: list[Entries]
    starts: list[int]

    def gather(self, vectors: np.ndarray) -> np.ndarray:
        if len(self.parts) == 1:
            return vectors[self.parts[0]]
        return np.concatenate([vectors[part] for part in self.parts])

    def scatter(self, values: np.ndarray, out: np.ndarray) -> None:
        """Add a task's `values` to whole vectors."""
        start = 0
        for part in self.parts:
            out[part] += values[start : (start := start + _length(part))]


class Geometry:
    """The blocks of a matrix of `shape`: plain ones between its `cuts`, then `code`'s parity."""

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype,
        cuts: Sequence[int],
        code: BlockCode,
        checks: Checks,
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self.cuts = cuts
        self.code = code
        self.checks = checks
        self.plain_blocks = len(cuts) - 1
        self._layouts: dict[bytes, ColumnLayout] = {}

    def rows(self, block: int) -> slice:
        return slice(self.cuts[block], self.cuts[block + 1])

    def matrix_rows(self, block: int) -> range:
        """A plain block's rows, less the zeros that fill it up."""
        return range(self.cuts[block], min(self.cuts[block + 1], self.shape[0]))

    def exponents(self, block: int) -> np.ndarray | None:
        """Those of a plain block's rows. Parity is held as it is mixed."""
        return self.checks.exponents[self.rows(block)] if block < self.plain_blocks else None

    @cached_property
    def scales(self) -> np.ndarray:
        """What takes each row to the size at which it is mixed, shape (K, block rows, 1)."""
        return row_scales(self.checks.exponents).reshape(self.plain_blocks, -1, 1)

    @cached_property
    def sizes(self) -> np.ndarray:
        """What takes it back."""
        return row_sizes(self.checks.exponents).reshape(self.plain_blocks, -1, 1)

    def layout(self, blocks: np.ndarray) -> ColumnLayout:
        """The shortest of a stretch of columns that serves all `blocks`, and each one's own."""
        if (layout := self._layouts.get(key := blocks.tobytes())) is None:
            if len(self._layouts) >= _MOST_KEPT_LAYOUTS:
                self._layouts.clear()
            # Only dense blocks have parity, and they all use every column.
            parts = [self.checks.columns[min(b, self.plain_blocks - 1)] for b in blocks.tolist()]
            layout = self._layouts[key] = _layout(parts)
        return layout


def _layout(parts: list[Entries]) -> ColumnLayout:
    lengths = list(map(_length, parts))
    stretches = [part for part in parts if isinstance(part, slice)]
    if len(stretches) == len(parts):
        first, stop = min(s.start for s in stretches), max(s.stop for s in stretches)
        if stop - first <= sum(lengths):
            starts = [stretch.start - first for stretch in stretches]
            return ColumnLayout([slice(first, stop)], starts if any(starts) else [])
    return ColumnLayout(parts, np.cumsum([0, *lengths[:-1]]).tolist())


def _length(entries: Entries) -> int:
    return entries.stop - entries.start if isinstance(entries, slice) else len(entries)
