"""Reading .npy and .npz files, dense or sparse, without ever unpickling."""

import zipfile
from io import BytesIO
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy.sparse import csr_array, load_npz

from rayshard.errors import InputError
from rayshard.formats.matrices.failures import intact
from rayshard.formats.matrices.names import Wanted
from rayshard.formats.matrices.size_limit import check_dense_size
from rayshard.formats.matrices.sparse import as_csr, working_type

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGICS = (b"PK\x03\x04", b"PK\x05\x06")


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


def read_npy(content: Path | bytes, wanted: Wanted) -> np.ndarray:
    """The array in its working type: memory-mapped, if it is a file and has that type already."""
    wanted.refuse_name()
    source = wanted.file
    with intact(source):
        with content.open("rb") if isinstance(content, Path) else BytesIO(content) as file:
            shape, dtype = _header(file, source)
        working = working_type(dtype, source)
        if working != dtype or isinstance(content, bytes):
            check_dense_size(shape, working, source)
        if isinstance(content, Path):
            array = np.load(content, mmap_mode="r", allow_pickle=False)
        else:
            array = np.load(BytesIO(content), allow_pickle=False)
    return array if working == dtype else np.array(array, dtype=working)


def read_npz(content: Path | bytes, wanted: Wanted) -> np.ndarray | csr_array:
    """The sparse matrix that SciPy saved, or one of NumPy's arrays."""
    source = wanted.file
    file = content if isinstance(content, Path) else BytesIO(content)
    with intact(source), zipfile.ZipFile(file) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _header(member, source)
        if {"format", "shape", "data"} <= headers.keys():
            wanted.refuse_name()
            for shape, dtype in headers.values():
                check_dense_size(shape, dtype, source)
            return as_csr(
                load_npz(content if isinstance(content, Path) else BytesIO(content)), source
            )
        name = wanted.choose({name: shape for name, (shape, _) in headers.items()})
        shape, dtype = headers[name]
        working = working_type(dtype, source)
        check_dense_size(shape, working, source)
        with archive.open(f"{name}.npy") as member:
            return npy.read_array(member, allow_pickle=False).astype(working, copy=False)
