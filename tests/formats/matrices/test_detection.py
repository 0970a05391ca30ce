import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rayshard.errors import InputError
from rayshard.formats import compression
from rayshard.formats.matrices.files import read_matrix, read_vector, split_name

MATRIX = b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 3\n2 1 4\n"
COLUMN = b"%%MatrixMarket matrix array real general\n2 1\n5\n6\n"
A = [[0, 3], [4, 0]]
PACKERS = [gzip.compress, bz2.compress, lzma.compress]


def tar(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def harwell_boeing():
    buffer = io.StringIO()
    scipy.io.hb_write(buffer, scipy.sparse.csc_array(A, dtype=float))
    return buffer.getvalue().encode()


def test_a_real_name_with_a_colon_wins(file, tmp_path):
    plain, odd = file("1", "a"), file("2", "a:b")
    assert split_name(odd) == (odd, None)
    assert split_name(f"{odd}:X") == (odd, "X")
    assert split_name(Path(f"{plain}:group/X:Y")) == (plain, "group/X:Y")
    assert split_name(tmp_path / "absent:X") == (tmp_path / "absent:X", None)
    with pytest.raises(InputError, match="Leave out :X"):
        read_matrix(f"{plain}:X")


def test_a_name_chooses_in_an_npz(tmp_path):
    np.savez(tmp_path / "a.npz", A=np.eye(2), B=A)
    assert read_matrix(tmp_path / "a.npz:B").tolist() == A


@pytest.mark.parametrize("pack", PACKERS)
def test_every_stream_of_a_compressed_file_is_read_or_refused(file, pack):
    first, second = pack(b"1.5 2\n3 4\n"), pack(b"5 6\n")
    assert read_matrix(file(first + second + bytes(4))).tolist() == [[1.5, 2], [3, 4], [5, 6]]
    for damaged in (first + second[:-5], first + b"x" + second[1:]):
        with pytest.raises(InputError, match="cut short or damaged"):
            read_matrix(file(damaged))


@pytest.mark.parametrize("pack", [*PACKERS, bytes, lambda data: zipped({"a": data})])
def test_unpacking_has_a_limit(file, pack, monkeypatch):
    monkeypatch.setattr(compression, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="the limit for text and for compressed files"):
        read_matrix(file(pack(b"1 2\n" * 300)))


@pytest.mark.parametrize("pack", [tar, lambda files: gzip.compress(tar(files)), zipped])
def test_the_collections_archive_gives_its_matrix(file, pack):
    path = file(pack({"m/m_b.mtx": COLUMN, "m/._m.mtx": b"\0", "m/m.mtx": MATRIX}))
    assert read_matrix(path).toarray().tolist() == A
    assert (
        read_vector(f"{path}:m_b").tolist() == read_vector(f"{path}:m/m_b.mtx").tolist() == [5, 6]
    )
    with pytest.raises(InputError, match=r"several files: m/m_b.mtx, m/m.mtx. Name the vector"):
        read_vector(path)
    with pytest.raises(InputError, match=r"no file 'x'. It holds m/m_b.mtx"):
        read_matrix(f"{path}:x")


def test_an_archives_only_data_file_needs_no_name(file):
    path = file(zipped({"readme.html": "Hello", "graph.mtx.gz": gzip.compress(MATRIX)}))
    assert read_matrix(path).toarray().tolist() == A


REFUSED = [
    (harwell_boeing(), "Harwell-Boeing .* scipy.io.hb_read"),
    (gzip.compress(tar({"m/m.rb": harwell_boeing().lower()})), "m/m.rb is a Harwell-Boeing"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), "workbook. Export it as CSV"),
    (zipped({"mimetype": "", "content.xml": ""}), "workbook"),
    (zipped({"a/data.pkl": ""}), "PyTorch"),
    (b"\x28\xb5\x2f\xfd\0", "Zstandard"),
    (b"ARROW1\0\0", "Feather"),
    (gzip.compress(b"X\n\0\0\0\3"), "R data"),
    (b"# Created by Octave\n# name: A\n# type: sparse matrix\n1 1 5\n2 2 6\n", "Octave"),
    (b"# name: A\n# type: matrix\n 1 2\n\n# name: B\n# type: matrix\n 3 4\n", "save -v7"),
    (b"<!DOCTYPE html>\n<p>404</p>", "web page"),
    (gzip.compress(gzip.compress(MATRIX)), "compressed twice"),
    (tar({"a.tar": tar({"m.mtx": MATRIX})}), "an archive in an archive"),
    (tar({"a.mtx": MATRIX, "b.mtx": MATRIX})[:1100], "cut short"),
    (tar({"m.mtx": MATRIX[:-6]}), "m.mtx promises 2 entries"),
    (zipped({}), "without files"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_what_cannot_be_read_is_named(file, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(file(content))


def test_a_member_can_be_named_as_it_is_listed(file):
    assert read_matrix(f"{file(tar({'./m.mtx': MATRIX}))}:./m.mtx").toarray().tolist() == A
    mixed = file(zipped({"m.mtx": MATRIX, "x.npy": b""}))
    assert read_matrix(f"{mixed}:m.mtx").toarray().tolist() == A


def test_no_array_of_the_wrong_kind_is_suggested(tmp_path):
    np.savez(tmp_path / "a.npz", A=np.eye(2), B=A)
    with pytest.raises(InputError, match=r"holds no vector, only A \(2, 2\), B"):
        read_vector(tmp_path / "a.npz")


@pytest.mark.parametrize("spell", [str, Path])
def test_a_url_is_not_taken_for_a_missing_file(spell):
    with pytest.raises(InputError, match="is a URL"):
        read_matrix(spell("abfs://container/A.zarr"))
