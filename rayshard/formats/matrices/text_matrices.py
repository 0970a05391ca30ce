"""A matrix from a table of text: which rows and columns are data, and which only label it."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.tables.layout import Table, counts_up, find_table
from rayshard.formats.tables.numbers import MISSING, is_number
from rayshard.formats.tables.options import TableOptions

_INDEX_NAME = re.compile(r"index|idx|id|row|no\.?|nr\.?|#", re.IGNORECASE)


def parse_text_matrix(
    text: str, source: str, *, vector: bool, options: TableOptions | None = None
) -> np.ndarray:
    """The 2-D array in CSV, TSV or blank-separated text."""
    table = find_table(text, source, one_column=vector)
    head = table.head()
    first = 1 if table.width > 1 and _has_row_labels(table, [row[0] for row in head]) else 0
    values = table.numbers(range(first, table.width))
    if min(values.shape) > 1 and not vector:
        _question_numbering(table, [row[first:] for row in head])
    return values


def _has_row_labels(table: Table, column: list[str]) -> bool:
    name = table.header[0] if table.header else None
    if name in ("", "Unnamed: 0") or (name and _INDEX_NAME.fullmatch(name) and counts_up(column)):
        return True
    if len(column) < 2 and not name:
        return False
    return all(
        cell[:1].isalpha() and not is_number(cell) and not MISSING.fullmatch(cell)
        for cell in column
    ) and not {cell.lower() for cell in column} <= {"true", "false"}


def _question_numbering(table: Table, head: list[list[str]]) -> None:
    """Speak up if the first row or column may be a numbering, which would pass for data."""
    top, left = head[0], [row[0] for row in head]
    if not table.header and counts_up(top):
        fractions = _mostly_fractions([cell for row in head[1:] for cell in row])
        if fractions and top[0] == "0":
            raise InputError(
                f"{table.source}: the first row (0, 1, ...) may be data, or the column numbers "
                "that pandas writes. Delete it if it is a header, or write its 0 as 0.0."
            )
        if len(top) > 2 and (fractions or (top[0] == "0" and not counts_up(top + head[1]))):
            _warn(table, "row", top)
    others = [cell for row in head for cell in row[1:]]
    if len(left) > 2 and counts_up(left) and (left[0] == "0" or _mostly_fractions(others)):
        _warn(table, "column", left)


def _mostly_fractions(cells: Sequence[str]) -> bool:
    return 2 * sum("." in cell or "," in cell for cell in cells) > len(cells)


def _warn(table: Table, part: str, cells: Sequence[str]) -> None:
    warnings.warn(
        f"{table.source}: the first {part} ({', '.join(cells[:3])}, ...) is read as data. "
        "Delete it if it is only a numbering.",
        stacklevel=2,
    )
