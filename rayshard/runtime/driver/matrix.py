"""A user's matrix, of whatever kind: checked, measured, and made ready for a master."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ray
import scipy.sparse
from numpy.typing import DTypeLike
from ray import cloudpickle
from ray.exceptions import RayError

from rayshard.coding.arrays import check_finite, working_dtype
from rayshard.coding.checked_rows import CheckedRows
from rayshard.coding.row_source import RowSource
from rayshard.coding.sparse import check_finite_entries, csr_bytes, working_csr
from rayshard.errors import InputError, RunError
from rayshard.formats.matrices.files import read_matrix
from rayshard.formats.matrices.lazy_arrays import as_row_source
from rayshard.memory import available_bytes
from rayshard.runtime.master.supply import SharedRows
from rayshard.runtime.master.supply.from_source import SharedSource
from rayshard.runtime.master.supply.shared_matrix import StoredMatrix, in_its_file
from rayshard.runtime.ray_errors import cause
from rayshard.runtime.settings import check_memory

# A file or lazy array up to this size is read whole, so that the master can step in.
SMALL_BYTES = 64 << 20

# For a master, and for the driver if only it can read them.
Shared = tuple[SharedRows, CheckedRows | None]


@dataclass(frozen=True)
class GivenMatrix:
    """`share` takes whether the master is on this machine, and must be called while Ray runs.

    `sparse_bytes` is None for a dense matrix. `copied_bytes` is what sharing takes of this machine.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    sparse_bytes: int | None
    copied_bytes: int
    share: Callable[[bool], Shared]


def take_matrix(given: Any, dtype: DTypeLike | None = None, sole: bool = False) -> GivenMatrix:
    """With `sole`, shards have no redundancy from which to rebuild one that is lost."""
    if isinstance(given, str | os.PathLike):
        given = read_matrix(os.fspath(given))
        if isinstance(given, RowSource):
            return _from_source(given, _precision(given, dtype), SMALL_BYTES)
    if isinstance(given, RowSource):
        own = type(given) is RowSource
        return _from_source(given, _precision(given, dtype), 0 if own else SMALL_BYTES, strict=own)
    if source := as_row_source(given):
        # The program may close or change such an array as soon as it has its operator.
        most_bytes = max(SMALL_BYTES, available_bytes() // 4 * sole)
        return _from_source(source, _precision(source, dtype), most_bytes)
    if scipy.sparse.issparse(given):
        _check_shape(given.shape)
        return _from_sparse(given, _precision(given, dtype))
    array = _as_array(given)
    return _from_array(array, _precision(array, dtype))


def _precision(matrix: Any, asked: DTypeLike | None) -> np.dtype:
    own = working_dtype(matrix.dtype)
    working = own if asked is None else working_dtype(asked)
    if not np.can_cast(own, working):
        raise InputError(f"dtype={working} would lose part of a {own} A. Convert A first.")
    return working


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not all(shape):
        raise InputError(f"A must be a 2-D array that is not empty, got shape {shape}.")


def _as_array(given: Any) -> np.ndarray:
    if np.ma.is_masked(given):
        raise InputError("A has masked entries. Give them values, as with A.filled(0).")
    try:
        array = given if isinstance(given, np.memmap) else np.asarray(given)
    except ValueError as error:
        raise InputError("A must be a matrix, but its rows differ in length.") from error
    if not array.ndim:
        raise InputError(
            f"A must be an array, a path or a RowSource, not a {type(given).__name__}."
        )
    _check_shape(array.shape)
    return array


def _from_array(array: np.ndarray, dtype: np.dtype) -> GivenMatrix:
    check_finite(array, "A")
    mapped = in_its_file(array)

    def share(local: bool) -> Shared:
        return mapped if mapped and local else StoredMatrix(_put(np.asarray(array))), None

    rows, cols = array.shape
    return GivenMatrix((rows, cols), dtype, None, 0 if mapped else array.nbytes, share)


def _from_sparse(matrix: Any, dtype: np.dtype) -> GivenMatrix:
    check_memory(8 * matrix.shape[0] + (dtype.itemsize + 4) * matrix.nnz, actors=0)
    rows = working_csr(matrix, dtype)
    check_finite_entries(rows, "A")
    size = csr_bytes(rows)
    return GivenMatrix(rows.shape, dtype, size, size, lambda _: (StoredMatrix(_put(rows)), None))


def _from_source(
    source: RowSource, dtype: np.dtype, most_whole_bytes: int, strict: bool = False
) -> GivenMatrix:
    checked, (rows, cols) = CheckedRows(source, dtype), source.shape
    entries = checked.sample()
    sparse_bytes = None if entries is None else int(rows * (entries * (dtype.itemsize + 4) + 4))
    if (sparse_bytes or rows * cols * dtype.itemsize) <= most_whole_bytes:
        take = _from_array if entries is None else _from_sparse
        return take(checked.read(range(rows), sparse=entries is not None)[0], dtype)
    share = partial(_share_source, checked, entries, strict)
    return GivenMatrix(source.shape, dtype, sparse_bytes, 0, share)


def _share_source(checked: CheckedRows, entries: float | None, strict: bool, _: bool) -> Shared:
    source, pickled = checked.source, None
    if source.portable:
        try:
            pickled = cloudpickle.dumps(source)
        except Exception:
            # It holds something like a lock or an open file, so the driver will do the reading.
            pickled = None
    home = ray.get_runtime_context().get_node_id()
    reference = pickled and _put(pickled)
    shared = SharedSource(reference, home, source.shape, source.chunk_rows, entries, strict)
    return shared, None if pickled else checked


def _put(value: Any) -> Any:
    try:
        return ray.put(value)
    except RayError as error:
        raise RunError(
            f"Ray's object store has no room for A: {cause(error)} Save A as .npy, HDF5 or Zarr "
            "and pass its path, or close other operators."
        ) from error
