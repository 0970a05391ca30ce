"""Encoding and products in one process, with no Ray, for the code's tests and its benchmark."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rayshard.coding.blocks import Block
from rayshard.coding.checked_rows import in_form
from rayshard.coding.dealt.encoding import DealtEncoding, Notes
from rayshard.coding.dealt.kept import KeptBlocks
from rayshard.coding.encoding import MASTER, NOBODY, Basis, Encoding, MissingBlocksError
from rayshard.coding.operation import Operation
from rayshard.coding.parity.mixes import partial_sums
from rayshard.coding.pieces import Piece, as_block
from rayshard.coding.scaling import ScaledVectors
from rayshard.coding.shared.encoding import SharedEncoding
from rayshard.coding.shared.notes import compact, probe, take_notes
from rayshard.runtime.worker.program import Program


def pieces(
    matrix: Any, encoding: DealtEncoding, blocks: Collection[int], room: np.ndarray | None = None
) -> Iterator[dict[int, Piece]]:
    """Each stripe's pieces, as a master makes them."""
    notes = None if encoding.learned else Notes()
    for stripe in encoding.stripes(in_place=room is not None):
        rows = in_form(matrix[stripe.start : stripe.stop], encoding.sparse)
        yield encoding.encode(stripe, rows, blocks, notes, room)
    if notes:
        encoding.learn(notes)


def dealt_blocks(matrix: Any, encoding: DealtEncoding, blocks: Sequence[int]) -> dict[int, Block]:
    kept = KeptBlocks(encoding, blocks)
    for found in pieces(matrix, encoding, blocks, kept.room):
        kept.add(found)
    return kept.finish()


def read_block(matrix: Any, encoding: SharedEncoding, number: int) -> Block:
    """A plain block as a worker reads it. The first time, the encoding learns its notes."""
    stretch, columns = encoding.stretch(number), None
    rows = matrix[stretch.rows.start : stretch.rows.stop]
    if stretch.sparse:
        rows, columns = compact([rows], stretch.columns)
    else:
        rows = np.pad(np.ascontiguousarray(rows), ((0, stretch.height - len(rows)), (0, 0)))
    if stretch.seed is not None:
        encoding.learn(number, take_notes(rows, stretch.seed, columns))
    return as_block(rows)


def mixed_blocks(
    encoding: Encoding, numbers: Sequence[int], blocks: dict[int, Block]
) -> dict[int, Block]:
    """Some blocks as workers mix them from those `blocks`."""
    mix, rows = encoding.mix(numbers, blocks), slice(None)
    assert mix
    mix.finish(totals := partial_sums(blocks, mix.terms, rows), rows)
    return dict(zip(numbers, map(as_block, totals), strict=True))


def shared_blocks(matrix: Any, encoding: SharedEncoding) -> dict[int, Block]:
    plain = {b: read_block(matrix, encoding, b) for b in range(encoding.plain_blocks)}
    checks = encoding.checks
    assert checks
    for number, block in plain.items():
        checks.add_probe(
            number, *probe(block.matrix, checks.column_weights[checks.columns[number]])
        )
    parity = range(encoding.plain_blocks, encoding.code.coded_blocks)
    return plain | (mixed_blocks(encoding, parity, plain) if parity else {})


class Coded:
    """A `matrix` with its `encoding` and `blocks`. It multiplies its own rows as a master does."""

    skips_rows = True

    def __init__(self, matrix: Any, encoding: Encoding, blocks: dict[int, Block]) -> None:
        self.matrix = matrix
        self.encoding = encoding
        self.blocks = blocks

    def multiply(self, rows: range, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        block = as_block(self.matrix[rows.start : rows.stop : rows.step])
        return _computed([block], [], vectors, operation)

    def collect(
        self, vectors: np.ndarray, blocks: Iterable[int], operation: Operation = Operation.FORWARD
    ) -> "Collected":
        collected = Collected(self, vectors.reshape(len(vectors), -1), operation)
        for block in blocks:
            collected.add([block])
        return collected


class Collected:
    """One product. `recomputed` counts the blocks that had to come from the matrix itself."""

    def __init__(self, coded: Coded, vectors: np.ndarray, operation: Operation) -> None:
        self._coded = coded
        self._operation = operation
        self._scaled = ScaledVectors(vectors, coded.encoding.dtype)
        self.product = coded.encoding.product(self._scaled.array, operation, np.empty)
        self._suppliers = [NOBODY] * len(self.product.used)
        self._tasks = self.recomputed = 0

    def result(self, blocks: Sequence[int], basis: Basis | None = None) -> np.ndarray:
        """What the worker with those blocks would send."""
        vectors, starts = self.product.inputs(np.array(blocks), basis)
        return _computed([self._coded.blocks[b] for b in blocks], starts, vectors, self._operation)

    def add(
        self, blocks: Sequence[int], values: np.ndarray | None = None, basis: Basis | None = None
    ) -> None:
        self._tasks += 1
        values = self.result(blocks, basis) if values is None else values
        self._supply(blocks, values, self._tasks, basis)

    def recompute(self, blocks: Iterable[int]) -> None:
        for block, values in self.product.recompute(iter(blocks), self._coded):
            self._supply([block], values, MASTER, None)
            self.recomputed += 1

    def decode(self) -> np.ndarray:
        while True:
            try:
                return self._scaled.restore(self.product.decode(self._suppliers))
            except MissingBlocksError as missing:
                if self._operation.sums:
                    raise
                self.recompute(missing.blocks.tolist())

    def _supply(
        self, blocks: Sequence[int], values: np.ndarray, supplier: int, basis: Basis | None
    ) -> None:
        self.product.add(np.array(blocks), values, supplier, basis)
        for block in blocks:
            self._suppliers[block] = supplier


@np.errstate(all="ignore")
def _computed(
    blocks: list[Block], starts: list[int], vectors: np.ndarray, operation: Operation
) -> np.ndarray:
    program = Program(operation, vectors.shape[1])
    program.add_chunk(blocks, starts)
    program.run(vectors, out := np.empty((program.row_ends[-1], vectors.shape[1]), vectors.dtype))
    return out
