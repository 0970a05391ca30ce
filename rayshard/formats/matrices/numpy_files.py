"""Reading .npy and .npz files, dense or sparse, without ever unpickling."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from rayshard.coding.arrays import working_dtype
from rayshard.errors import InputError
from rayshard.formats.matrices.size_limit import check_dense_size

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGICS = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (
    *(ValueError, TypeError, KeyError, IndexError, OverflowError, SyntaxError, TokenError),
    *(EOFError, RuntimeError, zipfile.BadZipFile, zlib.error),
)


@contextmanager
def _intact(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source} is cut short or damaged ({error}). Save it again.") from error


def _header(file: IO[bytes], source: str) -> tuple[tuple[int, ...], np.dtype]:
    first_version = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise InputError(
            f"{source} holds pickled Python objects, which are never loaded. "
            "Save numbers with numpy.save, or a sparse matrix with scipy.sparse.save_npz."
        )
    return shape, dtype


def _working(dtype: np.dtype, source: str) -> np.dtype:
    try:
        return working_dtype(dtype)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def read_npy(content: Path | bytes, source: str) -> np.ndarray:
    """The array in its working type: memory-mapped, if it is a file and has that type already."""
    with _intact(source):
        with content.open("rb") if isinstance(content, Path) else BytesIO(content) as file:
            shape, dtype = _header(file, source)
        working = _working(dtype, source)
        if working != dtype or isinstance(content, bytes):
            check_dense_size(shape, working, source)
        if isinstance(content, Path):
            array = np.load(content, mmap_mode="r", allow_pickle=False)
        else:
            array = np.load(BytesIO(content), allow_pickle=False)
    return array if working == dtype else np.array(array, dtype=working)


def read_npz(content: Path | bytes, source: str, *, vector: bool) -> np.ndarray:
    """The sparse matrix made dense, the only array, or the only one of the wanted kind."""
    file = content if isinstance(content, Path) else BytesIO(content)
    with _intact(source), zipfile.ZipFile(file) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name] = _header(member, source)
        if not headers:
            raise InputError(
                f"{source} is a workbook or an archive without NumPy arrays. Export it as CSV."
            )
        sparse = {"format.npy", "shape.npy", "data.npy"} <= headers.keys()
        names = list(headers)
        if not sparse and len(names) > 1:
            names = [name for name in names if len(headers[name][0]) == (1 if vector else 2)]
            if len(names) != 1:
                found = ", ".join(f"{n[:-4]} {shape}" for n, (shape, _) in headers.items())
                raise InputError(
                    f"{source} holds several arrays: {found}. "
                    f"Save the {'vector' if vector else 'matrix'} in a file of its own."
                )
        for name in names:
            check_dense_size(*headers[name], source)
        shape, dtype = headers["data.npy" if sparse else names[0]]
        working = _working(dtype, source)
        if sparse:
            return _read_sparse(content, working, source)
        check_dense_size(shape, working, source)
        with archive.open(names[0]) as member:
            return npy.read_array(member, allow_pickle=False).astype(working, copy=False)


def _read_sparse(content: Path | bytes, working: np.dtype, source: str) -> np.ndarray:
    from scipy.sparse import load_npz

    matrix = load_npz(content if isinstance(content, Path) else BytesIO(content))
    check_dense_size(matrix.shape, working, source)
    # Making it dense trusts the indices, so a damaged file could otherwise write anywhere.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix.astype(working).toarray()
