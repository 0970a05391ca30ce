"""Files from each format's own library, over its common options, read by that library and by us.

A case writes a file and returns what to open, what the library reads, and what must happen: an
ordinary file is read and equal, and any other is equal, warned of or refused.
"""

import os
import pickle
import warnings
from contextlib import ExitStack

import anndata
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr
import zarr

from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError
from rayshard.formats.matrices.files import read_matrix
from rayshard.formats.matrices.lazy_arrays import as_row_source

SEEDS = int(os.environ.get("RAYSHARD_ROUND_TRIPS", 8))


class Draws:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.shape = int(self.rng.integers(12, 30)), int(self.rng.integers(2, 7))
        self.open = ExitStack()

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, odds=0.5):
        return self.rng.random() < odds

    def matrix(self, dtype):
        dtype = np.dtype(dtype)
        if dtype.kind == "f":
            return self.rng.uniform(1, 100, self.shape).astype(dtype)
        top = 250 if dtype.kind == "u" else 100
        return self.rng.integers(1, top, self.shape).astype(dtype)

    def chunks(self):
        return tuple(int(self.rng.integers(side // 3, side)) + 1 for side in self.shape)


def by_xarray(path, draw):
    values, missing = draw.matrix("f8"), draw.chance(0.25)
    encoding = draw.pick(
        {},
        {"dtype": "f4", "_FillValue": -9999.0},
        {"missing_value": -1.0, "_FillValue": None},
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 50.0, "_FillValue": -32768},
        {"dtype": "i2", "scale_factor": np.float32(0.5), "_FillValue": -1},
        {"dtype": "i1", "_Unsigned": "true", "scale_factor": 0.5, "_FillValue": -1},
    )
    values[3, 1] = np.nan if missing else values[3, 1]
    data = xr.Dataset({"A": (("t", "x"), values)}, {"t": np.arange(len(values))})
    if draw.chance():
        data["t_bounds"] = ("t", "end"), np.ones((len(values), 2))
        data.t.attrs["bounds"] = "t_bounds"
    if draw.chance():
        data.coords["latitude"] = ("t", "x"), draw.matrix("f4")
    if version := draw.pick(None, 2, 3):
        data.to_zarr(path, zarr_format=version, encoding={"A": encoding})
    else:
        data.to_netcdf(path, encoding={"A": encoding | {"zlib": draw.chance()}})
    opened = draw.open.enter_context(xr.open_dataset(path, engine="zarr" if version else "netcdf4"))
    return [path], opened.A.values, not missing


def by_netcdf4(path, draw):
    dtype = draw.pick("f4", "f8", "i2", "i4", "u2")
    fault = draw.pick(None, None, None, "unwritten", "masked", "out of range")
    values = np.ma.array(draw.matrix(dtype))
    values[2, 1] = {"masked": np.ma.masked, "out of range": 300}.get(fault, values[2, 1])
    with netCDF4.Dataset(path, "w") as file:
        group = file.createGroup("inner") if draw.chance() else file
        file.createDimension("r", draw.pick(None, len(values)))
        file.createDimension("c", values.shape[1])
        file.createVariable("r", "i4", ("r",))[:] = np.arange(len(values))
        variable = group.createVariable(
            "A",
            dtype,
            ("r", "c"),
            compression=draw.pick(None, "zlib"),
            fill_value=draw.pick(None, 999),
        )
        variable.setncatts(draw.pick({"valid_range": [0, 255]}, {"valid_max": 255}))
        rows = len(values) - 2 * (fault == "unwritten")
        variable[:rows] = values[:rows]
        name = f"{group.path}/A".replace("//", "/")
    variable = draw.open.enter_context(netCDF4.Dataset(path))[name]
    return [path, variable], variable[:].astype(float).filled(np.nan), not fault


def by_h5py(path, draw):
    values = draw.matrix(draw.pick("f2", "f4", ">f8", "i1", ">u2", "i8", "?"))
    options = draw.pick(
        {},
        {"chunks": draw.chunks()},
        {"chunks": draw.chunks(), "compression": "gzip", "shuffle": True},
        {"compression": "lzf", "maxshape": (None, None)},
        dict(hdf5plugin.Zstd()),
        {"external": [(f"{path}.raw", 16, h5py.h5f.UNLIMITED)]},
    )
    block = draw.pick(0, 512)
    with h5py.File(path, "w", libver=draw.pick(None, "latest"), userblock_size=block) as file:
        file.create_dataset("deep/A", data=values, **options)
        file["labels"], file["title"] = np.arange(len(values)), "words"
    file = draw.open.enter_context(h5py.File(path))
    return [path, file, file["deep/A"]], file["deep/A"][...], True


def by_zarr(path, draw):
    values, version = draw.matrix(draw.pick("f4", "f8", "i2", "u8")), draw.pick(2, 3)
    chunks = draw.chunks()
    if empty := draw.chance(0.25):
        values[: chunks[0]] = 0
    options = draw.pick({}, {"compressors": None})
    if version == 3:
        options |= draw.pick({}, {"shards": (2 * chunks[0], chunks[1])})
    else:
        keys = {"name": "v2", "separator": draw.pick(".", "/")}
        options |= {"order": draw.pick("C", "F"), "chunk_key_encoding": keys}
    name = draw.pick(None, "deep/A")
    array = zarr.create_array(
        path, name=name, data=values, chunks=chunks, zarr_format=version, **options
    )
    if name and draw.chance():
        zarr.consolidate_metadata(path)
    return [path, array], array[...], not empty


def a_frame(draw):
    frame = pd.DataFrame(draw.matrix("f8")).add_prefix("c")
    if mixed := draw.chance():
        frame["c1"] = frame["c1"].round().astype(draw.pick("i4", "f4", "?"))
    shuffled = draw.rng.permutation(len(frame))
    frame.index = draw.pick(
        frame.index,
        pd.Index(shuffled),
        pd.Index(shuffled, name="key").astype(str),
        pd.MultiIndex.from_arrays([shuffled, shuffled * 2]),
        pd.date_range("2020", periods=len(frame)),
    )
    return frame, mixed


def by_pandas_as_parquet(path, draw):
    frame, _ = a_frame(draw)
    frame["c0"] = frame["c0"].astype(draw.pick("f8", "Float64", "category"))
    oddity = draw.pick(None, None, None, "text", "period", "gap")
    if oddity == "gap":
        frame["n"] = pd.array([None] + [1] * (len(frame) - 1), "Int64")
    elif oddity:
        frame["n"] = "word" if oddity == "text" else pd.Period("2020-01")
    compression = draw.pick(None, "snappy", "zstd")
    frame.to_parquet(path, compression=compression, row_group_size=draw.pick(None, 5))
    read = pd.read_parquet(path).apply(
        lambda column: pd.to_numeric(column.astype(object), "coerce")
    )
    return [path, pq.read_table(path)], read.to_numpy(float, na_value=np.nan), not oddity


def by_pandas_as_hdf5(path, draw):
    frame, mixed = a_frame(draw)
    layout = draw.pick("fixed", "fixed", "table")
    frame = frame[list(draw.rng.permutation(frame.columns))]
    frame.to_hdf(path, key="df", format=layout, complevel=draw.pick(None, 3))
    return [path], pd.read_hdf(path).to_numpy(float), layout == "fixed" and not mixed


def by_pyarrow(path, draw):
    values = draw.matrix(draw.pick("f4", "f8", "i4"))
    table = draw.pick(
        pa.table(list(values.T), [f"c{i}" for i in range(values.shape[1])]),
        pa.table({"label": values[:, 0], "v": list(values)}),
        pa.table({"v": pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])}),
    )
    names = table.column_names
    if layout := draw.pick(None, "hive", "random names", "no extension"):
        table = table.append_column("key", pa.array(draw.rng.integers(8, 12, len(values))))
    if layout == "hive":
        pq.write_to_dataset(table, path, ["key"])
    elif layout:
        path.mkdir()
        for start in range(0, len(table), 5):
            name = draw.rng.bytes(8).hex() + "-0.parquet" * (layout != "no extension")
            pq.write_table(table.select(names)[start : start + 5], path / name)
    else:
        options = {"max_rows_per_file": 7, "max_rows_per_group": 4}
        pyarrow.dataset.write_dataset(table, path, format="parquet", **options)
    (path / "_SUCCESS").touch()
    read = pq.read_table(path, columns=names)
    rows = np.array(read["v"].to_pylist()) if "v" in names else np.column_stack(read.columns)
    return [path], rows, "partitioned" if layout == "hive" else True


def by_anndata(path, draw):
    values = draw.matrix(draw.pick("f4", "f8", "i4")) * (draw.rng.random(draw.shape) < 0.6)
    form = draw.pick(np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix)
    data = anndata.AnnData(form(values))
    data.obs["kind"] = pd.Categorical(draw.rng.choice(["a", "b"], len(values)))
    if draw.chance():
        data.obsm["X_pca"], data.layers["counts"] = draw.matrix("f8"), form(2 * values)
    if draw.chance(0.2):
        data.write_zarr(path)
        given, read = [path], anndata.read_zarr(path).X
    else:
        data.write_h5ad(path, compression=draw.pick(None, "gzip"))
        backed = anndata.read_h5ad(path, backed="r")
        draw.open.callback(backed.file.close)
        given, read = [path, backed.X], backed.X[:]
    return given, scipy.sparse.csr_array(read).toarray(), True


def ours(given):
    """Its rows in two stripes, as another process would read them."""
    matrix = read_matrix(given) if isinstance(given, os.PathLike) else as_row_source(given)
    if not isinstance(matrix, RowSource):
        return matrix.toarray()
    source = pickle.loads(pickle.dumps(matrix)) if matrix.portable else matrix
    assert source.readable_here()
    blocks = source.read(0, 7), source.read(7, source.shape[0])
    rows = np.concatenate([b.toarray() if scipy.sparse.issparse(b) else b for b in blocks])
    if np.isnan(rows).any():
        raise InputError("Whoever reads a source refuses NaN.")
    return rows


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("write", [f for name, f in globals().items() if name.startswith("by_")])
def test_we_read_what_the_library_reads_or_say_why_not(write, seed, tmp_path):
    draw = Draws(seed)
    with draw.open:
        with warnings.catch_warnings(action="ignore"):
            ways, expected, ordinary = write(tmp_path / "file", draw)
        for given in ways:
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as said:
                try:
                    found = ours(given)
                except InputError as error:
                    assert not ordinary and "damaged" not in str(error), error
                    continue
            said = [str(w.message) for w in said if w.category is UserWarning]
            assert not said or ordinary is not True, said
            if ordinary or not said:
                np.testing.assert_array_equal(found, expected)
