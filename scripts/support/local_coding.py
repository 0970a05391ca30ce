"""Encoding and products in one process, with no Ray, for the code's tests and its benchmark."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rayshard.coding.blocks import Block, PartialBlock, Piece, Slab
from rayshard.coding.checked_rows import in_form
from rayshard.coding.encoding import Encoding, MissingBlocksError
from rayshard.coding.scaling import ScaledVectors
from rayshard.runtime.master.supply.in_memory import MemorySupply
from rayshard.runtime.worker.program import Program


def pieces(
    matrix: Any, encoding: Encoding, blocks: Iterable[int], learn: bool = True
) -> Iterator[tuple[int, Piece]]:
    notes, wanted = encoding.new_notes() if learn else None, set(blocks)
    for stripe in encoding.stripes():
        rows = in_form(matrix[stripe.start : stripe.stop], encoding.sparse)
        yield from encoding.encode(stripe, rows, wanted, notes).items()
    if learn:
        encoding.learn([notes])


def joined(parts: Iterable[tuple[int, Piece]], numbers: Iterable[int]) -> dict[int, Block]:
    slab = Slab(numbers)
    partial: dict[int, PartialBlock] = {}
    for block, piece in parts:
        partial.setdefault(block, PartialBlock(block, piece.shape, slab)).add(piece)
    return {block: whole for block, part in partial.items() if (whole := part.finish())}


class Coded:
    """`matrix` with its first `count` blocks. With `flips`, a block also serves the transpose."""

    def __init__(self, matrix: Any, encoding: Encoding, count: int, flips: bool = False) -> None:
        self.encoding = encoding
        self.flips = flips
        self.supply = MemorySupply(matrix, encoding.dtype, lambda rows: None)
        self.blocks = joined(pieces(matrix, encoding, range(count)), range(count))

    def collect(
        self, vectors: np.ndarray, blocks: Iterable[int], transposed: bool = False
    ) -> "Collected":
        collected = Collected(self, vectors.reshape(len(vectors), -1), transposed)
        for block in blocks:
            collected.add(block)
        return collected


class Collected:
    """One product. `recomputed` counts the blocks that had to come from the matrix itself."""

    def __init__(self, coded: Coded, vectors: np.ndarray, transposed: bool) -> None:
        self._coded = coded
        self._flipped = transposed and coded.flips
        self._scaled = ScaledVectors(vectors, coded.encoding.dtype)
        self.product = coded.encoding.product(self._scaled.array, transposed, np.empty)
        self.recomputed = 0

    def result(self, block: int) -> np.ndarray:
        """What the block's worker would send."""
        held, (vectors, starts) = self._coded.blocks[block], self.product.inputs(np.array([block]))
        out = np.empty((held.shape[self._flipped], vectors.shape[1]), vectors.dtype)
        program = Program(vectors.shape[1], self._flipped)
        program.add_chunk([held], starts)
        program.run(vectors, out)
        return out

    def add(self, block: int, values: np.ndarray | None = None) -> None:
        self.product.add(np.array([block]), self.result(block) if values is None else values)

    def recompute(self, blocks: list[int]) -> None:
        for block, values in self.product.recompute(blocks, self._coded.supply):
            self.product.add(np.array([block]), values, own=True)
            self.recomputed += 1

    def decode(self) -> np.ndarray:
        while True:
            try:
                return self._scaled.restore(self.product.decode())
            except MissingBlocksError as missing:
                self.recompute(missing.blocks.tolist())
