"""A sparse matrix from a table whose lines are row, column and perhaps value."""

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.size_limit import check_sparse_size
from rayshard.formats.tables.names import names_a_moment, names_an_id, names_no_amount, words_in
from rayshard.formats.tables.numbers import are_unix_times, are_whole, counts_up, share_of_fractions
from rayshard.formats.tables.options import TableOptions
from rayshard.formats.tables.table import Table, quote_cells

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Every row costs memory even if it is empty, so one stray id could exhaust it.
MAX_SIDE = 2**28
_ENTRY_NAMES = ("row|rows|r|i", "col|cols|column|columns|c|j")
_EDGE_NAMES = ("source|src|from|u|node ?1", "target|dst|dest|destination|to|v|node ?2")
_KONECT = re.compile(r"\s*% *(sym|asym|bip)\b")
_SNAP = re.compile(r"^# *(directed|undirected|nodes: *\d+\s+edges)", re.IGNORECASE | re.MULTILINE)
_HEAD_CHARACTERS = 4000


def refuse_undeclared_triplets(table: Table, text: str, options: TableOptions) -> None:
    """Refuse a table that says it lists entries or edges, which would pass for a dense matrix."""
    if options.index is not None or not 2 <= table.width <= 5:
        return
    ids = [i for i in range(table.width) if names_an_id(table.name(i))]
    pair = _named_pair(table, _ENTRY_NAMES) or _named_pair(table, _EDGE_NAMES)
    if not pair and (_graph_kind(text) or ids[:2] == [0, 1]):
        pair = (0, 1)
    if not pair or not are_whole([row[i].removesuffix(".0") for row in table.head() for i in pair]):
        return
    if options.flag_prefix is None:
        fix = (
            "Save it as Matrix Market or with scipy.sparse.save_npz. "
            "If it is a dense matrix, delete the lines above the numbers."
        )
    else:
        fix = (
            "Give --triplets 0 or --triplets 1, whichever its rows and columns are counted from. "
            "If it is a dense matrix, give --no-index."
        )
    raise InputError(
        f"{table.source} seems to list the entries of a sparse matrix or the edges of a graph, "
        f"by the columns {table.describe(pair[0])} and {table.describe(pair[1])}. {fix}"
    )


def read_triplets(table: Table, text: str, options: TableOptions) -> "csr_array":
    """The matrix that `table`, found in `text`, lists. Repeated entries add up."""
    from scipy.sparse import coo_array

    kind = _graph_kind(text)
    row_at, col_at, value_at = _find_columns(table, options, is_konect=bool(_KONECT.match(text)))
    _question_numbering(table, options)
    used = [i for i in (row_at, col_at, value_at) if i is not None]
    span = range(min(used), max(used) + 1)
    table.refuse_text(span)
    numbers = dict(zip(span, table.numbers(span).T, strict=True))
    rows, cols = (_indices(table, i, numbers[i], options.triplets or 0) for i in (row_at, col_at))
    values = np.ones(len(rows)) if value_at is None else numbers[value_at]
    if value_at is not None and not np.isfinite(values).all():
        bad = int(np.isfinite(values).argmin())
        raise InputError(
            f"{table.locate(bad, value_at)}: {values[bad]} is not finite. "
            "Correct it or delete the line."
        )
    if value_at is not None:
        _question_values(table, value_at)

    is_square = kind != "bip" and bool(value_at is None or kind or _named_pair(table, _EDGE_NAMES))
    bounded = {col_at: cols, row_at: rows} if is_square else {col_at: cols}
    width = options.cols or 1 + max(int(indices.max()) for indices in bounded.values())
    for column, indices in bounded.items():
        _check_within(table, column, indices, width, options.triplets or 0)
    shape = (width if is_square else int(rows.max()) + 1, width)
    check_sparse_size(shape, len(values), values.dtype, table.source)
    matrix = coo_array((values, (rows, cols)), shape=shape).tocsr()
    if kind in ("sym", "undirected") and (matrix != matrix.T).nnz:
        warnings.warn(
            f"{table.source} says that its graph is undirected, but each line gives one entry, so "
            "the matrix is not symmetric. List every edge in both directions if it should be.",
            stacklevel=2,
        )
    return matrix


def _graph_kind(text: str) -> str | None:
    """What the opening comments of a KONECT or SNAP file say."""
    found = _KONECT.match(text) or _SNAP.search(text, 0, _HEAD_CHARACTERS)
    return found[1].lower() if found else None


def _named_pair(table: Table, patterns: tuple[str, str]) -> tuple[int, int] | None:
    """The two columns whose names match, such as row_index and col_index, or FromNodeId."""
    names = [" ".join(words_in(name) + re.findall(r"\d+", name)) for name in table.header or []]
    first, second = (
        [i for i, name in enumerate(names) if re.fullmatch(rf"({pattern})( node)?( i\w+)?", name)]
        for pattern in patterns
    )
    return (first[0], second[0]) if first and second else None


def _find_columns(
    table: Table, options: TableOptions, *, is_konect: bool
) -> tuple[int, int, int | None]:
    """Where the row, the column and the value are."""
    has_index = options.index
    if has_index is None:
        has_index = table.width > 2 and bool(table.header) and table.name(0) in ("", "Unnamed: 0")
    # KONECT's fourth column is the time at which the edge appeared.
    columns = list(range(has_index, 3 if is_konect and table.width == 4 else table.width))
    if len(columns) not in (2, 3):
        raise InputError(
            f"{table.source} has {len(columns)} values on a line, but --triplets takes a row, a "
            "column and perhaps a value. Keep only those, or leave --triplets out if it is dense."
        )
    pair = _named_pair(table, _ENTRY_NAMES) or _named_pair(table, _EDGE_NAMES)
    row_at, col_at = pair if pair and {*pair} <= {*columns} else columns[:2]
    return row_at, col_at, next((i for i in columns if i not in (row_at, col_at)), None)


def _question_numbering(table: Table, options: TableOptions) -> None:
    top, *below = table.head()
    if table.header or options.header is not None or top[0] != "0" or not counts_up(top):
        return
    if len(top) == 3 and share_of_fractions([row[2] for row in below]) == 1:
        warnings.warn(
            f"{table.source}: the first row ({quote_cells(top)}) is read as an entry, but may be "
            f"the column numbers that pandas writes. {options.advice('header')}",
            stacklevel=2,
        )


def _question_values(table: Table, column: int) -> None:
    """The third column of a list of edges is often when each appeared, or its kind."""
    name, cells = table.name(column), [row[column] for row in table.head()]
    is_weight = {"weight", "value"} & {*words_in(name)}
    is_time = names_a_moment(name) or are_unix_times(cells)
    if not is_weight and (is_time or names_no_amount(name) or names_an_id(name)):
        warnings.warn(
            f"{table.source}: column {table.describe(column)} ({quote_cells(cells)}) is read as "
            f"the entries' values, but looks like {'times' if is_time else 'labels'}. Delete it to "
            "give each entry the value 1, or call it weight in a header if it is meant.",
            stacklevel=2,
        )


def _indices(table: Table, column: int, numbers: np.ndarray, base: int) -> np.ndarray:
    """The `numbers` of a column as indices from 0."""
    real = numbers.real
    good = (real >= base) & (real < MAX_SIDE + base) & (numbers == np.floor(real))
    if good.all():
        return real.astype(np.int32) - np.int32(base)
    bad = int(good.argmin())
    if numbers[bad] == 0:
        problem = "is no index when counting from 1. Give --triplets 0 if the file counts from 0."
    elif real[bad] >= MAX_SIDE:
        problem = f"is beyond the limit of {MAX_SIDE:,} rows or columns. Renumber them from {base}."
    else:
        problem = f"is no index: it must be a whole number, {base} or more. Correct the line."
    raise InputError(f"{table.locate(bad, column)}: {numbers[bad]:.15g} {problem}")


def _check_within(table: Table, column: int, indices: np.ndarray, width: int, base: int) -> None:
    largest = int(indices.max())
    if largest < width:
        return
    fix = f"The vector needs at least {largest + 1:,} entries."
    if largest == width and base == 0 and indices.min() > 0:
        fix = "Give --triplets 1 if the file counts from 1, or else lengthen the vector."
    raise InputError(
        f"{table.locate(int(indices.argmax()), column)}: the index {largest + base} is beyond the "
        f"vector's {width:,} entries, counting from {base}. {fix}"
    )
