"""A matrix at work on a pool: its master, its sets of shards, and the runs that record them."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rayshard.coding.operation import Operation
from rayshard.coding.products.summaries import Statistic, Summary
from rayshard.errors import RunError
from rayshard.model.rounds import MasterRecord
from rayshard.runtime.driver.matrix import GivenMatrix
from rayshard.runtime.driver.pool import Listener, Pool
from rayshard.runtime.driver.remote_master import RemoteJob, RemoteMaster, SpareMaster
from rayshard.runtime.driver.resident.automatic import AutoTolerance
from rayshard.runtime.driver.resident.health import LOOK_TIMEOUT_S, Health
from rayshard.runtime.driver.resident.layout import Layout
from rayshard.runtime.driver.resident.recording import Recording
from rayshard.runtime.driver.resident.shard_set import ShardSet
from rayshard.runtime.driver.resident.trips import joined_trips
from rayshard.runtime.master.actor import JobStatus
from rayshard.runtime.master.rounds.log import RoundLog
from rayshard.runtime.worker.actor import WorkerContact
from rayshard.stragglers.live.view import Activity

_STATUS_TIMEOUT_S = 1.0
# Wider batches are split, so that no message or result buffer grows past about this part of the
# matrix, within these bounds. Each part costs a pass over the matrix.
_BATCH_PART, _BATCH_BYTES_RANGE = 1 / 8, (32 << 20, 256 << 20)

# A round's log, and a function that makes its record.
_Trip = tuple[RoundLog, Callable[[], MasterRecord]]


class RowWeights(NamedTuple):
    """The diagonal of W in Aᴴ W A x, with no entry over 1, under a `number` of its own from 1."""

    number: int
    values: np.ndarray


class ShardedMatrix(Listener):
    """The master and the shards behind an operator, to which it never refers.

    Its products run in turn, and are recorded in `out`. Its set-up counts from the monotonic time
    `asked_at`.
    """

    def __init__(
        self,
        pool: Pool,
        matrix: GivenMatrix,
        layout: Layout,
        spare: SpareMaster,
        out: Path | None,
        asked_at: float,
    ) -> None:
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self._pool = pool
        self.size = matrix.size
        self._batch_bytes = int(np.clip(_BATCH_PART * self.size.nbytes, *_BATCH_BYTES_RANGE))
        self._turn = threading.Lock()
        self._products = self._trips = self._failures = 0
        self._products_s = 0.0
        self._last_round: Callable[[], MasterRecord] | None = None
        self._recording = Recording(out, pool, matrix.quick)
        first = ShardSet(pool, layout, matrix.size, matrix.copied_bytes)
        name, pin = layout.master.name, layout.master.pin
        self.master = RemoteMaster(pool, name, matrix, layout.options.limits, pin, spare)
        try:
            first.fill(self.master, asked_at)
            self._recording.begin(Operation.FORWARD, first, first.plan)
        except BaseException:
            self.close()
            raise
        self._sets = [first]
        self._health = Health(pool, first)
        automatic = layout.options.automatic and layout.tolerate is not None
        self._auto = AutoTolerance(pool, self._sets, self._recording) if automatic else None
        pool.listeners.append(self)

    @property
    def layout(self) -> Layout:
        return self._sets[0].layout

    @property
    def last_round(self) -> MasterRecord | None:
        return self._last_round() if self._last_round else None

    def tolerance(self) -> int:
        return min((self._health.tolerance(*pair) for pair in self._statuses()), default=0)

    def stored_bytes(self) -> int:
        return sum(status.stored_bytes for _, status in self._statuses())

    def activity(self) -> Activity:
        """What a status shows of it. This never waits for the master."""
        counts = self._products, self._trips, self._health.last_tolerance
        recent = list(self._recording.recent.copy().values())
        return Activity(self.master.name, *counts, recent, self._failures, self._products_s)

    def batch_width(self, operation: Operation, itemsize: int) -> int:
        """The most vectors that `multiply` may be given, if their entries have so many bytes."""
        entries, cols = self._batch_bytes // itemsize, self.shape[1]
        width = max(1, entries // max(self.shape))
        if operation is Operation.GRAM and self.layout.fuses_gram:
            # While nobody is late A x stays on the workers, so only the vectors' own size counts.
            return max(width, min(cols, entries // cols))
        return width

    def multiply(
        self, vectors: np.ndarray, operation: Operation, weights: RowWeights | None = None
    ) -> np.ndarray:
        """The product with `vectors` (length, k), in a new array."""
        # Not under the lock, which a forked child may have inherited as taken.
        self._check_open()
        with self._turn:
            began = time.monotonic()
            try:
                if operation is not Operation.GRAM:
                    result = self._multiply(vectors, operation)
                elif self.layout.fuses_gram:
                    if weights:
                        self.master.weigh(self._sets[0].job, *weights)
                    result = self._play(self._sets[0], vectors, operation, operation, weights)
                else:
                    result = self._gram_by_halves(self._multiply, vectors, weights)
                self._products += 1
                return result
            finally:
                self._products_s += time.monotonic() - began

    def summarize(self, statistic: Statistic) -> Summary:
        self._check_open()
        with self._turn:
            return self.master.summarize(self._sets[0].job, statistic)

    def tick(self) -> None:
        sets = self._sets.copy()
        if self._auto and self._auto.review():
            self._health.review_soon()
        self._health.review(sets)
        for shards in sets:
            shards.follow()

    def worker_died(self, contact: WorkerContact) -> None:
        self._health.review_soon()
        if self._auto:
            self._auto.worker_died(contact.info.name)

    def workers_in_use(self) -> set[str]:
        """Those of the plans that the master follows, or is moving to."""
        names: set[str] = set()
        for shards in self._sets.copy():
            status = self.master.look(shards.job, LOOK_TIMEOUT_S)
            for revision, plan in shards.job.plans.copy().items():
                if not status or revision >= status.revision:
                    names.update(node.node for node in plan.nodes)
        return names

    def close(self) -> None:
        if self._pool.lease.inherited:
            return
        with suppress(ValueError):
            self._pool.listeners.remove(self)
        try:
            # While the master can still give its last counters.
            self._recording.close()
        finally:
            self.master.close()

    def _check_open(self) -> None:
        if self.master.closed:
            raise RunError("This operator is closed. Make a new one with cluster.operator(A).")
        self._pool.lease.check()

    def _multiply(self, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        if operation is not Operation.ADJOINT or not self.layout.codes_transpose:
            return self._play(self._sets[0], vectors, operation, operation)
        if len(self._sets) == 1:
            began = time.monotonic()
            shards = ShardSet(self._pool, self.layout.of_transpose(), self.size)
            shards.fill(self.master, began)
            self._sets.append(shards)
            self._health.review_soon()
        return self._play(self._sets[1], vectors.conj(), Operation.FORWARD, operation).conj()

    def _gram_by_halves(
        self,
        multiply: Callable[[np.ndarray, Operation], np.ndarray],
        vectors: np.ndarray,
        weights: RowWeights | None,
    ) -> np.ndarray:
        """Aᴴ W A x as a product and an adjoint, in as many batches as A x then needs."""
        batches = -(-vectors.shape[1] // self.batch_width(Operation.FORWARD, vectors.itemsize))
        results = []
        for batch in np.array_split(vectors, batches, axis=1):
            half = multiply(batch, Operation.FORWARD)
            if weights:
                half *= weights.values[:, np.newaxis]
            results.append(multiply(half, Operation.ADJOINT))
        return np.hstack(results) if batches > 1 else results[0]

    def _play(
        self,
        shards: ShardSet,
        vectors: np.ndarray,
        operation: Operation,
        recorded_as: Operation,
        weights: RowWeights | None = None,
    ) -> np.ndarray:
        """One product, which is recorded as one round however many trips it takes."""
        trips: list[_Trip] = []
        trip = partial(self._trip, shards, trips)
        try:
            result = trip(vectors, operation, weights.number if weights else 0)
            if operation is Operation.GRAM and not result.size:
                result = self._gram_by_halves(trip, vectors, weights)
        except RunError as error:
            self._health.review_soon()
            self._failures += 1
            self._recording.add_failure(recorded_as, shards, str(error))
            raise
        logs, records = zip(*trips, strict=True)
        self._last_round = record = partial(joined_trips, records) if trips[1:] else records[0]
        delay_s = sum(log.totals.delay_s for log in logs)
        self._recording.add(recorded_as, shards, logs[-1].plan, delay_s, record)
        return result

    def _trip(
        self,
        shards: ShardSet,
        trips: list[_Trip],
        vectors: np.ndarray,
        operation: Operation,
        weighting: int = 0,
    ) -> np.ndarray:
        """The result, which is empty if it needs two trips. A round that began joins `trips`."""
        index, self._trips = self._trips, self._trips + 1
        result, round_log = self.master.submit(shards.job, index, vectors, operation, weighting)()
        if round_log:
            trips.append((round_log, partial(shards.record, round_log, index, not operation.sums)))
            shards.adapt(round_log)
            self._health.observe(index, round_log)
            if self._auto:
                self._auto.observe(round_log)
        return result

    def _statuses(self) -> list[tuple[RemoteJob, JobStatus]]:
        if self.master.closed:
            return []
        self._pool.lease.check()
        found = []
        for job in (shards.job for shards in self._sets.copy()):
            if not (status := self.master.look(job, _STATUS_TIMEOUT_S)):
                with self._turn:
                    status = self.master.status(job)
            found.append((job, status))
        return found
