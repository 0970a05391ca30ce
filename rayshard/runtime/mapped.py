"""An array that maps a whole file, known by its place in the file so that it is never copied."""

import mmap
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError
from rayshard.formats.storage.disk import OnDisk

_COMPARED_ENTRIES = 2**20


@dataclass(frozen=True)
class MappedArray:
    """An array of `shape` at `offset` of a `file` as it was listed."""

    file: OnDisk
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"]

    def map(self) -> np.ndarray:
        if not self.file.same_here():
            raise InputError(f"{self.file.address} is not on this machine, or has changed.")
        return np.memmap(self.file.address, self.dtype, "r", self.offset, self.shape, self.order)


class MappedRows(RowSource):
    """The rows of a mapped matrix, wherever its file is.

    They are read, and not mapped: a mapped file that is cut short kills the process that reads it.
    """

    thread_safe, runs_user_code, cheap_to_reread = True, False, True

    def __init__(self, place: MappedArray) -> None:
        super().__init__(self._rows, (place.shape[0], place.shape[1]), place.dtype)
        self._place = place

    def readable_here(self) -> bool:
        return self._place.file.same_here()

    def or_else(self, array: np.ndarray) -> RowSource:
        """The same rows for the program, which still has the `array` if its file is replaced."""

        def read(start: int, stop: int) -> np.ndarray:
            named = _still_named(array, self._place)
            return self._rows(start, stop) if named else array[start:stop]

        return RowSource(read, self.shape, self.dtype)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        place, (rows, cols) = self._place, self.shape
        found = np.empty((stop - start, cols), place.dtype, place.order)
        if place.order == "C":
            parts = [(start * cols, found.reshape(-1))]
        else:
            parts = [(col * rows + start, found[:, col]) for col in range(cols)]
        with open(place.file.address, "rb") as file:
            for entry, part in parts:
                file.seek(place.offset + entry * place.dtype.itemsize)
                if file.readinto(part.view(np.uint8).data) < part.nbytes:
                    raise InputError(f"{place.file.address} was cut short while it was in use.")
        return found


def in_its_file(array: object) -> MappedArray | None:
    """The file that `array` maps whole, if there is one."""
    # A view keeps its parent's offset, and copy-on-write changes are not in the file.
    if not isinstance(array, np.memmap) or not isinstance(array.base, mmap.mmap):
        return None
    if array.mode == "c" or not array.filename:
        return None
    order: Literal["C", "F"] = "C" if array.flags.c_contiguous else "F"
    with suppress(OSError, ValueError):
        file = OnDisk.listed(array.filename)
        place = MappedArray(file, array.offset, array.shape, array.dtype, order)
        if _still_named(array, place):
            return place
    return None


def _still_named(array: np.ndarray, place: MappedArray) -> bool:
    """Whether the name has not gone to another file since the array was mapped."""
    with suppress(FileNotFoundError), open("/proc/self/maps", "rb") as maps:
        for line in maps:
            addresses, *fields = line.rstrip(b"\n").split(maxsplit=5)
            first, stop = (int(address, 16) for address in addresses.split(b"-"))
            if first <= array.ctypes.data < stop:
                return fields[-1] == os.fsencode(place.file.address)
    given, stored = array.ravel("K"), place.map().ravel("K")
    parts = (slice(i, i + _COMPARED_ENTRIES) for i in range(0, len(given), _COMPARED_ENTRIES))
    return all(np.array_equal(given[part], stored[part]) for part in parts)
