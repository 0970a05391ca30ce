"""One task on a node: blocks are multiplied in slices, and chunks leave when they are due."""

import math
import time

import numpy as np

from rayshard.coding.blocks import STEP_PRODUCTS, unpacked
from rayshard.coding.encoding import Allocate
from rayshard.runtime.wire.messages import WARM_UP, Result, Task
from rayshard.runtime.worker.injection import Injection, inject
from rayshard.runtime.worker.program import Program
from rayshard.runtime.worker.shards import NodeJob


def result_at_once(
    task: Task, job: NodeJob, seen: int, started: float, allocate: Allocate
) -> Result | None:
    """The whole result of a task that is one slice of work and one message. Most tasks are."""
    if task.shipped or job.delays or not (task.hold_s or task.chunks == 1):
        return None
    program, vectors = job.program(task), task.array
    if program.work > STEP_PRODUCTS:
        return None
    out = allocate((program.row_ends[-1], vectors.shape[1]), vectors.dtype)
    program.run(vectors, out)
    ready_s, chunks = time.monotonic() - started, task.chunks
    address = task.connection, seen, task.epoch, task.slot
    return Result(*address, 0, chunks, 0.0, ready_s / chunks, ready_s, out)


class RunningTask:
    """Times count from `started`, the moment the node got the task.

    Raises KeyError if the node lacks one of the blocks.
    """

    def __init__(self, task: Task, job: NodeJob, started: float, allocate: Allocate) -> None:
        self._task = task
        self.started = started
        self.compute_share = job.compute_share
        self._arriving: list[np.ndarray] = []
        width = task.array.shape[1]
        self._program = Program(width, False) if task.shipped else job.program(task)
        self._link_s = [] if task.shipped else [0.0] * task.chunks
        self._compute_s = [0.0] * task.chunks
        self._steps_done = self._computed = self._sent = 0
        self._held_until = started + task.hold_s
        self._injected = Injection(*[[0.0] * task.chunks] * 3)
        if job.delays is not None and task.round_index != WARM_UP:
            shape = task.chunks, task.chunk_rows, task.shipped
            shares = job.compute_share, job.bandwidth_share
            self._injected = inject(job.delays, task.round_index, *shape, *shares)
        rows = task.chunks * task.chunk_rows if task.shipped else self._program.row_ends[-1]
        self._out = allocate((rows, width), task.array.dtype)

    @property
    def finished(self) -> bool:
        return self._sent == self._task.chunks

    @property
    def has_work(self) -> bool:
        return self._steps_done < len(self._program.steps)

    @property
    def next_due(self) -> float:
        """When the next result may leave, on the node's clock."""
        if self._sent == self._computed:
            return math.inf
        due_s, held_until = self._injected.due_s, self._held_until
        if self._computed == self._task.chunks:
            held_until = min(held_until, self.started + due_s[-1])
        return max(self.started + due_s[self._sent], held_until)

    def add_rows(self, rows: np.ndarray, now: float) -> None:
        """A chunk can be computed once all its rows are in."""
        self._arriving.append(rows)
        if blocks := unpacked(self._arriving, self._task.chunk_rows, self._out.dtype):
            self._arriving = []
            self._program.add_chunk(blocks)
            self._link_s.append(now - self.started)

    def compute_slice(self) -> range:
        """Work for about a millisecond, and return the chunks worked on."""
        program, begin, first = self._program, self._steps_done, self._computed
        end, last, work = begin, first, 0
        for step in program.steps[begin:]:
            if end > begin and work + step.work > STEP_PRODUCTS:
                break
            end, last, work = end + 1, self._computed, work + step.work
            if end == program.step_ends[last]:
                self._computed += 1
                if not self._task.hold_s:
                    break
        program.run(self._task.array, self._out, slice(begin, end))
        self._steps_done = end
        return range(first, last + 1)

    def charge(self, chunks: range, seconds: float) -> None:
        for chunk in chunks:
            self._compute_s[chunk] += seconds / len(chunks)

    def take_result(self, seen: int, now: float) -> Result:
        """The next chunk, which the caller has found to be due, and any that it was held for."""
        task, injected, first = self._task, self._injected, self._sent
        last = first
        while task.hold_s and last + 1 < self._computed:
            if self.started + injected.due_s[last + 1] > now:
                break
            last += 1
        self._sent, self._held_until = last + 1, now + task.hold_s
        return Result(
            task.connection,
            seen,
            task.epoch,
            task.slot,
            first,
            last + 1 - first,
            max(self._link_s[last], injected.link_s[last]),
            max(self._compute_s[last], injected.compute_s[last]),
            now - self.started,
            self._out[self._program.row_ends[first] : self._program.row_ends[last + 1]],
        )
