"""The steps that compute a task. Most tasks repeat an earlier one, so a node keeps them."""

from collections.abc import Sequence

import numpy as np

from rayshard.coding.blocks import Block, Step


class Program:
    """Chunk c takes the steps up to `step_ends[c]`, and gives rows `row_ends[c : c + 2]`."""

    def __init__(self, width: int, transposed: bool) -> None:
        self._width = width
        self._transposed = transposed
        self.steps: list[Step] = []
        self.step_ends: list[int] = []
        self.row_ends = [0]
        self.work = 0

    def add_chunk(self, blocks: Sequence[Block], starts: Sequence[int] = ()) -> None:
        """Each block reads the vectors from its row in `starts`, or else from the first."""
        end = self.row_ends[-1]
        for index, block in enumerate(blocks):
            start = starts[index] if starts else 0
            for work, multiply, matrix, reads, writes in block.steps(self._width, self._transposed):
                parts = _moved(reads, start), _moved(writes, end)
                self.steps.append(Step(work, multiply, matrix, *parts))
                self.work += work
            end += block.shape[self._transposed]
        self.step_ends.append(len(self.steps))
        self.row_ends.append(end)

    def run(self, vectors: np.ndarray, out: np.ndarray, steps: slice = slice(None)) -> None:
        for _, multiply, matrix, reads, writes in self.steps[steps]:
            multiply(matrix, vectors[reads], out[writes])


def _moved(rows: slice, by: int) -> slice:
    return slice(rows.start + by, rows.stop + by)
