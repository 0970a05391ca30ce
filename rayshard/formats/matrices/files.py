"""Matrices and vectors in and out. A file is read by its content and written by its extension."""

from pathlib import Path

import numpy as np

from rayshard.coding.arrays import check_finite
from rayshard.errors import InputError
from rayshard.formats.atomic import atomic_file, check_writable
from rayshard.formats.matrices.matrix_market import is_matrix_market, parse_matrix_market
from rayshard.formats.matrices.numpy_files import NPY_MAGIC, ZIP_MAGICS, read_npy, read_npz
from rayshard.formats.matrices.text_matrices import parse_text_matrix
from rayshard.formats.text import decode, read_bytes, reading

VECTOR_EXTENSIONS = (".npy", ".npz", ".mtx", ".csv", ".tsv", ".txt")
_PICKLE_MAGICS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


def read_matrix(path: str | Path) -> np.ndarray:
    """A finite 2-D array of a BLAS type. A .npy file of such a type is memory-mapped, read-only."""
    matrix = _read_2d(Path(path))
    check_finite(matrix, str(path))
    return matrix


def describe_matrix(path: Path) -> tuple[int, int, str]:
    """Rows, columns and type, without a scan of the values."""
    matrix = _read_2d(path)
    return matrix.shape[0], matrix.shape[1], matrix.dtype.name


def read_vector(path: str | Path) -> np.ndarray:
    """A finite 1-D array of a BLAS type, from a file with one row or one column."""
    array = _read_array(Path(path), vector=True)
    if array.ndim > 2 or array.size != max(array.shape, default=1):
        raise InputError(
            f"{path} has shape {' × '.join(map(str, array.shape))}, "
            "but a vector is one row or one column. Check that it is the right file."
        )
    vector = np.array(array).ravel()
    check_finite(vector, str(path))
    return vector


def _read_2d(path: Path) -> np.ndarray:
    array = _read_array(path, vector=False)
    if array.ndim != 2:
        raise InputError(
            f"{path} has shape {array.shape}, but a matrix has two dimensions. "
            "Check that it is the right file, or save it with shape (rows, columns)."
        )
    return array


def _read_array(path: Path, *, vector: bool) -> np.ndarray:
    with reading(path):
        start = b""
        # A pipe can be read only once, so it cannot be sniffed first.
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(len(NPY_MAGIC))
        in_place = start.startswith((NPY_MAGIC, *ZIP_MAGICS))
        data = start if in_place else read_bytes(path)
        if data.startswith(NPY_MAGIC):
            array = read_npy(path if in_place else data, str(path))
        elif data.startswith(ZIP_MAGICS):
            array = read_npz(path if in_place else data, str(path), vector=vector)
        else:
            array = _parse_text(data, path, vector)
    if not array.size:
        raise InputError(f"{path} is empty: its shape is {array.shape}. It needs some numbers.")
    return array


def _parse_text(data: bytes, path: Path, vector: bool) -> np.ndarray:
    if data.startswith(_PICKLE_MAGICS):
        raise InputError(f"{path} is a pickle, which is never loaded. Save it with numpy.save.")
    text = decode(data, path, any_code_page=True)
    if is_matrix_market(text):
        return parse_matrix_market(text, str(path))
    # Without its banner, a list of coordinates would pass for a matrix of three columns.
    if ".mtx" in map(str.lower, path.suffixes[-2:]) and text.strip():
        raise InputError(
            f"{path} does not start with %%MatrixMarket. Restore that line, "
            "or rename the file to .txt if it is a plain table."
        )
    return parse_text_matrix(text, str(path), vector=vector)


def check_vector_destination(path: str | Path) -> None:
    """Refuse a path that `write_vector` could not write, before the work is done."""
    path = Path(path)
    check_writable(path)
    if path.suffix.lower() not in VECTOR_EXTENSIONS:
        raise InputError(
            f"Cannot tell which format to write {path} in. "
            f"End its name with one of {', '.join(VECTOR_EXTENSIONS)}."
        )


def write_vector(path: str | Path, vector: np.ndarray) -> None:
    """Write a 1-D array atomically. Text has one entry a line, and reads back exactly."""
    path = Path(path)
    check_vector_destination(path)
    extension = path.suffix.lower()
    with atomic_file(path) as file:
        if extension == ".npy":
            np.save(file, vector, allow_pickle=False)
        elif extension == ".npz":
            np.savez(file, y=vector)
        elif extension == ".mtx":
            from scipy.io import mmwrite

            column = vector.astype(np.result_type(vector, np.float64))[:, np.newaxis]
            mmwrite(file, column, symmetry="general")
        else:
            file.writelines(f"{repr(value).strip('()')}\n".encode() for value in vector.tolist())
