"""Time reading a file in stripes, as a worker does, against its own library's read of all of it.

Both sides fill an array that is already in memory, from a file in the page cache. Ours reads 8 MB
at a time from two threads.
"""

import argparse
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from support.targets import Targets

from rayshard.formats.matrices.files import open_matrix

COLS, STRIPE_ROWS, THREADS, TURNS = 1000, 1000, 2, 5
# Our time over the library's, where the reference is not 1. One row group is decoded on one core.
SLOWER = {"Parquet, columns, one group": 2}
# Reads of a tenth of a second vary more than most times do.
NOISE = 0.5

Read = Callable[[Path, np.ndarray], None]


def read_hdf5(path: Path, out: np.ndarray) -> None:
    with h5py.File(path) as file:
        out[:] = file["A"][...]


def read_zarr(path: Path, out: np.ndarray) -> None:
    out[:] = zarr.open_array(path)[...]


def read_parquet(path: Path, out: np.ndarray) -> None:
    top = 0
    for batch in pq.read_table(path).to_batches():
        rows = batch.to_tensor() if batch.num_columns > 1 else batch[0].flatten()
        out[top : top + len(batch)] = np.asarray(rows).reshape(len(batch), -1)
        top += len(batch)


def read_stripes(pickled: bytes, _: Path, out: np.ndarray) -> None:
    source = pickle.loads(pickled)

    def fill(top: int) -> None:
        out[top : top + STRIPE_ROWS] = source.read(top, min(top + STRIPE_ROWS, len(out)))

    with ThreadPoolExecutor(THREADS) as threads:
        list(threads.map(fill, range(0, len(out), STRIPE_ROWS)))


def layouts(matrix: np.ndarray, folder: Path) -> Iterator[tuple[str, Path, Read]]:
    half, path = len(matrix) // 2, folder / "A"
    for name, options in {
        "contiguous": {},
        "chunks of a stripe": {"chunks": (STRIPE_ROWS, COLS)},
        "tall chunks, lzf": {"chunks": (half, 100), "compression": "lzf"},
    }.items():
        with h5py.File(path, "w") as file:
            file.create_dataset("A", data=matrix, **cast(dict[str, Any], options))
        yield f"HDF5, {name}", path, read_hdf5
    for name, chunks in {
        "chunks of a stripe": (STRIPE_ROWS, COLS),
        "tall chunks": (half, 100),
    }.items():
        zarr.create_array(folder / "A.zarr", data=matrix, chunks=chunks, overwrite=True)
        yield f"Zarr, {name}", folder / "A.zarr", read_zarr
    columns = pa.table(list(matrix.T), [f"c{index}" for index in range(COLS)])
    lists = pa.table({"row": pa.FixedSizeListArray.from_arrays(matrix.ravel(), COLS)})
    for name, table, rows in [
        ("columns, groups of a stripe", columns, STRIPE_ROWS),
        ("columns, one group", columns, len(matrix)),
        ("lists, one group", lists, len(matrix)),
    ]:
        pq.write_table(table, path, row_group_size=rows, use_dictionary=False)
        yield f"Parquet, {name}", path, read_parquet


def seconds(read: Read, path: Path, matrix: np.ndarray, out: np.ndarray) -> float:
    out.fill(0)
    start = time.perf_counter()
    read(path, out)
    elapsed = time.perf_counter() - start
    if not np.array_equal(out, matrix):
        sys.exit(f"{path} was misread.")
    return elapsed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="of 8 kB (default: 20,000)")
    matrix = np.random.default_rng(0).standard_normal((parser.parse_args().rows, COLS))
    out, targets = np.empty_like(matrix), Targets()
    with tempfile.TemporaryDirectory() as folder:
        for name, path, plain in layouts(matrix, Path(folder)):
            readers = plain, partial(read_stripes, pickle.dumps(open_matrix(path)))
            turns = [[seconds(read, path, matrix, out) for read in readers] for _ in range(TURNS)]
            theirs, ours = np.min(turns, axis=0)
            label = f"{name}: {ours:.2f} s over the library's {theirs:.2f} s"
            targets.no_worse(label, ours / theirs, SLOWER.get(name, 1), NOISE)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
