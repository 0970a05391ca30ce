"""The blocks that a node holds for one master."""

import threading
from dataclasses import dataclass, field

from rayshard.coding.blocks import Block
from rayshard.coding.operation import Operation
from rayshard.coding.pieces import merged
from rayshard.errors import InputError, RunError
from rayshard.memory import available_bytes
from rayshard.runtime.wire.messages import Task
from rayshard.runtime.worker.fill.filling import Filling, Origins
from rayshard.runtime.worker.fill.orders import Fill, Order, Outcome, Terms
from rayshard.runtime.worker.program import Program

_MOST_PROGRAMS = 64


@dataclass
class NodeJob:
    """What a node keeps between the rounds of one job."""

    terms: Terms = field(default_factory=Terms)
    blocks: dict[int, Block] = field(default_factory=dict)
    _programs: dict[tuple[object, ...], Program] = field(default_factory=dict, repr=False)

    def program(self, task: Task, step_work: int) -> Program:
        """For a task on resident blocks. Raises KeyError if one of them is not here."""
        width = task.array.shape[1]
        key = task.blocks, task.starts, task.chunks, task.operation, width
        if (program := self._programs.get(key)) is None:
            blocks = [self.blocks[block] for block in memoryview(task.blocks).cast("q")]
            starts, size = memoryview(task.starts).cast("q").tolist(), len(blocks) // task.chunks
            program = Program(Operation(task.operation), width, step_work)
            for first in range(0, len(blocks), size):
                chunk = slice(first, first + size)
                program.add_chunk(blocks[chunk] if starts else merged(blocks[chunk]), starts[chunk])
            if task.chunks > 1 and not starts and program.work <= step_work:
                program.in_one_go(merged(blocks))
            if len(self._programs) >= _MOST_PROGRAMS:
                self._programs.clear()
            self._programs[key] = program
        return program


class Shards:
    """One master's `jobs`, which the task loop reads. A block appears there only when whole."""

    def __init__(self) -> None:
        self.jobs: dict[int, NodeJob] = {}
        self._fillings: dict[int, Filling] = {}
        # An order may be read long after the master has given up on it, and sent another.
        self._latest: dict[int, float] = {}
        self._changing = threading.Lock()

    def held(self) -> dict[int, dict[int, int]]:
        """By job, the bytes of each block."""
        return {
            number: {index: block.nbytes for index, block in job.blocks.items()}
            for number, job in self.jobs.copy().items()
        }

    def begin(self, order: Order, origins: Origins) -> None:
        """Drop the blocks that `order` does not keep, and start to get its new ones."""
        number = order.fill.job
        with self._changing:
            if order.fill.attempt <= self._latest.get(number, -1):
                raise RunError("A later order has taken the place of this one.")
            self._latest[number] = order.fill.attempt
            self._abandon(number)
            old = self.jobs.get(number, NodeJob()).blocks
            self.jobs[number] = NodeJob(order.terms, {b: old[b] for b in order.keep if b in old})
            del old
            if order.new_bytes and order.new_bytes > (free := available_bytes()):
                raise InputError(
                    f"It has no room for {order.new_bytes / 2**30:.2g} GiB of shards, with "
                    f"{free / 2**30:.2g} GiB free. Add machines, or free memory on that one."
                )
            self._fillings[number] = Filling(order, origins, self.jobs[number].blocks)

    def filling(self, fill: Fill) -> Filling:
        filling = self._fillings.get(fill.job)
        if not filling or filling.fill != fill:
            raise RunError("A later order has taken the place of this one.")
        return filling

    def finish(self, fill: Fill) -> Outcome:
        """End the attempt, and take on the blocks that it has made whole."""
        with self._changing:
            blocks, outcome = self.filling(fill).end()
            del self._fillings[fill.job]
            self.jobs[fill.job].blocks |= blocks
            return outcome._replace(held=self.held()[fill.job])

    def drop(self, job: int) -> None:
        with self._changing:
            self._latest[job] = float("inf")
            self._abandon(job)
            self.jobs.pop(job, None)

    def start_afresh(self) -> None:
        """Forget every order, as their master has gone."""
        with self._changing:
            self._latest.clear()
            for job in list(self._fillings):
                self._abandon(job)

    def _abandon(self, job: int) -> None:
        if filling := self._fillings.pop(job, None):
            filling.abandon()
