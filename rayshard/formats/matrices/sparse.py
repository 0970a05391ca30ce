"""The one form in which readers return a sparse matrix."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rayshard.coding.arrays import working_dtype
from rayshard.errors import InputError
from rayshard.formats.matrices.failures import DamageError
from rayshard.formats.size_limit import check_sparse_size

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def working_type(dtype: np.dtype, source: str) -> np.dtype:
    try:
        return working_dtype(dtype)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def as_csr(matrix: Any, source: str) -> "csr_array":
    """A file's sparse matrix in its working type, sorted, and with repeated entries added up."""
    # SciPy takes long to import, and a worker that reads dense rows never needs it.
    from scipy.sparse import csr_array

    working = working_type(matrix.dtype, source)
    check_sparse_size(matrix.shape, matrix.data.size, working, source)
    # SciPy's conversions trust the indices, so a damaged file could otherwise write anywhere.
    if hasattr(matrix, "check_format"):
        if (np.diff(matrix.indptr) < 0).any():
            raise DamageError("the index pointers decrease")
        try:
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise DamageError(error) from error
    rows = csr_array(matrix.astype(working, copy=False))
    rows.sum_duplicates()
    return rows
