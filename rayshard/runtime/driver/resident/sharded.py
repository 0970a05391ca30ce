"""A matrix at work on a pool: its master, its shards in both directions, and their health."""

import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from rayshard.coding.operation import Operation
from rayshard.errors import RunError
from rayshard.model.rounds import MasterRecord
from rayshard.planning.operator.team import Team
from rayshard.runtime.driver.matrix import GivenMatrix
from rayshard.runtime.driver.pool import Pool, log
from rayshard.runtime.driver.remote_master import RemoteMaster
from rayshard.runtime.driver.resident.direction import Direction
from rayshard.runtime.driver.resident.layout import Layout, Task, transposed_task
from rayshard.runtime.driver.resident.room import check_room
from rayshard.runtime.master.actor import JobStatus
from rayshard.runtime.master.job import JobSpec
from rayshard.runtime.settings import Limits
from rayshard.runtime.worker.actor import WorkerContact

_BETWEEN_REVIEWS_S, _REVIEW_TIMEOUT_S = 1.0, 0.25
# The master "keeps" stepping in when it does so in this many of so many products.
_STEPS, _PRODUCTS = 6, 20


@dataclass(frozen=True)
class Wishes:
    layout: Layout
    limits: Limits
    adapt: bool
    out: Path | None


class ShardedMatrix:
    """Threads may share it, and its products run in turn. It never refers to its operator."""

    def __init__(self, pool: Pool, matrix: GivenMatrix, task: Task, wishes: Wishes) -> None:
        self.layout = wishes.layout
        self._pool = pool
        self._task = task
        self._wishes = wishes
        self._sizes = matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize, matrix.sparse_bytes
        self._turn = threading.Lock()
        self._rounds = count()
        self._last_round: partial[MasterRecord] | None = None
        self._steps: deque[int] | None = deque(maxlen=_STEPS)
        self._doubted, self._weakened, self._reviewed = False, False, 0.0
        self._directions: dict[bool, Direction] = {}
        team = pool.team
        spec = self.layout.first(task, team)
        check_room(pool, spec.plan, *self._sizes, matrix.copied_bytes)
        self.master = RemoteMaster(pool, task.master.name, matrix, wishes.limits, task.master.pin)
        pool.listeners.append(self)
        try:
            self._directions[False] = self._start(task, spec, team)
        except BaseException:
            self.close()
            raise
        pool.watcher.duties.append(self._review)

    @property
    def last_round(self) -> MasterRecord | None:
        return self._last_round() if self._last_round else None

    def tolerance(self) -> int:
        return min((self._tolerance(*pair) for pair in self._statuses()), default=0)

    def stored_bytes(self) -> int:
        return sum(status.stored_bytes for _, status in self._statuses())

    def multiply(self, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        """The product with `vectors` (length, k), in a new array."""
        if operation is not Operation.ADJOINT:
            vectors = self._multiply(vectors, transposed=False)
        if operation is not Operation.FORWARD:
            vectors = self._multiply(vectors.conj(), transposed=True).conj()
        return vectors

    def _multiply(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        # Not under the lock, which a forked child may have inherited as taken.
        self._check_open()
        with self._turn:
            direction = self._direction(transposed and not self.layout.redundancy.copies)
            index = next(self._rounds)
            wait = self.master.submit(direction.job, index, vectors, transposed)
            try:
                result, round_log = wait()
            except RunError as error:
                direction.take_failure(str(error))
                raise
            self._last_round = partial(direction.record, round_log, index)
            direction.take_in(round_log, index)
            self._doubted |= round_log.totals.missing_nodes
            if round_log.totals.stepped_in:
                self._count_step(index)
            return result

    def worker_died(self, contact: WorkerContact) -> None:
        self._doubted, self._reviewed = True, 0.0

    def worker_started(self, contact: WorkerContact) -> None:
        """The pool's next team will have it."""

    def close(self) -> None:
        if self._pool.lease.inherited:
            return
        self.master.close()
        with suppress(ValueError):
            self._pool.listeners.remove(self)
            self._pool.watcher.duties.remove(self._review)
        for direction in list(self._directions.values()):
            direction.close()

    def _check_open(self) -> None:
        if self.master.closed:
            raise RunError("This operator is closed. Make a new one with cluster.operator(A).")
        self._pool.lease.check()

    def _direction(self, transposed: bool) -> Direction:
        if transposed not in self._directions:
            task, team = transposed_task(self._task), self._pool.team
            spec = self.layout.first(task, team)
            check_room(self._pool, spec.plan, *self._sizes, 0)
            self._directions[transposed] = self._start(task, spec, team)
        return self._directions[transposed]

    def _start(self, task: Task, spec: JobSpec, team: Team) -> Direction:
        job = self.master.prepare(spec)
        direction = Direction(self.master, job, task, self.layout, team, self._wishes.adapt)
        if self._wishes.out:
            direction.record_in(self._wishes.out, self._pool)
        self._doubted = True
        return direction

    def _statuses(self) -> list[tuple[Direction, JobStatus]]:
        if self.master.closed:
            return []
        self._pool.lease.check()
        found = []
        for direction in list(self._directions.values()):
            if not (status := self.master.look(direction.job, _BETWEEN_REVIEWS_S)):
                with self._turn:
                    status = self.master.status(direction.job)
            found.append((direction, status))
        return found

    def _tolerance(self, direction: Direction, status: JobStatus) -> int:
        contacts, plans = self._pool.contacts.copy(), direction.job.plans.copy()
        usable = status.usable & contacts.keys()
        domains = {name: self._pool.domain(name, contacts[name].machine) for name in usable}
        # A product may have moved on to a later plan just now.
        return plans[max(status.revision, min(plans))].tolerance(domains)

    def _review(self) -> None:
        """Follow the pool's workers, and say when the operator is weaker than was asked."""
        directions, asked = list(self._directions.values()), self.layout.tolerate
        for direction in directions:
            direction.follow(self._pool.team)
        if not (asked and self._doubted) or time.monotonic() < self._reviewed + _BETWEEN_REVIEWS_S:
            return
        self._doubted, self._reviewed = False, time.monotonic()
        looks = [(d, self.master.look(d.job, _REVIEW_TIMEOUT_S)) for d in directions]
        tolerance = min((self._tolerance(d, status) for d, status in looks if status), default=None)
        self._doubted |= tolerance is None or tolerance < asked
        if tolerance is None or self._weakened == (tolerance < asked):
            return
        self._weakened, name = tolerance < asked, self.master.name
        if not self._weakened:
            log.info("Operator %s has its tolerance of %d again.", name, asked)
            return
        healing = self._pool.placement and self._pool.team.most_tolerated >= asked
        log.warning(
            "Operator %s has a tolerance of %d, below the %d asked for, until %s. Products stay "
            "right, but may be slow.",
            name,
            tolerance,
            asked,
            "its workers are back or refilled" if healing else "more machines join",
        )

    def _count_step(self, round_index: int) -> None:
        if self._steps is not None:
            self._steps.append(round_index)
            if len(self._steps) == _STEPS and round_index - self._steps[0] < _PRODUCTS:
                self._steps = None
                log.warning(
                    "Master %s keeps having to step in for late workers, and computes their rows "
                    "itself. Raise tolerate, or find the slow machines with `rayshard profile`.",
                    self.master.name,
                )
