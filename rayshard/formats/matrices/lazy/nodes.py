"""What HDF5 and Zarr share: a tree of dense arrays, and of groups that hold a sparse one."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError
from rayshard.formats.matrices.failures import check_two_dimensions, intact
from rayshard.formats.matrices.lazy.stamps import Stamp
from rayshard.formats.matrices.names import Wanted
from rayshard.formats.matrices.size_limit import check_dense_size, check_sparse_size
from rayshard.formats.matrices.sparse import as_csr, working_type

_SPARSE_PARTS = ("data", "indices", "indptr")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MAX_NODES = 100_000
_MAX_DEPTH = 16


@dataclass(frozen=True)
class Place:
    """How to get at a node for the length of one read. With a `stamp`, any process can."""

    label: str
    open: Callable[[], AbstractContextManager[Any]]
    stamp: Stamp | None = None

    @classmethod
    def held(cls, label: str, node: Any) -> "Place":
        return cls(label, lambda: nullcontext(node))


class NodeRows(RowSource):
    """The rows of a dense array, of its transpose, or of a CSR group."""

    def __init__(self, node: Any, place: Place, *, transposed: bool = False) -> None:
        self.place, self.transposed = place, transposed
        self.sparse = is_group(node)
        shape, dtype = self._describe(node)
        check_two_dimensions(shape, place.label)
        check_dense_size(
            (1,) if self.sparse else shape[1:], working_type(dtype, place.label), place.label
        )
        super().__init__(self._read, (shape[0], shape[1]), dtype)
        self.portable = place.stamp is not None
        for array in arrays_of(node):
            _check_chunks(array, place.label)
        if not self.sparse and node.chunks:
            self.chunk_rows = min(int(node.chunks[transposed]), shape[0])

    def readable_here(self) -> bool:
        return self.place.stamp is None or self.place.stamp.holds()

    def _describe(self, node: Any) -> tuple[tuple[int, ...], np.dtype]:
        if self.sparse:
            return _sparse_shape(node), node["data"].dtype
        shape = tuple(node.shape or ())
        return shape[::-1] if self.transposed else shape, _entry_type(node.dtype)

    def _read(self, start: int, stop: int) -> Any:
        label = self.place.label
        try:
            with intact(label), self.place.open() as node:
                if self._describe(node) != (self.shape, self.dtype):
                    raise InputError(f"{label} has changed its shape or type since it was opened.")
                if self.sparse:
                    return _csr_rows(node, start, stop, self.shape, label)
                return _entries(node[:, start:stop].T if self.transposed else node[start:stop])
        except OSError as error:
            raise InputError(f"{label} can no longer be read: {error}") from error


def is_group(node: Any) -> bool:
    return not hasattr(node, "dtype") and hasattr(node, "keys")


def arrays_of(node: Any) -> list[Any]:
    if not is_group(node):
        return [node]
    return [node[part] for part in (*_SPARSE_PARTS, "ir", "jc") if part in node]


def sparse_layout(node: Any) -> str | None:
    """One of csr and csc for a group as AnnData writes it, matlab for MATLAB's, or None."""
    if not is_group(node):
        return None
    if "MATLAB_sparse" in node.attrs:
        return "matlab"
    layout = _text(node, "encoding-type") or _text(node, "h5sparse_format")
    return layout[:3] if layout in ("csr", "csc", "csr_matrix", "csc_matrix") else None


def choose_node(root: Any, wanted: Wanted) -> tuple[str, Any]:
    """The wanted array's name in the tree, and its node."""
    if not is_group(root) or sparse_layout(root):
        wanted.refuse_name()
        return "", root
    name = (wanted.name or "").strip("/")
    # MATLAB's users write a struct's field with a dot.
    for spelling in (name, name.replace(".", "/")) if name else ():
        if ".." not in spelling and _shape(node := root.get(spelling)) is not None:
            return spelling, node
    name = wanted.choose(dict(_walk(root, wanted.file)), usual="Problem/A")
    return name, root[name]


def read_node(node: Any, place: Place, wanted: Wanted) -> Any:
    """A row source, unless the array is a vector, or is sparse and stored by columns."""
    label = place.label
    if node.attrs.get("scale_factor", 1) != 1 or node.attrs.get("add_offset", 0) != 0:
        raise InputError(
            f"{label} is packed with a scale_factor or add_offset. "
            "Open it with xarray, which unpacks it, and save the plain numbers."
        )
    if sparse_layout(node) in ("csc", "matlab"):
        return _read_columns(node, label)
    if wanted.vector and not is_group(node) and node.ndim < 2:
        check_dense_size(node.shape, working_type(_entry_type(node.dtype), label), label)
        _check_chunks(node, label)
        return _entries(node[...])
    return NodeRows(node, place, transposed="MATLAB_class" in node.attrs)


def _walk(root: Any, source: str) -> Iterable[tuple[str, tuple[int, ...]]]:
    groups, seen = [("", root)], 0
    for prefix, group in groups:
        for key in sorted(group.keys()):
            # Links can make a circle.
            if (seen := seen + 1) > _MAX_NODES or prefix.count("/") > _MAX_DEPTH:
                raise InputError(
                    f"{source} has too many groups to search. Name the array, as in {source}:NAME"
                )
            node = None if key in ("#refs#", "#subsystem#") else group.get(key)
            if (shape := _shape(node)) is not None:
                yield prefix + key, shape
            elif is_group(node):
                groups.append((f"{prefix}{key}/", node))


def _shape(node: Any) -> tuple[int, ...] | None:
    """None for whatever is no array of numbers."""
    if sparse_layout(node):
        return _sparse_shape(node)
    if getattr(node, "shape", None) is None or _entry_type(node.dtype).kind not in "biufc":
        return None
    if "MATLAB_class" not in node.attrs:
        return tuple(node.shape)
    numbers = _text(node, "MATLAB_class").startswith(_MATLAB_NUMBERS)
    return node.shape[::-1] if numbers and "MATLAB_empty" not in node.attrs else None


def _sparse_shape(group: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in group.attrs:
        return int(group.attrs["MATLAB_sparse"]), group["jc"].shape[0] - 1
    return tuple(map(int, group.attrs["shape" if "shape" in group.attrs else "h5sparse_shape"]))


def _csr_rows(group: Any, start: int, stop: int, shape: tuple[int, int], label: str) -> csr_array:
    data, indices, indptr = (group[part] for part in _SPARSE_PARTS)
    if indptr.shape != (shape[0] + 1,) or indices.shape != data.shape:
        raise ValueError("the lengths of data, indices and indptr do not fit its shape")
    pointers = _indices(indptr[start : stop + 1]).astype(np.int64)
    first, last, entries = int(pointers[0]), int(pointers[-1]), data.shape[0]
    if (
        not 0 <= first <= last <= entries
        or (first and not start)
        or (stop == shape[0] and last < entries)
    ):
        raise ValueError("indptr does not fit the data")
    block = (stop - start, shape[1])
    check_sparse_size(block, last - first, data.dtype, label)
    columns, pointers = _indices(indices[first:last]), pointers - first
    if last - first < 2**31:
        # SciPy would otherwise widen the column indices to match.
        pointers = pointers.clip(-1, last - first + 1).astype(np.int32)
    values = data[first:last].astype(working_type(data.dtype, label), copy=False)
    return as_csr(csr_array((values, columns, pointers), shape=block), label)


def _read_columns(group: Any, label: str) -> csr_array:
    """Any stretch of rows would need a pass over all the columns, so they are read once."""
    shape = _sparse_shape(group)
    matlab = sparse_layout(group) == "matlab"
    for array in arrays_of(group):
        check_dense_size(array.shape, array.dtype, label)
        _check_chunks(array, label)
    pointers = _indices(group["jc" if matlab else "indptr"][...])
    # MATLAB leaves out the entries of a matrix of zeros.
    if pointers.any():
        values, rows = _entries(group["data"][...]), group["ir" if matlab else "indices"][...]
    else:
        values, rows = np.zeros(0), np.zeros(0, int)
    values = values.astype(working_type(values.dtype, label), copy=False)
    return as_csr(csc_array((values, _indices(rows), pointers), shape=shape), label)


def _check_chunks(array: Any, label: str) -> None:
    if array.chunks:
        check_dense_size(array.chunks, array.dtype, f"A chunk of {label}")


def _indices(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "iu":
        raise ValueError(f"its indices are of type {values.dtype}")
    return values


def _entry_type(stored: np.dtype) -> np.dtype:
    """MATLAB stores a complex number as a record."""
    if stored.names == ("real", "imag"):
        return np.result_type(stored["real"], np.complex64)
    return stored


def _entries(stored: np.ndarray) -> np.ndarray:
    if not stored.dtype.names:
        return np.asarray(stored)
    values = np.empty(stored.shape, _entry_type(stored.dtype))
    values.real, values.imag = stored["real"], stored["imag"]
    return values


def _text(node: Any, attribute: str) -> str:
    value = node.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
