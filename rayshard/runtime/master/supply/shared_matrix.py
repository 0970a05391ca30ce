"""How a master gets at the driver's matrix: in its file, or through Ray's object store."""

import mmap
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ray

from rayshard.errors import RunError
from rayshard.runtime.master.supply import Surroundings
from rayshard.runtime.master.supply.in_memory import MemorySupply

_COMPARED_ENTRIES = 2**20


@dataclass(frozen=True)
class MappedMatrix:
    """A matrix in a file on the master's machine."""

    filename: str
    inode: int
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"]

    def open(self, dtype: np.dtype, master: Surroundings) -> MemorySupply:
        return MemorySupply(self.map(), dtype, master.advance)

    def map(self) -> np.ndarray:
        with suppress(OSError, ValueError), open(self.filename, "rb") as file:
            if os.fstat(file.fileno()).st_ino == self.inode:
                return np.memmap(file, self.dtype, "r", self.offset, self.shape, self.order)
        raise RunError(
            f"{self.filename} was moved, replaced or cut short while its matrix was in use. "
            "Load it again, and leave it in place."
        )


@dataclass(frozen=True)
class StoredMatrix:
    """A matrix in Ray's object store. The driver owns it, so it outlives a master."""

    reference: Any

    def open(self, dtype: np.dtype, master: Surroundings) -> MemorySupply:
        return MemorySupply(ray.get(self.reference), dtype, master.advance)


def in_its_file(matrix: np.ndarray) -> MappedMatrix | None:
    """The file that `matrix` maps whole, if there is one."""
    # A view keeps its parent's offset, and copy-on-write changes are not in the file.
    whole = isinstance(matrix.base, mmap.mmap)
    if not (isinstance(matrix, np.memmap) and whole and matrix.mode != "c" and matrix.filename):
        return None
    name = str(matrix.filename)
    order: Literal["C", "F"] = "C" if matrix.flags.c_contiguous else "F"
    try:
        inode = os.stat(name).st_ino
        mapped = MappedMatrix(name, inode, matrix.offset, matrix.shape, matrix.dtype, order)
        stored = mapped.map().ravel("K")
    except (OSError, RunError):
        return None
    # The name may have gone to another file since the caller mapped it.
    given = matrix.ravel("K")
    parts = (slice(i, i + _COMPARED_ENTRIES) for i in range(0, len(given), _COMPARED_ENTRIES))
    return mapped if all(np.array_equal(given[part], stored[part]) for part in parts) else None
