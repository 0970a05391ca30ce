"""One task on a node: blocks are multiplied in slices, and chunks leave when they are due."""

import math
from collections import deque

import numpy as np

from rayshard.coding.blocks import STEP_PRODUCTS, Block, Step, unpacked
from rayshard.coding.encoding import Allocate
from rayshard.runtime.wire.messages import WARM_UP, Result, Task
from rayshard.runtime.worker.injection import Injection, inject
from rayshard.runtime.worker.shards import NodeJob


class RunningTask:
    """Times count from `started`, the moment the node got the task.

    Raises KeyError if the node lacks one of the blocks.
    """

    def __init__(self, task: Task, job: NodeJob, started: float, allocate: Allocate) -> None:
        self._task = task
        self.started = started
        self.compute_share = job.compute_share
        self._arriving: list[np.ndarray] = []
        # None marks the end of a chunk.
        self._steps: deque[Step | None] = deque()
        self._chunk_ends = [0]
        self._link_s: list[float] = []
        self._compute_s = [0.0] * task.chunks
        self._computed = self._sent = 0
        self._held_until = started + task.hold_s
        self._injected = Injection(*[[0.0] * task.chunks] * 3)
        if job.delays is not None and task.round_index != WARM_UP:
            shape = task.chunks, task.chunk_rows, task.shipped
            shares = job.compute_share, job.bandwidth_share
            self._injected = inject(job.delays, task.round_index, *shape, *shares)
        blocks = [] if task.shipped else [job.blocks[b] for b in memoryview(task.blocks).cast("q")]
        rows = sum([block.shape[task.transposed] for block in blocks])
        shape_out = rows or task.chunks * task.chunk_rows, task.array.shape[1]
        self._out = allocate(shape_out, task.array.dtype)
        starts, size = memoryview(task.starts).cast("q").tolist(), len(blocks) // task.chunks
        for first in range(0, len(blocks), size or 1):
            self._queue(blocks[first : first + size], starts[first : first + size], 0.0)

    @property
    def finished(self) -> bool:
        return self._sent == self._task.chunks

    @property
    def has_work(self) -> bool:
        return bool(self._steps)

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
            self._queue(blocks, [], now - self.started)

    def compute_slice(self) -> range:
        """Work for about a millisecond, and return the chunks worked on."""
        steps, first, work = self._steps, self._computed, 0
        last = first
        while steps and (step := steps[0]) and (not work or work + step[0] <= STEP_PRODUCTS):
            steps.popleft()
            step[1]()
            work += step[0] + 1
            last = self._computed
            if steps[0] is None:
                steps.popleft()
                self._computed += 1
                if not self._task.hold_s:
                    break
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
            self._out[self._chunk_ends[first] : self._chunk_ends[last + 1]],
        )

    def _queue(self, blocks: list[Block], starts: list[int], link_s: float) -> None:
        """Line up one chunk."""
        vectors, transposed, end = self._task.array, self._task.transposed, self._chunk_ends[-1]
        for index, block in enumerate(blocks):
            height, width = block.shape[transposed], block.shape[not transposed]
            start = starts[index] if starts else 0
            out = self._out[end : (end := end + height)]
            self._steps.extend(block.steps(vectors[start : start + width], out, transposed))
        self._steps.append(None)
        self._chunk_ends.append(end)
        self._link_s.append(link_s)
