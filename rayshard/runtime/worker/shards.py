"""The blocks that a node holds for one master, and filling them piece by piece."""

import threading
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rayshard.coding.blocks import Block, PartialBlock, Piece, Slab, as_one
from rayshard.memory import available_bytes
from rayshard.model.delays import DelaySource
from rayshard.runtime.wire.messages import Task
from rayshard.runtime.worker.program import Program

_MOST_PROGRAMS = 64


@dataclass
class NodeJob:
    """What a node keeps between the rounds of one plan. `delays` is None without injection."""

    compute_share: float = 1.0
    bandwidth_share: float = 1.0
    delays: DelaySource | None = None
    blocks: dict[int, Block] = field(default_factory=dict)
    _programs: dict[tuple[object, ...], Program] = field(default_factory=dict, repr=False)

    def program(self, task: Task) -> Program:
        """For a task on resident blocks. Raises KeyError if one of them is not here."""
        width = task.array.shape[1]
        key = task.blocks, task.starts, task.chunks, task.transposed, width
        if (program := self._programs.get(key)) is None:
            blocks = [self.blocks[block] for block in memoryview(task.blocks).cast("q")]
            starts, size = memoryview(task.starts).cast("q").tolist(), len(blocks) // task.chunks
            program = Program(width, task.transposed)
            for first in range(0, len(blocks), size):
                chunk = slice(first, first + size)
                program.add_chunk(as_one(blocks[chunk]), starts[chunk])
            if len(self._programs) >= _MOST_PROGRAMS:
                self._programs.clear()
            self._programs[key] = program
        return program


class Fill(NamedTuple):
    """One attempt to give nodes blocks of a job. Pieces of an earlier attempt are ignored."""

    job: int
    attempt: int


class _Filling(NamedTuple):
    attempt: int
    blocks: dict[int, PartialBlock]
    slab: Slab


class Shards:
    """`jobs` may be read by the thread that serves tasks. A block appears there only when whole."""

    def __init__(self) -> None:
        self.jobs: dict[int, NodeJob] = {}
        self._filling: dict[int, _Filling] = {}
        self._storing = threading.Lock()

    def held(self) -> dict[int, dict[int, int]]:
        """By job, the bytes of each block."""
        return {
            number: {index: block.nbytes for index, block in job.blocks.items()}
            for number, job in self.jobs.items()
        }

    def begin(
        self, fill: Fill, job: NodeJob, keep: Collection[int], new: Sequence[int], new_bytes: int
    ) -> None:
        """Open a job with only the blocks in `keep`, and room for `new` ones, in that order."""
        if old := self.jobs.get(fill.job):
            job.blocks = {index: block for index, block in old.blocks.items() if index in keep}
        self.jobs[fill.job] = job
        self._filling.pop(fill.job, None)
        del old
        if new_bytes and new_bytes > available_bytes():
            raise MemoryError(f"no room for {new_bytes / 2**30:.1f} GiB of shards")
        self._filling[fill.job] = _Filling(fill.attempt, {}, Slab(new))

    def store(self, fill: Fill, pieces: dict[int, Piece]) -> None:
        filling = self._filling.get(fill.job)
        if not filling or filling.attempt != fill.attempt:
            return
        with self._storing:
            for index, piece in pieces.items():
                if index not in filling.blocks:
                    filling.blocks[index] = PartialBlock(index, piece.shape, filling.slab)
                filling.blocks[index].add(piece)

    def finish(self, fill: Fill) -> dict[int, int]:
        """End the attempt, and return the bytes of each block now held."""
        filling = self._filling.pop(fill.job, None)
        while filling and filling.blocks:
            index, partial = filling.blocks.popitem()
            if block := partial.finish():
                self.jobs[fill.job].blocks[index] = block
        return self.held()[fill.job]

    def fetch(self, job: int, blocks: Sequence[int], rows: slice) -> list[Any]:
        return [self.jobs[job].blocks[index].matrix[rows] for index in blocks]

    def drop(self, job: int) -> None:
        self.jobs.pop(job, None)
        self._filling.pop(job, None)
