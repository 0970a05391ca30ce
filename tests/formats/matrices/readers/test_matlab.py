import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rayshard.errors import InputError
from rayshard.formats import size_limit
from rayshard.formats.matrices.files import read_matrix, read_vector

A = np.array([[1.0, 0, -3], [0, 5, 6]])
PROBLEM = {
    "name": "a/b",
    "A": scipy.sparse.csc_array(A),
    "id": 7,
    "b": [[1.0], [2.0]],
    "aux": {"coord": np.ones((2, 2)), "cell": np.array([1, "x"], object)},
}


def mat(variables, **settings):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, **settings)
    return buffer.getvalue()


@pytest.mark.parametrize("settings", [{}, {"do_compression": True}, {"format": "4"}], ids=str)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "matrix", [A, A * (1 + 2j), A.astype(np.int16), A != 0], ids=lambda a: a.dtype.name
)
def test_a_matrix_is_found_among_other_variables(file, matrix, sparse, settings):
    stored = scipy.sparse.csc_array(matrix) if sparse else matrix
    path = file(mat({"n": 3.0, "M": stored, "x": [1.0, 2, 3], "note": "words"}, **settings))
    found = read_matrix(path)
    assert isinstance(found, scipy.sparse.csr_array if sparse else np.ndarray)
    assert found.dtype == np.result_type(matrix, float)
    assert np.array_equal(found.toarray() if sparse else found, matrix)
    assert read_vector(path).tolist() == [1, 2, 3]


def test_the_collections_problem_gives_its_matrix_and_its_other_fields(file):
    path = file(mat({"Problem": PROBLEM}, do_compression=True))
    assert np.array_equal(read_matrix(path).toarray(), A)
    assert read_vector(path).tolist() == [1, 2]
    assert read_matrix(f"{path}:Problem.aux.coord").tolist() == [[1, 1], [1, 1]]
    with pytest.raises(InputError, match=r"It holds Problem.A \(2, 3\), Problem.id"):
        read_matrix(f"{path}:B")


def test_single_precision_is_kept(file):
    assert read_matrix(file(mat({"A": A.astype(np.float32)}))).dtype == np.float32


def test_unpacking_has_a_limit(file, monkeypatch):
    monkeypatch.setattr(size_limit, "MAX_DENSE_BYTES", 10_000)
    with pytest.raises(InputError, match="too big for memory: it unpacks"):
        read_matrix(file(mat({"A": np.zeros((100, 100))}, do_compression=True)))


def test_a_damaged_byte_never_ends_the_process(file):
    content = mat({"Problem": {"A": scipy.sparse.csc_array(A * 1j)}})
    refused = 0
    for position in range(128, len(content)):
        damaged = bytearray(content)
        damaged[position] ^= 0x55
        try:
            read_matrix(file(bytes(damaged)))
        except InputError:
            refused += 1
    assert refused > 100
    with pytest.raises(InputError, match="cut short"):
        read_matrix(file(content[:-8]))
