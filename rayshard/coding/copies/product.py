"""One product from copied blocks. Each result is checked as it comes, and put in its place."""

from collections.abc import Iterator, Sequence

import numpy as np

from rayshard.coding.copies.checks import BlockMap
from rayshard.coding.encoding import Multiplier, WrongBlocksError


class CopyProduct:
    """The results of the transpose overlap, and are added up in `out`."""

    def __init__(
        self, maps: list[BlockMap], vectors: np.ndarray, transposed: bool, out: np.ndarray
    ) -> None:
        self._maps = maps
        self._vectors = vectors
        self._transposed = transposed
        self._out = out
        self._blank = transposed
        self._taken: set[int] = set()
        self._wrong: list[int] = []
        self.used = np.zeros(len(maps), bool)

    def inputs(self, blocks: np.ndarray) -> tuple[np.ndarray, list[int]]:
        reads = [self._maps[block].reads for block in blocks.tolist()]
        lengths = [len(self._maps[block].sums) for block in blocks.tolist()]
        stretches = [entries for entries in reads if isinstance(entries, slice)]
        if len(stretches) == len(reads):
            first, stop = min(s.start for s in stretches), max(s.stop for s in stretches)
            if stop - first <= 2 * sum(lengths):
                return self._vectors[first:stop], [s.start - first for s in stretches]
        picked = np.concatenate([self._vectors[entries] for entries in reads])
        return picked, np.cumsum([0, *lengths[:-1]]).tolist()

    def add(self, blocks: np.ndarray, values: np.ndarray, own: bool = False) -> None:
        start = 0
        for block in blocks.tolist():
            block_map = self._maps[block]
            result = values[start : start + len(block_map.weights)]
            start += len(result)
            if block in self._taken:
                continue
            self._taken.add(block)
            # A corrupt result may hold anything, and the checksum is what rejects it.
            with np.errstate(all="ignore"):
                if own or block_map.holds(self._vectors, result):
                    self._place(block_map, result)
                    self.used[block] = not own
                else:
                    self._wrong.append(block)

    def recompute(
        self, blocks: Sequence[int], matrix: Multiplier
    ) -> Iterator[tuple[int, np.ndarray]]:
        for block in blocks:
            reads, writes = self._maps[block][:2]
            rows = reads if self._transposed else writes
            assert isinstance(rows, slice)
            vectors = self._vectors[rows] if self._transposed else self._vectors
            found = matrix.multiply(range(rows.start, rows.stop), vectors, self._transposed)
            yield block, found[writes] if self._transposed else found

    def decode(self) -> np.ndarray:
        if self._wrong:
            wrong, self._wrong = self._wrong, []
            self._taken.difference_update(wrong)
            raise WrongBlocksError(np.array(wrong))
        return self._out

    def _place(self, block_map: BlockMap, result: np.ndarray) -> None:
        if self._blank:
            # Not at the start, where it would hold up the tasks.
            self._out[:], self._blank = 0, False
        if self._transposed:
            self._out[block_map.writes] += result
        else:
            self._out[block_map.writes] = result
