"""Which rows of a matrix form each plain block."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

# Entries of a vector: a stretch, or a sorted list.
Entries = slice | np.ndarray

# A row takes SciPy about as long as this many nonzeros.
_ROW_WORK = 4


class Partition:
    """The plain blocks of so many `rows`. Block b is `places[b]` of them.

    Rows of zeros at the end make them `padded_rows`, so that blocks that are mixed can be equally
    high.
    """

    def __init__(self, rows: int, places: list[slice], padded_rows: int) -> None:
        self.rows = rows
        self.places = places
        self.padded_rows = padded_rows
        self.heights = [len(range(padded_rows)[place]) for place in places]

    @classmethod
    def contiguous(cls, rows: int, cuts: Sequence[int]) -> "Partition":
        """Stretches between `cuts`, so that any node can read a block by itself."""
        return cls(rows, [slice(*ends, 1) for ends in pairwise(cuts)], cuts[-1])

    @classmethod
    def interleaved(cls, rows: int, block_rows: int) -> "Partition":
        """Row i in block i mod K, so that any stretch of rows can be encoded by itself."""
        blocks = -(-rows // block_rows)
        padded = blocks * block_rows
        return cls(rows, [slice(block, padded, blocks) for block in range(blocks)], padded)

    def height(self, block: int) -> int:
        """The rows of a plain block, or of a parity block."""
        return self.heights[block if block < len(self.heights) else 0]

    def stretch(self, blocks: list[int]) -> slice | None:
        """The rows of these blocks, if they are plain and lie one after another."""
        first, last, places = blocks[0], blocks[-1], self.places
        if last < len(places) and places[0].step == 1 and blocks == list(range(first, last + 1)):
            return slice(places[first].start, places[last].stop)
        return None

    def matrix_rows(self, block: int) -> range:
        """A plain block's rows, less the zeros that fill it up."""
        return range(self.rows)[self.places[block]]

    def overlap(self, block: int, rows: range) -> slice:
        """Where a stretch of the matrix's `rows` lies in a plain block."""
        own = self.matrix_rows(block)
        before = (
            len(range(own.start, min(end, own.stop), own.step)) for end in (rows.start, rows.stop)
        )
        return slice(*before)

    def stacked(self, array: np.ndarray) -> np.ndarray:
        """A view, of shape (blocks, block rows, ...), of an array that goes by padded rows."""
        if self.places[0].step == 1:
            return array.reshape(len(self.places), -1, *array.shape[1:])
        return array.reshape(-1, len(self.places), *array.shape[1:]).swapaxes(0, 1)


def count_of(entries: Entries) -> int:
    return entries.stop - entries.start if isinstance(entries, slice) else len(entries)


def equal_work(row_lengths: np.ndarray, blocks: int) -> list[int]:
    """Cuts of sparse rows with so many nonzeros. After a hub, the rest is shared out afresh."""
    work = row_lengths + _ROW_WORK
    done, cuts = np.cumsum(work, dtype=np.float64), [0]
    for left in range(blocks, 1, -1):
        before = done[cuts[-1] - 1] if cuts[-1] else 0.0
        goal = before + (done[-1] - before) / left
        last = int(np.searchsorted(done, goal))
        nearest = last + int(done[last] - goal <= work[last] / 2)
        cuts.append(min(max(nearest, cuts[-1] + 1), len(work) - left + 1))
    return [*cuts, len(work)]


def equal_rows(rows: int, block_rows: int) -> list[int]:
    """Cuts of dense rows. The last block ends past the matrix, and is filled up with zeros."""
    return list(range(0, rows + block_rows, block_rows))
