"""The library's entry point: workers on Ray, and operators that share them."""

import atexit
from contextlib import ExitStack
from itertools import count
from typing import Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from rayshard.coding.arrays import check_finite, working_dtype
from rayshard.errors import InputError, RunError, check_whole
from rayshard.runtime.driver.operator import CodedOperator
from rayshard.runtime.driver.placement import numbered_workers
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.settings import Channel, ClusterSettings, Limits, check_memory
from rayshard.runtime.worker.actor import WorkerInfo


class Cluster:
    """Worker actors that any number of operators share. Use it in a `with` block, or close it.

    Without an `address` it starts a private Ray on this machine, and stops it on closing. If the
    program has already started Ray, it uses that one and leaves it running.

    Args:
        workers: How many. By default 4 on one machine, or one for each other node of a cluster.
        address: "auto" or "HOST:PORT", to join a running cluster from one of its nodes.
        channel: "zmq", "ray", or "auto" for ZeroMQ wherever it connects.
        workers_per_node: How many workers may share a node of a cluster of several.
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        address: str | None = None,
        channel: Channel = "auto",
        workers_per_node: int | None = None,
    ) -> None:
        settings = ClusterSettings(address, channel, workers_per_node)
        if workers is not None:
            check_whole("workers", workers, 1)
            check_memory(0, 0 if address else workers)
        pins = None if workers is None else numbered_workers(workers)
        self._resources = ExitStack()
        self._pool = self._resources.enter_context(open_pool(pins, settings))
        self._numbers = count()
        self._closed = False
        atexit.register(self.close)

    @property
    def workers(self) -> list[WorkerInfo]:
        """The workers that are up, with `name`, `pid` and `host`. A replacement keeps the name."""
        contacts = self._pool.contacts.copy()
        return [contacts[name].info for name in self._pool.placement if name in contacts]

    def operator(
        self,
        A: ArrayLike,
        tolerate: int = 1,
        *,
        dtype: DTypeLike | None = None,
        adapt: bool = False,
        patience: float = 1.0,
        deadline: float = 60.0,
    ) -> CodedOperator:
        """Encode A, put its shards on the workers, and return it as a SciPy LinearOperator.

        Args:
            A: A finite matrix, shape (rows, cols). A memory-mapped .npy is read in place, and must
                not change while the operator is open; anything else is copied.
            tolerate: How many workers may be silent at no cost. Where workers are spread over
                several nodes it counts nodes, each with all its workers.
            dtype: The precision to compute in. By default A's; integers become doubles.
            adapt: Move load toward the workers that prove faster.
            patience: Seconds without an answer to a ping before a worker counts as silent.
            deadline: Seconds after which a product raises DeadlineError.

        Raises:
            InputError: An argument cannot be used, or the shards would not fit in memory.
        """
        if self._closed:
            raise RunError("This cluster is closed. Start a new one with rayshard.Cluster().")
        check_whole("tolerate", tolerate, 0)
        limits = Limits(patience, deadline)
        matrix = _as_matrix(A)
        own_dtype = working_dtype(matrix.dtype)
        working = own_dtype if dtype is None else working_dtype(dtype)
        if dtype is not None and not np.can_cast(own_dtype, working):
            raise InputError(
                f"dtype={working} would lose part of a {own_dtype} A. Convert A first."
            )
        check_finite(matrix, "A")
        name = f"m{next(self._numbers)}"
        return CodedOperator(self._pool, name, matrix, working, tolerate, limits, adapt)

    def close(self) -> None:
        """Close every operator and stop the workers, and Ray too if it was started for them."""
        self._closed = True
        atexit.unregister(self.close)
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _as_matrix(given: ArrayLike) -> np.ndarray:
    if isinstance(given, scipy.sparse.sparray | scipy.sparse.spmatrix):
        # Parity rows are dense whatever A is.
        check_memory(int(np.prod(given.shape, dtype=float)) * given.dtype.itemsize, actors=0)
        given = given.toarray()
    if np.ma.is_masked(given):
        raise InputError("A has masked entries. Give them values, as with A.filled(0).")
    try:
        matrix = given if isinstance(given, np.memmap) else np.asarray(given)
    except ValueError as error:
        raise InputError("A must be a matrix, but its rows differ in length.") from error
    if not matrix.ndim:
        raise InputError(f"A must be an array, not a {type(given).__name__}. Load or build it.")
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"A must be a 2-D array that is not empty, got shape {matrix.shape}.")
    return matrix
