"""What `multiply` makes of its files and flags, before it starts a cluster."""

import h5py
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from rayshard.cli.multiply import multiply_command
from rayshard.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def multiply(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = typer.Typer()
    app.command()(multiply_command)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("flags", "shapes"),
    [
        ("--header --index --vector-header", "is 3 × 2.* has 4"),
        ("--no-header --index --vector-header", "is 4 × 2.* has 4"),
        ("--header --no-index --no-vector-header", "is 3 × 3.* has 5"),
    ],
)
def test_each_file_is_settled_by_its_own_flags(multiply, tmp_path, flags, shapes):
    (tmp_path / "a.csv").write_text("0,1,2\n7,1.5,2.5\n8,3.5,4.5\n9,5.5,6.5\n")
    (tmp_path / "x.csv").write_text("0\n1.5\n2.5\n3.5\n4.5\n")
    with pytest.raises(InputError, match=shapes):
        multiply(f"a.csv x.csv -o y.csv {flags}")


def test_the_vector_gives_triplets_their_width(multiply, tmp_path):
    (tmp_path / "a.csv").write_text("row,col,value\n1,1,4.0\n2,3,5.0\n")
    (tmp_path / "x.csv").write_text("id,x\n11,1.5\n17,2.5\n")
    with pytest.raises(InputError, match="index 3 is beyond the vector's 2 entries"):
        multiply("a.csv x.csv -o y.csv --triplets 1 --vector-index")


def test_arrays_are_neither_overwritten_nor_taken_for_triplets(multiply, tmp_path):
    np.savez(tmp_path / "both.npz", A=np.eye(3), x=np.ones(3))
    with pytest.raises(InputError, match="is one of the inputs"):
        multiply("both.npz:A both.npz:x -o both.npz")
    with pytest.raises(InputError, match="--triplets is for a table of text"):
        multiply("both.npz:A both.npz:x -o y.csv --triplets 0")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = np.eye(3)
    with pytest.raises(InputError, match="--triplets is for a table of text"):
        multiply("a.h5 both.npz:x -o y.csv --triplets 0")
