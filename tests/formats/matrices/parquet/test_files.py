from decimal import Decimal

import cloudpickle
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rayshard.errors import InputError
from rayshard.formats.matrices.files import describe_matrix, read_matrix, read_vector
from rayshard.formats.matrices.parquet import files as parquet_files
from rayshard.formats.tables.options import TableOptions

A = np.random.default_rng(0).standard_normal((24, 3))
COLUMNS = dict(zip("abc", A.T, strict=True))


@pytest.fixture
def table(tmp_path):
    def write(columns, name="table.dat"):
        pq.write_table(pa.table(columns), tmp_path / name, row_group_size=7)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "columns",
    [
        COLUMNS,
        {"id": range(24), "vector": A.tolist()},
        {"vector": pa.FixedSizeListArray.from_arrays(A.ravel(), 3)},
        {"vector": pa.FixedShapeTensorArray.from_numpy_ndarray(A)},
        pd.DataFrame(A, index=np.arange(24) ** 2),
    ],
    ids=["columns", "lists", "fixed lists", "tensor", "pandas index"],
)
def test_any_stretch_of_rows_is_read(table, columns, monkeypatch):
    monkeypatch.setattr(parquet_files, "_BATCH_ENTRIES", 9)
    source = cloudpickle.loads(cloudpickle.dumps(read_matrix(table(columns))))
    assert (source.shape, source.chunk_rows, source.readable_here()) == ((24, 3), 7, True)
    for start, stop in [(0, 24), (1, 2), (4, 16), (7, 14), (13, 24)]:
        assert np.array_equal(source.read(start, stop), A[start:stop])


@pytest.mark.parametrize(
    ("types", "kept"),
    [
        (("int8", "int8"), "int8"),
        (("bool", "bool"), "bool"),
        (("int8", "uint8"), "int16"),
        (("int16", "uint16"), "float64"),
        (("int8", "int64"), "float64"),
        (("int8", "float32"), "float64"),
    ],
)
def test_whole_numbers_stay_narrow_only_if_all_columns_are(table, types, kept):
    values = np.array([[-100, 200], [0, 1], [77, 0]])
    columns = {
        name: column.astype(kind) for name, column, kind in zip("ab", values.T, types, strict=True)
    }
    rows = read_matrix(table(columns)).read(0, 3)
    assert rows.dtype == kept
    assert np.array_equal(rows, np.column_stack(list(columns.values())))


def test_a_folder_is_read_in_the_order_of_its_numbers(table, tmp_path):
    for part in range(12):
        table({"v": A[2 * part : 2 * part + 2].tolist()}, f"part.{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    source = read_matrix(tmp_path)
    assert np.array_equal(source.read(3, 23), A[3:23])
    table(COLUMNS, "part.12.parquet")
    assert not source.readable_here()
    with pytest.raises(InputError, match="other columns"):
        read_matrix(tmp_path)


def test_names_choose_columns_and_words_are_left_out_aloud(table):
    path = table({"word": ["w"] * 24, **COLUMNS})
    with pytest.warns(UserWarning, match="hold no numbers: word"):
        assert describe_matrix(path) == (24, 3, "float64")
    assert np.array_equal(read_matrix(f"{path}:c,a").read(0, 24), A[:, [2, 0]])
    assert np.array_equal(read_vector(f"{path}:b"), A[:, 1])
    with pytest.raises(InputError, match="Name the vector"):
        read_vector(path)


def test_every_kind_of_number_is_read(table):
    assert describe_matrix(table({"a": np.ones(2, np.float32)})) == (2, 1, "float32")
    path = table({"a": [True], "b": [3], "c": [Decimal("1.25")]})
    assert read_matrix(path).read(0, 1).tolist() == [[1, 3, 1.25]]
    for others in ({"b": [-1]}, {"b": [-1], "c": [0.5]}):
        path = table({"a": pa.array([2**63], pa.uint64()), **others})
        assert read_matrix(path).read(0, 1)[0, :2].tolist() == [2.0**63, -1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1] * 8 + [None]}, "row 9, column 'a': a value is missing"),
        ({"a": [[1, 2], [3, None]]}, "row 2, column 'a': a value is missing"),
        ({"a": [[1, 2], [3], [4, 5, 6]]}, "row 2, column 'a': every list must have 2"),
        ({"a": ["word"]}, "no array of numbers"),
        ({"a": np.ones(0)}, "is empty"),
    ],
)
def test_a_bad_table_is_refused(table, columns, message):
    with pytest.raises(InputError, match=message):
        source = read_matrix(table(columns))
        source.read(0, source.shape[0])


def test_a_file_that_is_cut_short_is_refused(table, file):
    with pytest.raises(InputError, match="cut short"):
        read_matrix(file(table(COLUMNS).read_bytes()[:-9]))


def test_a_column_of_ids_is_questioned_and_settled_by_the_flag(table):
    path = table({"id": range(24), **COLUMNS})
    with pytest.warns(UserWarning, match="'id' .* is read as data. Give --index"):
        assert read_matrix(path, TableOptions(flag_prefix="")).shape == (24, 4)
    assert np.array_equal(read_matrix(path, TableOptions(index=True)).read(0, 24), A)
