"""A matrix that is never whole in memory: a function gives any stretch of its rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rayshard.coding.arrays import working_dtype
from rayshard.errors import InputError, check_whole


class RowSource:
    """A matrix of `shape` whose rows `start` to `stop` are `read(start, stop)`.

    `read` returns a dense or sparse block of shape (stop - start, cols). It runs anywhere in the
    cluster, any number of times, and must give the same rows each time.
    """

    # Reads that start and stop at multiples of this are the cheapest, as in a chunked file.
    chunk_rows = 1
    # Whether `read` may be pickled and called in another process.
    portable = True
    # Whether several threads may call `read` at once.
    thread_safe = False
    # Whether `read` may behave otherwise in another process, so that its rows must be compared.
    runs_user_code = True
    # Whether any few rows may come straight from memory, as from the cache of a plain file.
    cheap_to_reread = False

    def __init__(
        self, read: Callable[[int, int], Any], shape: tuple[int, int], dtype: DTypeLike = np.float64
    ) -> None:
        if not callable(read):
            raise InputError(f"read must be a function of (start, stop), got {read!r}.")
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise InputError(f"shape must be (rows, columns), got {shape!r}.")
        for side in shape:
            check_whole("Each side of shape", side, 1)
        working_dtype(dtype)
        self.read = read
        self.shape = int(shape[0]), int(shape[1])
        self.dtype = np.dtype(dtype)

    def readable_here(self) -> bool:
        """Whether `read` gives the right rows on this machine. A file may be on only one."""
        return True

    def row_lengths(self) -> np.ndarray | None:
        """The nonzeros of each row, if the rows are sparse and these are known without a read."""
        return None

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} {type(self).__name__} with dtype={self.dtype}>"
