"""Trees that mean more than their arrays, and files that are not whole."""

import pickle
import shutil
import subprocess
import sys

import anndata
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

from rayshard.errors import InputError
from rayshard.formats.matrices.files import read_matrix, read_vector
from rayshard.formats.matrices.lazy_arrays import as_row_source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A = np.arange(1.0, 13).reshape(4, 3)


def whole(matrix):
    rows = matrix.read(0, matrix.shape[0]) if hasattr(matrix, "read") else matrix
    return (rows.toarray() if scipy.sparse.issparse(rows) else rows).tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def test_a_fill_value_is_refused_by_path_and_from_every_open_object(path):
    data = xr.Dataset({"A": (("r", "c"), np.where(A == 8, np.nan, A))})
    data.to_netcdf(path, encoding={"A": {"_FillValue": -9999}})
    with h5py.File(path) as file:
        sources = [read_matrix(path), as_row_source(file["A"])]
    with netCDF4.Dataset(path) as file:
        for source in [*sources, as_row_source(file["A"])]:
            assert source.read(0, 2).tolist() == A[:2].tolist()
            with pytest.raises(InputError, match="row 3, column 2: a value is missing"):
                source.read(1, 4)


def test_coordinates_and_bounds_are_taken_only_by_name(path):
    data = xr.Dataset(
        {"cube": (("t", "y", "x"), np.ones((4, 2, 2))), "edges": (("t", "end"), A)},
        {"t": ("t", [5, 6, 7, 8], {"bounds": "edges"})},
    )
    data.assign(weights=("x", [1.5, 2.5])).to_netcdf(path)
    with pytest.raises(InputError, match=r"no matrix, only cube \(4, 2, 2\), edges \(4, 3\), t "):
        read_matrix(path)
    assert whole(read_matrix(f"{path}:edges")) == A.tolist()
    assert read_vector(path).tolist() == [1.5, 2.5]
    with pytest.raises(InputError, match="no array 'x'"):
        read_vector(f"{path}:x")


def test_a_matrix_beside_a_larger_array_or_a_broken_link_is_a_guess(path):
    with h5py.File(path, "w") as file:
        file["images"], file["boxes"] = np.ones((4, 8, 8)), A
    with pytest.warns(UserWarning, match=r"boxes \(4, 3\) is taken for the matrix, on a guess"):
        read_matrix(path)
    with h5py.File(path, "w") as file:
        file["A"], file["boxes"] = h5py.ExternalLink("gone.h5", "A"), A
    with pytest.warns(UserWarning, match="links to what cannot be found: A"):
        read_matrix(path)
    assert whole(read_matrix(f"{path}:boxes")) == A.tolist()


def test_pandas_blocks_are_never_taken_for_the_frame(path):
    frame = pd.DataFrame(A, columns=list("anb"))
    frame.astype({"n": int}).to_hdf(path, key="df", mode="w")
    with pytest.raises(InputError, match=r"pandas.read_hdf\(FILE, 'df'\)"):
        read_matrix(path)
    frame.to_hdf(path, key="df", mode="w")
    frame["n"].set_axis([9, 7, 5, 3]).to_hdf(path, key="x")
    assert whole(read_matrix(path)) == A.tolist()
    assert read_vector(path).tolist() == [2, 5, 8, 11]


@pytest.mark.parametrize("form", [scipy.sparse.csc_array, scipy.sparse.csr_array])
def test_a_bare_sparse_group_is_told_by_the_length_of_its_pointers(path, form):
    def write(matrix, **more):
        with h5py.File(path, "w") as file:
            for part in ("data", "indices", "indptr", "shape"):
                file[f"matrix/{part}"] = getattr(matrix, part)
            file["matrix"].update(more)
        return path

    assert whole(read_matrix(write(form(A)))) == A.tolist()
    with h5py.File(path) as file:
        source = as_row_source(file["matrix"])
    assert whole(source) == A.tolist() and source.row_lengths().tolist() == [3, 3, 3, 3]
    square = scipy.sparse.csc_array(A[:3])
    assert whole(read_matrix(write(square, barcodes=[b"a", b"b", b"c"]))) == A[:3].tolist()
    with pytest.warns(UserWarning, match="by rows or by columns"):
        read_matrix(write(square))


def test_what_only_holds_a_matrix_says_what_to_pass():
    for holder, advice in [(anndata.AnnData(A), "its X"), (xr.Dataset(), "its variables")]:
        with pytest.raises(InputError, match=advice):
            as_row_source(holder)


def test_chunks_that_were_never_written_are_told_of(path, tmp_path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", A.shape, float, chunks=(2, 3))[:2] = A[:2]
    zarr.create_array(tmp_path / "z", shape=A.shape, dtype=float, chunks=(2, 3))[:2] = A[:2]
    for given in (path, tmp_path / "z"):
        with pytest.warns(UserWarning, match="1 of its 2 chunks are not stored"):
            assert whole(read_matrix(given)) == [*A[:2].tolist(), [0, 0, 0], [0, 0, 0]]


def test_a_short_file_of_external_storage_is_not_read_as_zeros(path, tmp_path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=A, external=str(tmp_path / "raw"))
    (tmp_path / "raw").write_bytes(A[:2].tobytes())
    with pytest.raises(InputError, match="raw, which ends too soon"):
        read_matrix(path)


def test_a_file_that_another_program_is_writing_is_not_called_damaged(tmp_path):
    program = (
        "import h5py, numpy\n"
        "plain, live = h5py.File('plain', 'w'), h5py.File('live', 'w', libver='latest')\n"
        "plain['A'] = live['A'] = numpy.eye(2)\n"
        "plain.flush(); live.swmr_mode = True; print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        for name in ("plain", "live"):
            with pytest.raises(InputError, match="is still open for writing"):
                read_matrix(tmp_path / name)
        with h5py.File(tmp_path / "live", swmr=True) as file:
            assert whole(as_row_source(file["A"])) == [[1, 0], [0, 1]]
        writer.communicate(b"\n")


def test_a_file_that_this_program_is_writing_is_read_as_it_sees_it(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=A, chunks=(2, 3))
        source = read_matrix(path)
        assert not source.portable and whole(source) == A.tolist()


def test_another_process_finds_a_plugins_filter_by_itself(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=np.tile(A, (99, 1)), **hdf5plugin.Blosc())
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).read(3, 4).tolist())"
    printed = subprocess.check_output(
        [sys.executable, "-c", program], input=pickle.dumps(read_matrix(path))
    )
    assert printed.strip() == b"[[10.0, 11.0, 12.0]]"


def test_a_zipped_folder_is_a_store_and_an_unknown_codec_is_no_damage(tmp_path):
    zarr.create_array(tmp_path / "A.zarr", data=A, chunks=(2, 3), zarr_format=2)
    zipped = shutil.make_archive(tmp_path / "A", "zip", tmp_path, "A.zarr")
    assert whole(read_matrix(zipped)) == A.tolist()
    metadata = tmp_path / "A.zarr/.zarray"
    metadata.write_text(metadata.read_text().replace('"id": "', '"id": "future-'))
    with pytest.raises(InputError, match=r"^zarr cannot read .*future-"):
        read_matrix(tmp_path / "A.zarr")
