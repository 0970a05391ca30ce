import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rayshard.errors import InputError
from rayshard.formats.matrices.files import read_matrix, read_vector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def folder(tmp_path):
    """Part number n holds the one row [n]. Names that are no parts become small files of text."""

    def write(*parts, others=()):
        for name in (*parts, *others):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text("{}")
        for number, name in enumerate(parts):
            pq.write_table(pa.table({"a": [number]}), tmp_path / name)
        return tmp_path

    return write


@pytest.mark.parametrize(
    "parts",
    [
        ["09ff-0.parquet", "0a1f-0.parquet", "10aa-0.parquet", "1c00-0.parquet"],
        ["part.9.parquet", "part.10.parquet", "part.11.parquet"],
        ["10/p9.parquet", "10/p10.parquet", "9/p0.parquet"],
        ["000000_0", "000001_0", "later.parquet.gzip"],
    ],
)
def test_parts_follow_pyarrows_order_or_their_counter(folder, parts):
    path = folder(*parts, others=["README.md", ".part.crc", "_hidden/p.parquet"])
    assert read_vector(path).tolist() == list(range(len(parts)))


@pytest.mark.parametrize(
    ("other", "named", "message"),
    [
        ("_delta_log/0.json", "", "a Delta table"),
        ("_delta_log/0.json", "data/y=1", "a Delta table"),
        (".hoodie/hoodie.properties", "", "a Hudi table"),
        ("metadata/v1.metadata.json", "", "an Iceberg table"),
        ("metadata/v1.metadata.json", "data", "an Iceberg table"),
        ("_spark_metadata/0", "", "a Spark stream"),
        ("_temporary/0/task", "", "not whole yet"),
        ("data/y=1/q.parquet", "data/y=1", r"q.parquet is cut short"),
    ],
)
def test_a_table_with_a_log_or_an_unfinished_part_is_refused(folder, other, named, message):
    with pytest.raises(InputError, match=message):
        read_matrix(folder("data/y=1/p.parquet", others=[other]) / named)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (["part.0.parquet", "part.1.parquet", "part.3.parquet"], "there is no number 2"),
        (["t-00000-of-00003.parquet", "t-00001-of-00003.parquet"], "only 2 of the 3 parts"),
        (["test-0-of-1.parquet", "train-0-of-1.parquet"], "several sets of parts"),
        (["year=2023/p.parquet", "year=2024/p.parquet"], "in the folders' names: year"),
    ],
)
def test_a_doubt_about_the_parts_is_told(folder, parts, message):
    with pytest.warns(UserWarning, match=message):
        assert read_vector(folder(*parts)).tolist() == list(range(len(parts)))


def test_a_part_that_the_summary_lists_must_be_there(tmp_path):
    table, footers = pa.table({"a": [1.0]}), []
    for name in ("x", "y"):
        options = {"basename_template": name + "{i}.parquet", "metadata_collector": footers}
        pq.write_to_dataset(table, tmp_path, **options)
    pq.write_metadata(table.schema, tmp_path / "_metadata", footers)
    assert read_matrix(tmp_path).shape == (2, 1)
    (tmp_path / "y0.parquet").unlink()
    with pytest.raises(InputError, match=r"_metadata lists y0\.parquet"):
        read_matrix(tmp_path)


def test_an_index_that_lost_its_metadata_is_left_out(tmp_path):
    pq.write_table(pa.table({"a": [1, 2], "__index_level_0__": [9, 4]}), tmp_path / "t")
    assert read_matrix(tmp_path / "t").read(0, 2).tolist() == [[1], [2]]


def test_labels_are_never_taken_for_sparks_vectors(tmp_path):
    vector = {"type": 1, "size": 2, "indices": [0, 1], "values": [1.0, 2.0]}
    pq.write_table(pa.table({"label": [7.0], "features": [vector]}), tmp_path / "t")
    with pytest.raises(InputError, match=r"vector_to_array\('features'\)"):
        read_matrix(tmp_path / "t")
    assert np.array_equal(read_vector(tmp_path / "t"), [7])
