"""MATLAB's .mat files up to version 7. Version 7.3 is HDF5.

SciPy's reader unpacks without a limit, and trusts the type codes so far that a damaged one ends the
process. So the file's elements are listed and checked here, and SciPy gets the one that is wanted.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.sparse import issparse

from rayshard.errors import InputError
from rayshard.formats.matrices.failures import intact
from rayshard.formats.matrices.names import Wanted
from rayshard.formats.matrices.sparse import as_csr, working_type
from rayshard.formats.size_limit import check_dense_size, memory_limit

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# The format's codes for the types of elements, and for the classes of arrays.
_INT8, _INT32, _UINT32, _ARRAY, _COMPRESSED = 1, 5, 6, 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_STRUCT, _SPARSE, _SINGLE, _LAST_NUMERIC = 2, 5, 7, 15
_COMPLEX_FLAG = 0x800

_Element = tuple[int, memoryview]


@dataclass(frozen=True)
class _Array:
    """An array in a MATLAB file: its flags, its shape and the elements that hold its data."""

    flags: int
    shape: tuple[int, ...]
    parts: list[_Element]

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def is_matlab(start: bytes) -> bool:
    return start[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS and 0 not in start[:4]


def is_matlab_4(start: bytes) -> bool:
    """It has no signature, but starts with five small numbers and a name."""
    for order, thousands in (("<", 0), (">", 1)) if len(start) > 20 else ():
        code, rows, cols, imaginary, length = struct.unpack_from(f"{order}5I", start)
        plausible = code // 1000 == thousands and code % 1000 < 53 and max(rows, cols) < 2**31
        if plausible and imaginary < 2 and 1 < length < 65 and start[20:21].isalpha():
            return True
    return False


def read_matlab(data: bytes, wanted: Wanted) -> Any:
    """A variable, or a struct's field such as Problem.A."""
    source = wanted.file
    order = _BYTE_ORDERS[data[_HEADER_BYTES - 4 : _HEADER_BYTES]]
    with intact(source):
        arrays = dict(_variables(memoryview(data)[_HEADER_BYTES:], order, source))
        shapes = {name: array.shape for name, array in arrays.items()}
        array = arrays[wanted.choose(shapes, usual="Problem.A")]
        # MATLAB stores whole numbers in the smallest type that holds them.
        dtype = np.dtype(np.float32 if array.kind == _SINGLE else np.float64)
        if array.flags & _COMPLEX_FLAG:
            dtype = np.result_type(dtype, np.complex64)
        if array.kind != _SPARSE:
            check_dense_size(array.shape, dtype, source)
        value = _load(data[:_HEADER_BYTES] + _alone(array, order))["A"]
        return as_csr(value, source) if issparse(value) else value.astype(dtype, copy=False)


def read_matlab_4(data: bytes, wanted: Wanted) -> Any:
    with intact(wanted.file):
        arrays = {name: value for name, value in _load(data).items() if value.dtype.kind in "iufc"}
        value = arrays[wanted.choose({name: value.shape for name, value in arrays.items()})]
        if issparse(value):
            return as_csr(value, wanted.file)
        return value.astype(working_type(value.dtype, wanted.file))


def _load(data: bytes) -> dict[str, Any]:
    with warnings.catch_warnings():
        # SciPy only warns of a variable that it cannot read.
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        return loadmat(BytesIO(data))


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    position = 0
    while position < len(data):
        code, size = struct.unpack_from(f"{order}2I", data, position)
        if code >> 16:
            # Up to four bytes share eight with their size and type.
            code, size, start, position = code & 0xFFFF, code >> 16, position + 4, position + 8
        else:
            start = position + 8
            position = start + size + (0 if code == _COMPRESSED else -size % 8)
        if start + size > min(position, len(data)):
            raise ValueError("an element runs past its end")
        yield code, data[start : start + size]


def _variables(data: memoryview, order: str, source: str) -> Iterator[tuple[str, _Array]]:
    limit = room = memory_limit()
    for code, content in _elements(data, order):
        if code == _COMPRESSED:
            (size,) = struct.unpack(
                f"{order}4xI", zlib.decompressobj().decompress(content[: 2**16], 8)
            )
            if (room := room - size) < 0:
                raise InputError(
                    f"{source} is too big for memory: it unpacks to over {limit / 2**30:.1f} GiB. "
                    "Save the matrix by itself, or with -v7.3."
                )
            stream = zlib.decompressobj()
            unpacked = stream.decompress(content, size + 16)
            if not stream.eof:
                raise ValueError("a compressed variable does not end where it should")
            code, content = next(_elements(memoryview(unpacked), order))
        if code != _ARRAY:
            raise ValueError("a variable is no array")
        yield from _numeric_arrays(content, order, None)


def _numeric_arrays(data: memoryview, order: str, name: str | None) -> Iterator[tuple[str, _Array]]:
    """The array in `data`, or those in its fields. Only a variable brings its own name."""
    elements = _elements(data, order)
    flags = struct.unpack_from(f"{order}I", next(elements)[1])[0] if data else 0
    kind = flags & 0xFF
    if kind != _STRUCT and not _SPARSE <= kind <= _LAST_NUMERIC:
        return
    (_, sides), (_, own_name) = islice(elements, 2)
    shape = tuple(np.frombuffer(sides, f"{order}i4").tolist())
    if min(shape) < 0:
        raise ValueError("an array has a negative size")
    # MATLAB keeps the insides of its objects in a variable without a name.
    if not (name := name or _name(own_name)):
        return
    if kind != _STRUCT:
        yield name, _Array(flags, shape, list(islice(elements, 5)))
    elif math.prod(shape) == 1:
        (_, length), (_, names) = islice(elements, 2)
        (step,) = struct.unpack(f"{order}i", length)
        for start, (_, field) in zip(range(0, len(names), step or 1), elements, strict=True):
            yield from _numeric_arrays(field, order, f"{name}.{_name(names[start : start + step])}")


def _name(stored: memoryview) -> str:
    return bytes(stored).partition(b"\0")[0].decode(errors="replace")


def _alone(array: _Array, order: str) -> bytes:
    """The array as a file's only variable, named A."""
    expected = 1 + 2 * (array.kind == _SPARSE) + bool(array.flags & _COMPLEX_FLAG)
    if len(array.parts) != expected or any(code not in _NUMBER_TYPES for code, _ in array.parts):
        raise ValueError("an array's parts are not those of its class")
    parts: list[tuple[int, bytes | memoryview]] = [
        (_UINT32, struct.pack(f"{order}2I", array.flags, 0)),
        (_INT32, struct.pack(f"{order}{len(array.shape)}i", *array.shape)),
        (_INT8, b"A"),
        *array.parts,
    ]
    pieces: list[bytes | memoryview] = []
    for code, content in parts:
        pieces += [struct.pack(f"{order}2I", code, len(content)), content, bytes(-len(content) % 8)]
    return b"".join([struct.pack(f"{order}2I", _ARRAY, sum(map(len, pieces))), *pieces])
