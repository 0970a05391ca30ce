"""A sparse matrix cut into stretches of rows of equal work. Nothing is mixed, so nothing fills in.

A block keeps only the columns that it uses, and serves the transpose too.
"""

import copy
from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, vstack

from rayshard.coding.blocks import Piece
from rayshard.coding.copies.checks import BlockMap, Entries, block_maps
from rayshard.coding.copies.product import CopyProduct
from rayshard.coding.encoding import Allocate, Fetch
from rayshard.coding.sparse import working_csr

# A row takes SciPy about as long as this many nonzeros.
_ROW_WORK = 4
# Picking entries costs more than a stretch of them, unless it leaves out most.
_MOST_PICKED = 1 / 4

Notes = dict[int, tuple[BlockMap, BlockMap]]


class CopyEncoding:
    """`row_lengths` are the nonzeros of each row. There are no more `blocks` than rows."""

    sparse = True

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype, blocks: int, row_lengths: np.ndarray
    ) -> None:
        self.dtype = dtype
        self._shape = shape
        self._cuts = _even_cuts(row_lengths + _ROW_WORK, blocks)
        self._entries = np.add.reduceat(row_lengths, self._cuts[:-1], dtype=np.int64).tolist()
        self._columns: dict[int, Entries] = {}
        self._maps: tuple[list[BlockMap], ...] = ()

    def block_rows(self, block: int) -> int:
        return self._cuts[block + 1] - self._cuts[block]

    def block_bytes(self, block: int) -> int:
        return self._entries[block] * (self.dtype.itemsize + 4) + 4 * self.block_rows(block)

    def extend(self, coded_blocks: int) -> None:
        """Copies need no new blocks."""

    def stripes(self, blocks: Collection[int] | None = None) -> list[range]:
        wanted = range(len(self._entries)) if blocks is None else sorted(blocks)
        return [range(self._cuts[block], self._cuts[block + 1]) for block in wanted]

    def new_notes(self) -> Notes:
        return {}

    def notes_bytes(self) -> int:
        return 0

    def encode(
        self, stripe: range, rows: Any, blocks: Collection[int], notes: Notes | None
    ) -> dict[int, Piece]:
        block = self._cuts.index(stripe.start)
        columns = self._columns[block] if notes is None else _used_columns(rows)
        whole = isinstance(columns, slice) and columns == slice(0, self._shape[1])
        kept = working_csr(rows if whole else rows[:, columns], self.dtype)
        if notes is not None:
            notes[block] = block_maps(kept, slice(stripe.start, stripe.stop), columns)
        return {block: Piece(kept.shape, 0, 0, kept)} if block in blocks else {}

    def learn(self, notes: Sequence[Notes]) -> None:
        found = {block: maps for note in notes for block, maps in note.items()}
        self._maps = tuple([found[b][side] for b in range(len(found))] for side in (0, 1))
        self._columns = {block: maps[0].reads for block, maps in found.items()}

    def for_encoding(self) -> Self:
        light = copy.copy(self)
        light._maps = ()
        return light

    def product(self, vectors: np.ndarray, transposed: bool, allocate: Allocate) -> CopyProduct:
        out = allocate((self._shape[transposed], vectors.shape[1]), self.dtype)
        return CopyProduct(self._maps[transposed], vectors, transposed, out)

    def restore(self, rows: range, held: Collection[int], fetch: Fetch) -> csr_array | None:
        parts = []
        for block, own in enumerate(self.stripes()):
            start, stop = max(rows.start, own.start), min(rows.stop, own.stop)
            if start >= stop:
                continue
            if block not in held:
                return None
            kept = csr_array(fetch([block], slice(start - own.start, stop - own.start))[0])
            columns = np.r_[self._columns[block]][kept.indices]
            parts.append(
                csr_array((kept.data, columns, kept.indptr), (stop - start, self._shape[1]))
            )
        return vstack(parts, "csr")


def _even_cuts(work: np.ndarray, blocks: int) -> list[int]:
    """Where blocks start and end. After a hub, the rest is shared out afresh."""
    done, cuts = np.cumsum(work, dtype=np.float64), [0]
    for left in range(blocks, 1, -1):
        before = done[cuts[-1] - 1] if cuts[-1] else 0.0
        goal = before + (done[-1] - before) / left
        last = int(np.searchsorted(done, goal))
        nearest = last + int(done[last] - goal <= work[last] / 2)
        cuts.append(min(max(nearest, cuts[-1] + 1), len(work) - left + 1))
    return [*cuts, len(work)]


def _used_columns(rows: csr_array) -> Entries:
    if not rows.nnz:
        return slice(0, 1)
    first, stop = int(rows.indices.min()), int(rows.indices.max()) + 1
    used = np.zeros(stop, bool)
    used[rows.indices] = True
    if np.count_nonzero(used) > _MOST_PICKED * (stop - first):
        return slice(first, stop)
    return np.flatnonzero(used)
