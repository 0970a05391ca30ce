"""Seeded matrices in files, kept from run to run, and what NumPy says of them."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

SCRATCH = Path(tempfile.gettempdir(), "rayshard-benchmarks")
SUFFIXES = {"hdf5": ".h5", "zarr": ".zarr", "npy": ".npy"}
_STRIPE_BYTES = 8_000_000


def stripes(shape: tuple[int, ...]) -> list[slice]:
    step = max(1, _STRIPE_BYTES // (8 * shape[1]))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


def matrix_file(folder: Path, shape: tuple[int, int], kind: str) -> Path:
    """The same matrix for every `kind`, uncompressed.

    Its columns fall in scale as 1/j, so that `lsqr` takes hundreds of steps, and have means.
    """
    path = folder / f"{shape[0]}x{shape[1]}{SUFFIXES[kind]}"
    if not path.exists():
        rng, scales = np.random.default_rng(0), 1 / np.arange(1, shape[1] + 1)
        with _drafted(path) as draft, _created(draft, shape) as array:
            for rows in stripes(shape):
                array[rows] = scales * rng.normal(0.1, 1, (rows.stop - rows.start, shape[1]))
    return path


def observations_file(folder: Path, shape: tuple[int, int]) -> Path:
    """A right side that the matrix can fit, so that the residual shows a solver's progress."""
    path = folder / f"{shape[0]}x{shape[1]}-observations.npy"
    if not path.exists():
        matrix = opened(matrix_file(folder, shape, "npy"))
        with _drafted(path) as draft:
            np.save(draft, matrix @ np.random.default_rng(1).standard_normal(shape[1]))
    return path


def centred_singular_values(path: Path) -> np.ndarray:
    """Those of the matrix less its column means, largest first."""
    matrix = opened(path)
    means = matrix.mean(axis=0)
    centred = (matrix[rows] - means for rows in stripes(matrix.shape))
    return np.sqrt(np.linalg.eigvalsh(np.sum([c.T @ c for c in centred], axis=0))[::-1])


def opened(path: Path) -> Any:
    """An array whose slices are read from the file, by the format's own library."""
    if path.suffix == ".h5":
        import h5py

        return h5py.File(path)["A"]
    if path.suffix == ".zarr":
        import zarr

        return zarr.open_array(path, mode="r")
    return np.load(path, mmap_mode="r")


def warm(path: Path) -> None:
    """Bring the file into the page cache, so that no side pays for the disk."""
    buffer = bytearray(_STRIPE_BYTES)
    for part in filter(Path.is_file, [path, *path.rglob("*")]):
        with part.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


@contextmanager
def _drafted(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=path.parent))
    try:
        yield folder / path.name
        (folder / path.name).rename(path)
    finally:
        shutil.rmtree(folder)


@contextmanager
def _created(path: Path, shape: tuple[int, int]) -> Iterator[Any]:
    if path.suffix == ".h5":
        import h5py

        with h5py.File(path, "w") as file:
            yield file.create_dataset("A", shape, "f8")
    elif path.suffix == ".zarr":
        import zarr

        chunks = stripes(shape)[0].stop, shape[1]
        yield zarr.create_array(path, shape=shape, chunks=chunks, dtype="f8", compressors=None)
    else:
        array = np.lib.format.open_memmap(path, "w+", np.float64, shape)
        yield array
        array.flush()
