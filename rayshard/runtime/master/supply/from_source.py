"""Rows that the master never holds: tasks read them where they can, or rebuild them from shards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import ray
from ray import cloudpickle

from rayshard.coding.checked_rows import CheckedRows
from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError, RayshardError
from rayshard.runtime.master.supply import Stripes, Surroundings, T
from rayshard.runtime.master.supply.encodings import whole_stripes
from rayshard.runtime.master.supply.in_memory import multiply_rows, stripe_rows
from rayshard.runtime.master.supply.stripe_tasks import (
    Fingerprints,
    Reading,
    StripeTasks,
    read_stripes,
)

# What tasks send back crosses the master's link, so it is kept to this part of the matrix.
_RETURNED_PART = 0.01
# A stripe grows to a whole chunk of its file, unless that is this many times too large.
_MOST_STRIPE_GROWTH = 4


@dataclass(frozen=True)
class SharedSource:
    """A row source for a master. `pickled` refers to it, or is None if only the driver can read.

    `home` is the driver's machine. A `strict` source has promised to stay as it is, so a change is
    an error and not only a warning.
    """

    pickled: Any
    home: str
    shape: tuple[int, int]
    chunk_rows: int
    row_entries: float | None
    strict: bool

    def open(self, dtype: np.dtype, master: Surroundings) -> "SourceSupply":
        return SourceSupply(self, dtype, master)


class SourceSupply:
    in_master = quick = skips_rows = False
    # Many tasks send to each worker at once.
    least_timeout_s = 20.0

    def __init__(self, shared: SharedSource, dtype: np.dtype, master: Surroundings) -> None:
        self._shared = shared
        self._master = master
        self.shape = shared.shape
        self.dtype = dtype
        self.row_entries = shared.row_entries
        self.stripe_rows = rows = stripe_rows(self.shape, dtype, self.row_entries)
        if shared.chunk_rows <= _MOST_STRIPE_GROWTH * rows:
            self.stripe_rows = max(1, rows // shared.chunk_rows) * shared.chunk_rows
        self._fingerprints: np.ndarray | None = None

    def run(
        self,
        work: Callable[[Stripes], T],
        stripes: Sequence[range],
        sparse: bool,
        result_bytes: int = 0,
    ) -> list[T]:
        try:
            if self._shared.pickled is None:
                in_driver = RowSource(self._master.driver_reads.read, self.shape, self.dtype)
                rows = CheckedRows(in_driver, self.dtype, self._fingerprints)
                outcomes = [read_stripes(rows, stripes, sparse, work, self._master.advance)]
            else:
                source = ray.get(self._shared.pickled)
                outcomes = self._in_tasks(source, work, stripes, sparse, result_bytes)
        except RayshardError as error:
            shards = self._master.shard_rows()
            refused = (
                self._shared.strict and isinstance(error, InputError) and self._master.attended()
            )
            if shards is None or refused:
                raise
            try:
                source = cloudpickle.dumps(shards)
                outcomes = self._in_tasks(source, work, stripes, sparse, result_bytes)
            except RayshardError as second:
                raise type(error)(f"{error} The shards were no help either. {second}") from None
            self._master.notify(f"{error} The rows were rebuilt from the workers' shards instead.")
        if self._fingerprints is None:
            parts = sorted((p for _, found in outcomes for p in found), key=lambda p: p[0])
            self._fingerprints = np.concatenate([part for _, part in parts])
        return [result for result, _ in outcomes]

    def multiply(self, rows: range, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        # A copy, as the driver reuses the vectors' memory when the round ends without this.
        work = partial(_multiply, np.array(vectors), rows.start, transposed)
        sparse = self.row_entries is not None
        parts = self.run(work, whole_stripes(self, rows), sparse, vectors.nbytes)
        return reduce(np.add, parts) if transposed else np.concatenate(parts)

    def memory(self) -> np.ndarray | None:
        return self._fingerprints

    def recall(self, memory: np.ndarray) -> None:
        self._fingerprints = memory

    def _in_tasks(
        self,
        source: bytes,
        work: Callable[[Stripes], Any],
        stripes: Sequence[range],
        sparse: bool,
        result_bytes: int,
    ) -> list[tuple[Any, Fingerprints]]:
        reading = Reading(source, self.dtype, self._fingerprints, sparse, work, self._master.handle)
        size = self.shape[0] * (self.row_entries or self.shape[1]) * self.dtype.itemsize
        most_runs = int(_RETURNED_PART * size / max(1, result_bytes))
        tasks = StripeTasks(self._master.machines, self._shared.home, reading)
        return tasks.run(stripes, most_runs)


def _multiply(vectors: np.ndarray, first_row: int, transposed: bool, stripes: Stripes) -> Any:
    if not transposed:
        return np.concatenate([multiply_rows(rows, vectors, False) for _, rows in stripes])
    return sum(
        multiply_rows(rows, vectors[stripe.start - first_row :][: len(stripe)], True)
        for stripe, rows in stripes
    )
