"""A SciPy LinearOperator whose coded shards stay on a cluster's workers."""

import threading
import weakref
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rayshard.coding.arrays import check_finite, working_dtype
from rayshard.coding.code import as_real
from rayshard.errors import RunError
from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import MasterRecord
from rayshard.planning.operator.tolerant import OperatorAdapter, tolerant_plan
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.driver.remote_master import RemoteMaster
from rayshard.runtime.master.round_log import Ledger
from rayshard.runtime.settings import Limits, check_memory

# Wider batches are split, so that no message or result buffer grows past about this size.
_BATCH_BYTES = 32 << 20


@dataclass
class _Direction:
    """The shards of A, or those of its transpose."""

    job: int
    encode_s: float
    adapter: OperatorAdapter | None


class CodedOperator(LinearOperator):
    """The matrix given to `Cluster.operator`. Threads may share it; its products run in turn."""

    def __init__(
        self,
        pool: Pool,
        name: str,
        matrix: np.ndarray,
        dtype: np.dtype,
        tolerate: int,
        limits: Limits,
        adapt: bool,
    ) -> None:
        super().__init__(dtype, matrix.shape)
        self._ledger: Ledger | None = None
        self._pool = pool
        self._name = name
        self._tolerate = tolerate
        self._adapt = adapt
        self._turn = threading.Lock()
        self._directions: dict[bool, _Direction] = {}
        self._check_room(self._first_plan(transposed=False), copied=matrix)
        self._master = RemoteMaster(pool, name, matrix, dtype, limits)
        weakref.finalize(self, pool.abandoned.append, self._master)
        try:
            self._direction(transposed=False)
        except BaseException:
            self.close()
            raise

    @property
    def last_round(self) -> MasterRecord | None:
        """The latest product's record: its delay, and who answered when."""
        return self._ledger.record if self._ledger else None

    @property
    def master_pid(self) -> int | None:
        """The master's process id on this machine. It changes when the master is restarted."""
        return self._master.pid

    def close(self) -> None:
        """Stop the master and free the shards."""
        self._master.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self._matmat(np.reshape(vector, (-1, 1)))

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._rmatmat(np.reshape(vector, (-1, 1)))

    def _matmat(self, vectors: np.ndarray) -> np.ndarray:
        return self._multiply(vectors, transposed=False)

    def _rmatmat(self, vectors: np.ndarray) -> np.ndarray:
        return self._multiply(vectors.conj(), transposed=True).conj()

    def _multiply(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        given = np.asarray(vectors)
        dtype = np.result_type(self.dtype, working_dtype(given.dtype))
        vectors = np.ascontiguousarray(given, dtype)
        check_finite(vectors[:, 0] if vectors.shape[1] == 1 else vectors, "The vector")
        if not vectors.size:
            return np.empty((self.shape[transposed], 0), dtype)
        if self.dtype.kind != "c":
            # A real matrix takes real and imaginary parts as separate columns.
            vectors = as_real(vectors)
        width = max(1, _BATCH_BYTES // (max(self.shape) * vectors.itemsize))
        parts = [
            self._product(vectors[:, start : start + width], transposed)
            for start in range(0, vectors.shape[1], width)
        ]
        # Joining also copies: results arrive read-only, and solvers write to theirs.
        return np.concatenate(parts, axis=1).view(dtype)

    def _product(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        with self._turn:
            if self._master.closed:
                raise RunError("This operator is closed. Make a new one with cluster.operator(A).")
            direction = self._direction(transposed)
            result, self._ledger = self._master.submit(direction.job, 0, vectors)()
            if direction.adapter:
                direction.adapter.observe(self._ledger.record)
                if plan := direction.adapter.revise(direction.encode_s):
                    old = direction.job
                    direction.job, direction.encode_s = self._prepare(plan, transposed)
                    self._master.discard(old)
            return result

    def _direction(self, transposed: bool) -> _Direction:
        if transposed not in self._directions:
            plan = self._first_plan(transposed)
            self._check_room(plan)
            adapter = (
                OperatorAdapter(*self._task(transposed), self._hosts()) if self._adapt else None
            )
            self._directions[transposed] = _Direction(*self._prepare(plan, transposed), adapter)
        return self._directions[transposed]

    def _prepare(self, plan: MasterPlan, transposed: bool) -> tuple[int, float]:
        return self._master.prepare(plan, "resident", transposed=transposed)

    def _first_plan(self, transposed: bool) -> MasterPlan:
        return tolerant_plan(*self._task(transposed), hosts=self._hosts())

    def _task(self, transposed: bool) -> tuple[str, int, list[str], int]:
        return self._name, self.shape[transposed], list(self._pool.placement), self._tolerate

    def _hosts(self) -> list[str] | None:
        """Workers that share a node fail together, unless that node is all there is."""
        hosts = [machine.node_id for machine in self._pool.placement.values()]
        return hosts if len(set(hosts)) > 1 else None

    def _check_room(self, plan: MasterPlan, copied: np.ndarray | None = None) -> None:
        needed = 0 if copied is None or isinstance(copied, np.memmap) else copied.nbytes
        row_bytes = self.shape[0] * self.shape[1] // plan.rows * self.dtype.itemsize
        for node in plan.nodes:
            if self._pool.placement[node.node].local:
                needed += plan.node_rows(node) * row_bytes
        check_memory(needed, actors=1)
