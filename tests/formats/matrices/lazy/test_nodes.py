import gzip
import json
import shutil
import sys

import cloudpickle
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError
from rayshard.formats.matrices.files import describe_matrix, read_matrix, read_vector

A = np.array([[1.0, 0, -3], [0, 0, 0], [0, 5, 6], [7, 0, 0]])


def rows(path, start=0, stop=4):
    source = read_matrix(path)
    assert isinstance(source, RowSource)
    if source.portable:
        source = cloudpickle.loads(cloudpickle.dumps(source))
    assert source.readable_here()
    return source.read(start, stop)


@pytest.fixture(params=["hdf5", "zarr2", "zarr3"])
def tree(request, tmp_path):
    """Saves arrays by name, and attributes by group, and returns the path."""

    def write(arrays, **attributes):
        path = tmp_path / "tree.dat"
        if request.param == "hdf5":
            root = h5py.File(path, "w")
        else:
            root = zarr.open_group(path, mode="w", zarr_format=int(request.param[-1]))
        for name, array in arrays.items():
            root[name] = np.asarray(array)
        for name, values in attributes.items():
            root[name].attrs.update(values)
        if request.param == "hdf5":
            root.close()
        return path

    return write


def anndata(tree, layout="csr", **damage):
    matrix = scipy.sparse.coo_array(A).asformat(layout)
    parts = {part: getattr(matrix, part) for part in ("data", "indices", "indptr")} | damage
    attributes = {"encoding-type": f"{layout}_matrix", "shape": [4, 3]}
    return tree({f"X/{name}": part for name, part in parts.items()}, X=attributes)


def test_the_only_matrix_and_the_only_vector_need_no_name(tree):
    path = tree({"deep/A": A.astype(">i2"), "x": [1, 2, 3]})
    assert describe_matrix(path) == (4, 3, "float64")
    assert np.array_equal(rows(path, 1, 3), A[1:3])
    assert read_vector(path).tolist() == [1, 2, 3]


def test_a_name_chooses_and_the_message_lists_the_names(tree):
    path = tree({"A": A, "more/B": 1j * A, "column": A[:, :1]})
    assert np.array_equal(rows(f"{path}:/more/B"), 1j * A)
    assert read_vector(f"{path}:column").tolist() == [1, 0, 0, 7]
    with pytest.raises(InputError, match=r"A \(4, 3\), .*more/B \(4, 3\). Name the matrix"):
        read_matrix(path)
    for name in ("C", "more", "A/deeper"):
        with pytest.raises(InputError, match=rf"no array '{name}'. It holds A \(4, 3\)"):
            read_matrix(f"{path}:{name}")


def test_a_csr_group_gives_sparse_rows(tree):
    path = anndata(tree)
    for start, stop in [(0, 4), (1, 2), (2, 4)]:
        assert np.array_equal(rows(path, start, stop).toarray(), A[start:stop])


def test_a_csc_group_is_read_whole(tree):
    assert np.array_equal(read_matrix(anndata(tree, "csc")).toarray(), A)


@pytest.mark.parametrize(
    "damage",
    [
        {"indices": [0, 2, 1, 3, 0]},
        {"indices": [0, 2, 1, -1, 0]},
        {"indices": [0, 2, 1, 1.5, 0]},
        {"indptr": [0, 2**32 + 2, 2, 4, 5]},
        {"indptr": [0, 2, 2, 4, 4]},
        {"indptr": [1, 2, 2, 4, 5]},
        {"indptr": [0, 2, 5]},
    ],
    ids=str,
)
@pytest.mark.parametrize("tree", ["hdf5"], indirect=True)
def test_a_damaged_csr_group_is_refused(tree, damage):
    with pytest.raises(InputError, match="damaged"):
        rows(anndata(tree, **damage))


def test_packed_numbers_are_refused(tree):
    with pytest.raises(InputError, match="scale_factor"):
        read_matrix(tree({"A": A}, A={"scale_factor": 0.01}))


def test_a_missing_library_is_named_with_its_extra(tree, monkeypatch):
    path = tree({"A": A})
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=rf"rayshard\[{'zarr' if path.is_dir() else 'hdf5'}\]"):
        read_matrix(path)


def test_matlab_7_3_is_transposed_back(tmp_path):
    path = tmp_path / "a.mat"
    sparse = scipy.sparse.csc_array(A)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["D"] = A.T
        file["Z"] = np.ascontiguousarray((A + 2j * A).T).view([("real", "f8"), ("imag", "f8")])
        file["title"] = np.ones((9, 2), np.uint16)
        file["Problem/A/data"] = sparse.data
        file["Problem/A/ir"] = sparse.indices.astype(np.uint64)
        file["Problem/A/jc"] = sparse.indptr.astype(np.uint64)
        file["zeros/jc"] = np.zeros(4, np.uint64)
        for name in ("D", "Z", "title", "Problem/A", "zeros"):
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "title" else "double")
        file["Problem/A"].attrs["MATLAB_sparse"] = file["zeros"].attrs["MATLAB_sparse"] = 4
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert np.array_equal(rows(f"{path}:D", 1, 4), A[1:])
    assert np.array_equal(rows(f"{path}:Z"), A + 2j * A)
    assert np.array_equal(read_matrix(path).toarray(), A)
    assert np.array_equal(read_matrix(f"{path}:Problem.A").toarray(), A)
    assert np.array_equal(read_matrix(f"{path}:zeros").toarray(), 0 * A)
    with pytest.raises(InputError, match="no array 'title'"):
        read_matrix(f"{path}:title")


def test_links_and_virtual_datasets_are_followed_but_never_filled_in(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["inner"] = A
    path = tmp_path / "whole.h5"
    with h5py.File(path, "w") as file:
        file["inner"] = -A
        file["linked"] = h5py.ExternalLink("part.h5", "inner")
        layout = h5py.VirtualLayout(A.shape, float)
        layout[:] = h5py.VirtualSource("part.h5", "inner", A.shape)
        file.create_virtual_dataset("virtual", layout)
    assert np.array_equal(rows(f"{path}:linked"), A)
    assert np.array_equal(rows(f"{path}:virtual"), A)
    source = read_matrix(f"{path}:virtual")
    assert not source.portable
    (tmp_path / "part.h5").unlink()
    for read in (lambda: read_matrix(f"{path}:virtual"), lambda: source.read(0, 4)):
        with pytest.raises(InputError, match=r"part.h5:inner is missing"):
            read()


@pytest.mark.filterwarnings("ignore:.*are not stored")
def test_odd_hdf5_files_are_refused(tmp_path, file):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as root:
        root["circle"] = root
        root.create_dataset("wide", (2, 10**12), float, chunks=(1, 100))
        root.create_dataset("odd", (2, 2), float, compression=32999, allow_unknown_filter=True)
    for given, message in [
        (path, "too many groups"),
        (f"{path}:wide", "too big for memory"),
        (f"{path}:odd", "filter 32999"),
        (file(path.read_bytes()[:900]), "cut short"),
        (file(gzip.compress(path.read_bytes()), "a.h5.gz"), "Unpack it"),
    ]:
        with pytest.raises(InputError, match=message):
            read_matrix(given)


def test_a_zarr_array_may_be_a_store_by_itself_or_zipped(tmp_path):
    path = tmp_path / "a.zarr"
    zarr.create_array(path, data=A, chunks=(2, 3))
    assert np.array_equal(rows(path), A)
    assert np.array_equal(rows(shutil.make_archive(path, "zip", path)), A)
    (path / "c/1/0").write_bytes(b"junk")
    with pytest.raises(InputError, match="damaged"):
        rows(path)


def test_a_zarr_codec_never_unpickles(tmp_path):
    zarr.create_array(tmp_path, data=A, zarr_format=2)
    metadata = json.loads((tmp_path / ".zarray").read_text())
    (tmp_path / ".zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="pickle"):
        read_matrix(tmp_path)
