"""The blocks that a master keeps as it encodes: its own share, and those that it will ship."""

from collections.abc import Sequence

import numpy as np

from rayshard.coding.blocks import Block, DenseBlock
from rayshard.coding.dealt.encoding import DealtEncoding
from rayshard.coding.pieces import PartialBlock, Piece, Slab


class KeptBlocks:
    """The blocks `numbers`. If they are all of a dense matrix's, they are encoded in its `room`."""

    def __init__(self, encoding: DealtEncoding, numbers: Sequence[int]) -> None:
        self.numbers = list(dict.fromkeys(numbers))
        self.room: np.ndarray | None = None
        self._partial: dict[int, PartialBlock] = {}
        if encoding.works_in_place and len(self.numbers) == encoding.code.coded_blocks:
            self.room = np.empty((len(self.numbers), *encoding.block_shape), encoding.dtype)
        else:
            slab = Slab(self.numbers)
            self._partial = {b: PartialBlock(b, encoding.block_shape, slab) for b in self.numbers}

    def add(self, pieces: dict[int, Piece]) -> None:
        for block, partial in self._partial.items():
            partial.add(pieces[block])

    def finish(self) -> dict[int, Block]:
        if self.room is not None:
            return {block: DenseBlock(self.room[block]) for block in self.numbers}
        blocks = {}
        while self._partial:
            block, partial = self._partial.popitem()
            whole = partial.finish()
            assert whole
            blocks[block] = whole
        return blocks
