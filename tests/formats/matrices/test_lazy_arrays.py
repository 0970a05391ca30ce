import io
import os
import shutil
import subprocess
import sys
import threading
import tracemalloc

import cloudpickle
import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

from rayshard.errors import InputError
from rayshard.formats.matrices.lazy_arrays import as_row_source

A = np.random.default_rng(0).standard_normal((23, 6))


def shipped(source):
    assert source.portable
    return cloudpickle.loads(cloudpickle.dumps(source))


def assert_rows(source, matrix=A):
    assert source.shape == matrix.shape
    for start, stop in [(0, len(matrix)), (0, 1), (4, 11), (5, 10), (22, 23)]:
        block = source.read(start, stop)
        block = block.toarray() if scipy.sparse.issparse(block) else block
        assert np.array_equal(block, matrix[start:stop])


def write_hdf5(path, matrix=A):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=matrix, chunks=(5, 3))
    return path


def test_other_objects_are_left_alone_and_import_nothing():
    program = (
        "import sys, numpy, rayshard.formats.matrices.files\n"
        "from rayshard.formats.matrices.lazy_arrays import as_row_source\n"
        "assert all(as_row_source(x) is None for x in (numpy.eye(2), [[1]], 'a.h5', None))\n"
        "assert not {'h5py', 'zarr', 'dask', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_dataset_outlives_its_handle_and_leaves_the_file_free(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File(write_hdf5("a.h5")) as file:
        source = shipped(as_row_source(file["A"]))
        assert_rows(source)
    monkeypatch.chdir("/")
    assert source.readable_here()
    assert source.chunk_rows == 5
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        assert_rows(source)
        file["A"][0, 0] = 7
    assert not source.readable_here()
    os.remove(tmp_path / "a.h5")
    assert not source.readable_here()
    with pytest.raises(InputError, match="can no longer be read"):
        source.read(0, 1)


def test_another_file_of_the_same_name_size_and_time_is_told_apart(tmp_path):
    path = write_hdf5(tmp_path / "a.h5")
    with h5py.File(path) as file:
        source = as_row_source(file["A"])
    before = path.stat()
    write_hdf5(path, -A)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert not source.readable_here()


@pytest.mark.parametrize("how", ["writing", "memory", "file object", "replaced"])
def test_a_dataset_that_only_this_process_sees_is_not_portable(tmp_path, how):
    path = write_hdf5(tmp_path / "a.h5")
    with h5py.File(
        io.BytesIO(path.read_bytes()) if how == "file object" else path,
        "r+" if how == "writing" else "r",
        driver="core" if how == "memory" else None,
    ) as file:
        if how == "replaced":
            os.replace(write_hdf5(tmp_path / "b.h5", -A), path)
        dataset = file["A"]
        source = as_row_source(dataset)
        assert not source.portable
        assert_rows(source)
    with pytest.raises(InputError, match="has been closed"):
        source.read(0, 1)
    with pytest.raises(InputError, match="is closed"):
        as_row_source(dataset)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_on_disk_is_portable_and_never_read_as_zeros(tmp_path, monkeypatch, version):
    monkeypatch.chdir(tmp_path)
    group = zarr.open_group("a.zarr", mode="w", zarr_format=version)
    array = group.create_array("A", data=A, chunks=(5, 3))
    source = shipped(as_row_source(array))
    group.create_array("result", data=A[0])
    monkeypatch.chdir("/")
    assert source.readable_here()
    assert source.chunk_rows == 5
    assert_rows(source)
    zarr.open(tmp_path / "a.zarr")["A"][12] = 0
    assert not source.readable_here()
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(InputError, match="can no longer be read"):
        source.read(0, 1)


def test_a_zarr_array_in_memory_is_not_portable():
    source = as_row_source(zarr.array(A))
    assert not source.portable
    assert_rows(source)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (lambda: zarr.array(A[0]), "two dimensions"),
        (lambda: da.ones((2, 2, 2)), "two dimensions"),
        (lambda: da.ones((0, 2)), "is empty"),
        (lambda: da.from_array(np.array([["a"]])), "cannot be multiplied"),
        (lambda: da.ones((4, 2))[da.arange(4) > 1], "compute_chunk_sizes"),
        (lambda: da.ma.masked_less(da.from_array(A), 0), "masked entries"),
    ],
)
def test_an_array_that_is_no_matrix_is_refused(array, message):
    with pytest.raises(InputError, match=message):
        as_row_source(array()).read(0, 2)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_dask_array_that_holds_its_data_is_not_portable(form):
    source = as_row_source(da.from_array(A, chunks=((5, 0, 7, 11), (4, 2))).map_blocks(form))
    assert not source.portable
    assert source.chunk_rows == 11
    assert scipy.sparse.issparse(source.read(3, 9)) == (form is not np.asarray)
    assert_rows(source)


def test_a_dask_recipe_is_portable_and_ignores_later_assignments():
    array = da.random.default_rng(0).random((230, 6), chunks=(50, 4)) * 2
    expected = array.compute()
    source = as_row_source(array)
    array[0] = 0
    assert shipped(source).readable_here()
    assert_rows(source, expected)
    assert_rows(shipped(source), expected)


def test_a_dask_graph_with_local_things_is_not_portable(tmp_path):
    lock = threading.Lock()
    with h5py.File(write_hdf5(tmp_path / "a.h5")) as file:
        for array in (
            da.from_array(file["A"]),
            da.from_zarr(zarr.array(A)),
            da.from_array(scipy.sparse.csr_matrix(A), asarray=False),
            da.from_delayed(dask.delayed(lambda: lock and A + 0)(), A.shape, float),
        ):
            source = as_row_source(array)
            assert not source.portable
            assert_rows(source)


@pytest.mark.parametrize("how", ["zarr", "argument", "own code"])
def test_a_dask_array_is_readable_only_where_its_files_are(tmp_path, how):
    def save(matrix):
        np.save(tmp_path / "a.npy", matrix)
        zarr.create_array(tmp_path / "a.zarr", data=matrix, overwrite=True)

    save(A)
    if how == "zarr":
        array = da.from_zarr(str(tmp_path / "a.zarr"))
    elif how == "argument":
        array = da.from_delayed(dask.delayed(np.load)(str(tmp_path / "a.npy")), A.shape, float)
    else:
        array = da.from_delayed(dask.delayed(lambda: np.load(tmp_path / "a.npy"))(), A.shape, float)
    source = shipped(as_row_source(array))
    assert source.readable_here()
    assert_rows(source)
    save(-A)
    assert not source.readable_here()


@pytest.mark.parametrize("library", ["h5py", "zarr", "dask"])
def test_reading_in_pieces_holds_little(tmp_path, library):
    array = da.random.default_rng(0).random((4000, 500), chunks=(200, 500))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if library == "h5py":
            array = file.create_dataset("A", data=array.compute())
        elif library == "zarr":
            array = zarr.create_array(tmp_path / "a.zarr", data=array.compute(), chunks=(200, 500))
        source = as_row_source(array)
        source.read(0, 1)
        tracemalloc.start()
        for start in range(0, 4000, 200):
            source.read(start, start + 200)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < 6 * (200 * 500 * 8)
