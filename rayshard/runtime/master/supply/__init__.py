"""Where a master gets its matrix's rows: its own memory, or a source that tasks read."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from rayshard.coding.row_source import RowSource
from rayshard.runtime.master.supply.from_driver import DriverReads

T = TypeVar("T")

# Stripes with their rows.
Stripes = Iterator[tuple[range, Any]]


class Surroundings(Protocol):
    """What a supply needs of its master."""

    handle: Any
    driver_reads: DriverReads

    def advance(self, rows: int) -> None: ...
    def notify(self, message: str) -> None: ...
    def machines(self) -> dict[str, int]: ...
    def shard_rows(self) -> RowSource | None: ...

    def attended(self) -> bool:
        """Whether the user waits for this thread's outcome, and so can be given an error."""


class Supply(Protocol):
    """`row_entries` is the mean nonzeros in a row, or None if the rows are dense."""

    shape: tuple[int, int]
    dtype: np.dtype
    row_entries: float | None
    stripe_rows: int
    # How long a worker may take over a piece, at least.
    least_timeout_s: float
    # Whether the master has the rows, and whether it can also multiply them quickly.
    in_master: bool
    quick: bool
    skips_rows: bool

    def run(
        self,
        work: Callable[[Stripes], T],
        stripes: Sequence[range],
        sparse: bool,
        result_bytes: int = 0,
    ) -> list[T]:
        """Divide the stripes among calls of `work`, which may run anywhere, and more than once.

        The rows come in CSR form if `sparse`. Each call returns at least `result_bytes`.
        """

    def multiply(self, rows: range, vectors: np.ndarray, transposed: bool) -> np.ndarray: ...

    def memory(self) -> Any:
        """What a restarted master needs in place of reading all the rows again, or None."""

    def recall(self, memory: Any) -> None: ...


class SharedRows(Protocol):
    """How the driver hands a master its rows. It outlives the master."""

    def open(self, dtype: np.dtype, master: Surroundings) -> Supply: ...
