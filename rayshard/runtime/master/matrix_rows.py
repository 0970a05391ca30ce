"""A master's own way to its matrix, for what it encodes, hands on, or multiplies itself."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from rayshard.coding.checked_rows import CheckedRows
from rayshard.coding.operation import Operation
from rayshard.coding.pieces import as_block
from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError, RunError
from rayshard.runtime.master.driver_reads import DriverReads
from rayshard.runtime.rows import MemoryRows, SharedRows
from rayshard.runtime.worker.program import Program


class MatrixRows:
    """The `shared` rows, read here if they can be, or else by the driver. Any thread may read.

    `fingerprints` are those that each row had when it was first read, by anyone, or else NaN.
    """

    def __init__(self, shared: SharedRows) -> None:
        self.shared = shared
        self.driver_reads = DriverReads()
        kind = np.result_type(shared.dtype, np.float64)
        self.fingerprints = np.full(0 if shared.fixed else shared.shape[0], np.nan, kind)

    def read(self, rows: range) -> tuple[Any, np.ndarray]:
        """The rows as they were at first, dense or CSR, and their fingerprints if they have any."""
        values, found = self._source.read(rows, self.known(rows))
        self.remember(rows, found)
        return values, found

    def known(self, rows: range) -> np.ndarray | None:
        known = self.fingerprints[rows.start : rows.stop]
        return None if np.isnan(known).all() else known

    def remember(self, rows: range, found: np.ndarray) -> None:
        known = self.fingerprints[rows.start : rows.stop]
        np.copyto(known, found, where=np.isnan(known))

    @property
    def array(self) -> np.ndarray | None:
        """The matrix, if it is dense and at hand."""
        source = self._source.source
        dense = isinstance(source, MemoryRows) and isinstance(source.matrix, np.ndarray)
        return source.matrix if dense else None  # type: ignore[attr-defined]

    def unchecked(self, rows: range) -> Any:
        """The rows, for a product whose checksum will tell. Those of an `array` may lie apart."""
        if (array := self.array) is None:
            return self._source.fetch(rows)
        return np.asarray(array[rows.start : rows.stop : rows.step], self.shared.dtype)

    @cached_property
    def _source(self) -> CheckedRows:
        shared = self.shared
        try:
            if rows := shared.open(anywhere=True):
                return rows
        except InputError:
            pass
        in_driver = RowSource(self.driver_reads.read, shared.shape, shared.dtype)
        in_driver.thread_safe = True
        return CheckedRows(in_driver, shared.dtype, shared.label)


class RowMultiplier:
    """Products of the matrix's `rows`, a stripe at a time, for as long as they are `wanted`."""

    def __init__(self, rows: MatrixRows, wanted: Callable[[], bool]) -> None:
        self._rows = rows
        self._wanted = wanted

    @property
    def skips_rows(self) -> bool:
        return (array := self._rows.array) is not None and array.flags.c_contiguous

    def multiply(self, rows: range, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        shared, width = self._rows.shared, vectors.shape[1]
        length = operation.shape((len(rows), shared.shape[1]))[0]
        out = np.zeros((length, width), np.result_type(vectors, np.float64))
        done, height = 0, shared.stripe_rows
        stripes = [rows[start : start + height] for start in range(0, len(rows), height)]
        for stripe in shared.stripes(rows) if rows.step == 1 else stripes:
            if not self._wanted():
                raise RunError("The round has ended.")
            program = Program(operation, width)
            program.add_chunk([as_block(self._rows.unchecked(stripe))])
            reads, writes = operation.sides(slice(done, done := done + len(stripe)), slice(None))
            part = np.empty((program.row_ends[-1], width), vectors.dtype)
            program.run(vectors[reads], part)
            out[writes] += part
        return out
