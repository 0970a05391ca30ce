"""One task on a node: rows come in, slices are multiplied, and chunks leave when they are due."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from rayshard.model.delays import DelaySource
from rayshard.runtime.wire.messages import WARM_UP, Result, Task
from rayshard.runtime.worker.injection import inject

# A slice takes about a millisecond, so a cancel or another master never waits much longer.
_SLICE_PRODUCTS = 1 << 21


@dataclass
class NodeJob:
    """What a node keeps between the rounds of one plan. `delays` is None without injection."""

    compute_share: float = 1.0
    bandwidth_share: float = 1.0
    delays: DelaySource | None = None
    shard: np.ndarray | None = None


class RunningTask:
    """Times count from `started`, the moment the node got the task."""

    def __init__(self, task: Task, job: NodeJob, started: float) -> None:
        self._task = task
        self._started = started
        self.compute_share = job.compute_share
        self._arriving: list[np.ndarray] = []
        self._waiting: deque[np.ndarray] = deque()
        self._parts: list[np.ndarray] = []
        self._computed: list[np.ndarray | None] = []
        self._link_s: list[float] = []
        self._compute_s = [0.0] * task.chunks
        self._sent = 0
        self._draw(job)
        if not task.shipped:
            assert job.shard is not None
            self._waiting.extend(job.shard.reshape(task.chunks, task.chunk_rows, -1))
            self._link_s = [0.0] * task.chunks

    def _draw(self, job: NodeJob) -> None:
        task = self._task
        self._due_s = self._drawn_link_s = [0.0] * task.chunks
        self._drawn_compute_s = self._due_s
        if job.delays is not None and task.round_index != WARM_UP:
            shape = task.chunks, task.chunk_rows, task.shipped
            self._drawn_link_s, self._due_s, self._drawn_compute_s = inject(
                job.delays, task.round_index, *shape, job.compute_share, job.bandwidth_share
            )

    @property
    def finished(self) -> bool:
        return self._sent == self._task.chunks

    @property
    def has_work(self) -> bool:
        return bool(self._waiting)

    @property
    def next_due(self) -> float:
        """When the next computed chunk may leave, on the node's clock."""
        if self._sent == len(self._computed):
            return math.inf
        return self._started + self._due_s[self._sent]

    def add_rows(self, rows: np.ndarray, now: float) -> None:
        """A chunk can be computed once all its rows are in."""
        self._arriving.append(rows)
        if sum(map(len, self._arriving)) == self._task.chunk_rows:
            self._waiting.extend(self._arriving)
            self._arriving = []
            self._link_s.append(now - self._started)

    def compute_slice(self) -> int:
        """Multiply some waiting rows, and return the chunk that they belong to."""
        vectors = self._task.array
        rows = self._waiting.popleft()
        # Many vectors reuse each row from cache, and thin slices would waste that.
        most = max(1, _SLICE_PRODUCTS // (len(vectors) * min(vectors.shape[1], 4)))
        if len(rows) > most:
            self._waiting.appendleft(rows[most:])
        self._parts.append(rows[:most] @ vectors)
        chunk = len(self._computed)
        if sum(map(len, self._parts)) == self._task.chunk_rows:
            parts, self._parts = self._parts, []
            self._computed.append(parts[0] if len(parts) == 1 else np.concatenate(parts))
        return chunk

    def charge(self, chunk: int, seconds: float) -> None:
        self._compute_s[chunk] += seconds

    def take_result(self, seen: int, now: float) -> Result:
        """The next chunk, which the caller has found to be due."""
        task, chunk = self._task, self._sent
        values, self._computed[chunk] = self._computed[chunk], None
        assert values is not None
        self._sent += 1
        link_s = max(self._link_s[chunk], self._drawn_link_s[chunk])
        compute_s = max(self._compute_s[chunk], self._drawn_compute_s[chunk])
        times = link_s, compute_s, now - self._started
        return Result(task.session, seen, task.epoch, task.slot, chunk, *times, values)
