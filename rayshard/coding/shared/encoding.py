"""A matrix cut into stretches of rows, which stay as they are, and any parity blocks of them.

Any node can read a plain block by itself. Parity mixes the same row of every plain block, each
scaled to a norm near 1, so that small rows are not lost beside large ones.
"""

import secrets
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from rayshard.coding.encoding import Allocate, Fetch, Product
from rayshard.coding.operation import Operation
from rayshard.coding.parity.code import BlockCode
from rayshard.coding.parity.mixes import Mix, find_mix
from rayshard.coding.shared.checks import Checks
from rayshard.coding.shared.forward import ForwardProduct
from rayshard.coding.shared.geometry import Geometry
from rayshard.coding.shared.notes import Notes, Stretch
from rayshard.coding.shared.sums import AdjointProduct, GramProduct

_PRODUCTS = ForwardProduct, AdjointProduct, GramProduct


class SharedEncoding:
    """Block b is rows `cuts[b : b + 2]`. It is sparse, with `entries[b]` nonzeros, if given those.

    Products need `checks`, which come when every plain block has been noted.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype,
        cuts: Sequence[int],
        entries: Sequence[int] | None = None,
    ) -> None:
        self.dtype = dtype
        self.plain_blocks = len(cuts) - 1
        self.code = BlockCode(self.plain_blocks, self.plain_blocks, dtype)
        self.checks: Checks | None = None
        self._shape = shape
        self._cuts = cuts
        self._entries = entries
        self._seed = secrets.randbits(63)
        self._notes: dict[int, Notes] = {}
        self._geometry: Geometry | None = None

    def block_rows(self, block: int) -> int:
        block = min(block, self.plain_blocks - 1)
        return self._cuts[block + 1] - self._cuts[block]

    def block_bytes(self, block: int) -> int:
        if self._entries is None:
            return self.block_rows(block) * self._shape[1] * self.dtype.itemsize
        return self._entries[block] * (self.dtype.itemsize + 4) + 4 * self.block_rows(block)

    def extend(self, coded_blocks: int) -> None:
        self.code.extend(coded_blocks)

    def stretch(self, block: int) -> Stretch:
        rows = range(self._cuts[block], min(self._cuts[block + 1], self._shape[0]))
        known = (None, self.checks.columns[block]) if self.checks else (self._seed, None)
        return Stretch(block, rows, self.block_rows(block), self._entries is not None, *known)

    def learn(self, block: int, notes: Notes) -> None:
        if self.checks:
            return
        self._notes.setdefault(block, notes)
        if len(self._notes) == self.plain_blocks:
            found = [self._notes[number] for number in range(self.plain_blocks)]
            checks = Checks(self._shape[1], self.dtype, self._cuts, self._seed, found)
            self._geometry = Geometry(self._shape, self.dtype, self._cuts, self.code, checks)
            self.checks, self._notes = checks, {}

    def mix(self, blocks: Sequence[int], available: Collection[int]) -> Mix | None:
        if not self._geometry:
            return None
        shape = self.block_rows(blocks[0]), self._shape[1]
        return find_mix(self.code, blocks, available, shape, self._geometry.exponents)

    def product(self, vectors: np.ndarray, operation: Operation, allocate: Allocate) -> Product:
        assert self._geometry
        return _PRODUCTS[operation](self._geometry, vectors, allocate)

    def restore(self, rows: range, fetch: Fetch) -> Any:
        assert self.checks
        parts = []
        for block in range(self.plain_blocks):
            first = self._cuts[block]
            start, stop = max(rows.start, first), min(rows.stop, self._cuts[block + 1])
            if start < stop:
                parts.append((block, fetch(block, slice(start - first, stop - first))))
        if self._entries is None:
            return np.concatenate([part for _, part in parts])
        from scipy.sparse import csr_array, vstack

        def widened(block: int, kept: Any) -> Any:
            assert self.checks
            columns = np.r_[self.checks.columns[block]][kept.indices]
            return csr_array((kept.data, columns, kept.indptr), (kept.shape[0], self._shape[1]))

        return vstack([widened(block, csr_array(part)) for block, part in parts], "csr")
