"""A matrix from a table of text: which rows and columns are data, and which only label it."""

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.tables.layout import find_table
from rayshard.formats.tables.names import names_an_id, names_labels
from rayshard.formats.tables.numbers import (
    MISSING,
    are_whole,
    counts_up,
    is_number,
    rises,
    share_of_fractions,
)
from rayshard.formats.tables.numeric_headers import question_first_row
from rayshard.formats.tables.options import TableOptions
from rayshard.formats.tables.table import Table, quote_cells
from rayshard.formats.tables.triplets import read_triplets, refuse_undeclared_triplets

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_INDEX_NAME = re.compile(r"index|idx|id|row|no\.?|nr\.?|#", re.IGNORECASE)
_DATE_OR_TIME = re.compile(
    r"\d{4}(-\d\d|-?Q\d)|\d{1,4}([-/.])\w{1,3}\2\d{1,4}\b.*|\d\d?\.? [^\W\d]{3,}\.? \d{4}.*"
    r"|\d\d?:\d\d.*"
)


def parse_text_matrix(
    text: str, source: str, *, vector: bool, options: TableOptions | None = None
) -> "np.ndarray | csr_array":
    """The 2-D array in CSV, TSV or blank-separated text. It is sparse with `options.triplets`."""
    options = options or TableOptions()
    table = find_table(text, source, one_column=vector, options=options)
    if not vector:
        if options.triplets is not None:
            return read_triplets(table, text, options)
        refuse_undeclared_triplets(table, text, options)
    head = table.head()
    has_index = options.index
    if has_index is None:
        has_index = table.width > 1 and _has_row_labels(table, [row[0] for row in head], options)
    elif has_index and table.width == 1:
        raise InputError(f"{source} has only one column, so that cannot be an index of its rows.")
    first = int(has_index)
    try:
        table.refuse_text(range(first, table.width))
        values = table.numbers(range(first, table.width))
    except InputError as error:
        raise InputError(f"{error}{_hint(table, head, first, options)}") from None
    question_first_row(table, first, options)
    if options.index is None and table.width - first > 1:
        _question_columns(table, head, first, options)
    return values


def _has_row_labels(table: Table, column: list[str], options: TableOptions) -> bool:
    name = table.name(0)
    if table.labelled or (table.header and name in ("", "Unnamed: 0")):
        return True
    if _INDEX_NAME.fullmatch(name) and counts_up(column):
        return True
    are_labels = all(map(_is_label, column)) and not {*map(str.lower, column)} <= {"true", "false"}
    if are_labels and (len(column) > 1 or names_labels(name)):
        return True
    is_id = names_an_id(name) and len(set(column)) == len(column) and all(column)
    if (are_labels and name) or (is_id and share_of_fractions(column) == 0):
        fix = "Correct it if it is data, or else leave its name blank."
        warnings.warn(
            f"{table.source}: the first column, {name!r} ({quote_cells(column)}), is dropped as "
            f"row labels. {fix if options.flag_prefix is None else options.advice('index')}",
            stacklevel=2,
        )
        return True
    return False


def _is_label(cell: str) -> bool:
    is_word = cell[:1].isalpha() and not is_number(cell) and not MISSING.fullmatch(cell)
    return is_word or bool(_DATE_OR_TIME.fullmatch(cell))


def _question_columns(
    table: Table, head: list[list[str]], first: int, options: TableOptions
) -> None:
    """Speak up if a column that is read as data may only label the rows."""
    for index in range(first, table.width if table.header else 1):
        name, column = table.name(index), [row[index] for row in head]
        if not are_whole(column):
            continue
        doubtful = names_an_id(name) or name.startswith("Unnamed: ")
        if index == 0 and not doubtful:
            fractions = share_of_fractions([cell for row in head for cell in row[1:]]) > 0.5
            from_zero = column[0] == "0" and counts_up(column)
            is_unique = len(set(column)) == len(column)
            is_ordered = len(column) > 2 and (from_zero or (fractions and rises(column)))
            doubtful = is_ordered or (is_unique and names_labels(name))
        if doubtful:
            which = f"column {name!r}" if index else "first column"
            fix = options.advice("index") if index == 0 else "Delete it if it labels the rows."
            if index and options.flag_prefix is not None:
                fix += f" To keep it, give --{'' if first else 'no-'}{options.flag_prefix}index."
            warnings.warn(
                f"{table.source}: the {which} ({quote_cells(column)}) is read as data. {fix}",
                stacklevel=2,
            )
            return


def _hint(table: Table, head: list[list[str]], first: int, options: TableOptions) -> str:
    """The flag that may help, if the words in the table are in its first column or row."""
    if options.flag_prefix is None or len(head) < 2:
        return ""
    words = sum(not is_number(row[0]) for row in head)
    if options.index is None and not first and table.width > 1 and 2 * words > len(head):
        return f" If the first column labels the rows, give --{options.flag_prefix}index."
    if options.header is None and not table.header and not all(map(is_number, head[0][first:])):
        return f" If the first row names the columns, give --{options.flag_prefix}header."
    return ""
