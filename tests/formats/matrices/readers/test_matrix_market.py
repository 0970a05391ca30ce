import io
import random
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rayshard.errors import InputError
from rayshard.formats.matrices.files import read_matrix
from rayshard.formats.matrices.readers import matrix_market, plain_lines
from rayshard.formats.matrices.readers.matrix_market import (
    parse_matrix_market,
    read_plain_matrix_market,
)

BANNER = "%%MatrixMarket matrix coordinate real general\n"
VALUES = ["1", "-25", "1.", ".5", "-0.125e+03", "3E2", "1.e-2", "0.12345678901234567", "1e-320"]


def mutated(rng, text):
    position = rng.randrange(len(text))
    return (
        text[:position]
        + rng.choice([*"012 \t\r\n.eE+-,D%x", ""])
        + text[position + rng.randrange(2) :]
    )


def test_plain_lines_are_those_of_the_regular_expression():
    rng = random.Random(0)
    value = r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
    outcomes = set()
    for _ in range(600):
        indices, values = rng.choice([(2, 0), (2, 1), (2, 2), (0, 1)])
        lines = [" ".join(["12"] * indices + rng.choices(VALUES, k=values)) for _ in range(14)]
        text = mutated(rng, rng.choice(["\n", "\r\n"]).join(lines))
        pattern = r"[ \t]*" + r"[ \t]+".join([r"\d+"] * indices + [value] * values) + r"[ \t]*\r?"
        filled = [line for line in text.split("\n") if not re.fullmatch(r"[ \t]*\r?", line)]
        expected = len(filled) if all(re.fullmatch(pattern, line) for line in filled) else None
        assert plain_lines.count_plain_lines(text.encode(), indices, values) == expected, text
        outcomes.add(expected)
    assert {None, 14} <= outcomes


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("coordinate real general", "3 3 3\n1 1 {}\n3 2 {}\n1 1 {}"),
        ("coordinate integer symmetric", "3 3 3\r\n1 1 {}\r\n\r\n 3\t2 {} \r\n2 1 {}\r\n"),
        ("coordinate complex hermitian", "3 3 2\n2 1 {} {}\n1 3 {} 1\n"),
        ("coordinate pattern general", "3 3 2\n2 1\n1 3 "),
        ("array real skew-symmetric", "3 3\n{}\n{}\n\n{}\n\n"),
    ],
)
def test_the_fast_reader_accepts_only_what_the_careful_one_reads_alike(kind, body):
    def parse(reader, content):
        try:
            matrix = reader(content, "a.mtx")
        except InputError as error:
            return str(error)
        return None if matrix is None else scipy.sparse.coo_array(matrix).toarray().tolist()

    rng = random.Random(0)
    for trial in range(60):
        text = body.format(*rng.choices(VALUES, k=3))
        text = f"%%MatrixMarket matrix {kind}\n% é\n{mutated(rng, text) if trial > 9 else text}"
        fast = parse(read_plain_matrix_market, io.BytesIO(text.encode()))
        assert isinstance(fast, list) or trial > 9
        assert fast in (None, parse(parse_matrix_market, text)), text


@pytest.mark.parametrize(
    "line", ["1 1 1.2.3", "1 1 1e", "1 1 2-1", "1 1.5 2", "1 1.5", "3 1 1", "1 1 1e999"]
)
def test_what_scipy_lets_pass_is_refused(file, line):
    with pytest.raises(InputError, match=r"line 4|infinity at row 1, column 1"):
        read_matrix(file(f"{BANNER}2 2 2\n2 2 1\n{line}\n"))


def test_every_block_of_a_long_file_is_checked(file, monkeypatch):
    monkeypatch.setattr(matrix_market, "_BLOCK_BYTES", 200)
    matrix = scipy.sparse.random_array((30, 20), density=0.2, random_state=0)
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix)
    assert np.array_equal(read_plain_matrix_market(buffer, "a").toarray(), matrix.toarray())
    with pytest.raises(InputError, match=r"line 123, column 3: .* is not a number"):
        read_matrix(file(buffer.getvalue()[:-1] + b"x\n"))
    with pytest.raises(InputError, match="promises 120 entries but has 121"):
        read_matrix(file(buffer.getvalue() + b"\n" * 999 + b"junk"))


def test_a_huge_sparse_matrix_stays_sparse(file, monkeypatch):
    monkeypatch.setattr("rayshard.formats.size_limit.available_bytes", lambda: 2**40)
    matrix = read_matrix(file(f"{BANNER}1000000 5000000000 1\n7 4999999999 2.5\n"))
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert (matrix.nnz, matrix[6, 4_999_999_998], matrix.dtype) == (1, 2.5, np.float64)


@pytest.mark.parametrize("sorted_by", [0, 1, 2], ids=["row", "column", "value"])
def test_entries_in_any_order_give_sorted_rows_without_repeats(file, sorted_by):
    entries = np.random.default_rng(0).integers(2, 7, size=(40, 3))
    entries = entries[entries[:, sorted_by].argsort()]
    expected = np.zeros((8, 7))
    np.add.at(expected, (entries[:, 0] - 1, entries[:, 1] - 1), entries[:, 2])
    lines = "".join(f"{row} {col} {value}\n" for row, col, value in entries)
    matrix = read_matrix(file(f"{BANNER}8 7 40\n{lines}"))
    assert np.array_equal(matrix.toarray(), expected)
    assert np.array_equal(matrix.indices, expected.nonzero()[1])
