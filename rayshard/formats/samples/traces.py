"""Delay samples from a table of text, JSON, Parquet or the output of ping."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.samples.columns import choose_column, find_column, select_rows, unit_column
from rayshard.formats.samples.durations import PER_SECOND, is_duration, join_days, read_durations
from rayshard.formats.samples.json_samples import is_json, read_json
from rayshard.formats.samples.parquet_samples import is_parquet, read_parquet
from rayshard.formats.samples.ping_logs import is_ping_log, read_ping_log
from rayshard.formats.samples.sheet import Sheet, columns_called
from rayshard.formats.tables.layout import find_table
from rayshard.formats.tables.names import UNIT_WORDS, names_a_time, unit_in_name
from rayshard.formats.tables.numbers import counts_up, is_number
from rayshard.formats.tables.options import TableOptions
from rayshard.formats.tables.table import Table
from rayshard.formats.text import decode, read_bytes


@dataclass(frozen=True)
class Trace:
    """Delays in `unit`, which is None if neither the caller nor the file gave one.

    `origins` names each sample's node and master, or its command or host, if the file mixes
    several. `origin_columns` are the columns that those names come from.
    """

    delays: np.ndarray
    unit: str | None
    column: str | None
    origins: tuple[str, ...] = ()
    origin_columns: tuple[str, ...] = ()

    def by_origin(self) -> dict[str, list[float]]:
        groups: dict[str, list[float]] = {}
        for origin, delay in zip(self.origins, self.delays.tolist(), strict=False):
            groups.setdefault(origin, []).append(delay)
        return groups

    def seconds(self, default_unit: str) -> np.ndarray:
        return self.delays / PER_SECOND[self.unit or default_unit]


def read_trace(
    path: Path,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    invert: bool = False,
    node: str | None = None,
    master: str | None = None,
    where: Sequence[tuple[str, str]] = (),
    options: TableOptions | None = None,
) -> Trace:
    """The delays in one column, given by its name or its number from 1.

    With `invert` the column holds throughputs per `unit`. `where` pairs columns with values, and
    keeps the rows that have one of its values in each of its columns. `node` and `master` are
    values for the columns so called.
    """
    if unit is not None and unit.lower() not in UNIT_WORDS:
        raise InputError(f"The unit must be one of {', '.join(PER_SECOND)}, not {unit!r}.")
    options = options or TableOptions()
    column = None if column is None else str(column)
    sheet = _read_sheet(path, column, options)
    table = sheet.table
    wanted: dict[int, list[str]] = {}
    for key, value in [("node", node), ("master", master), *where]:
        if value is not None:
            wanted.setdefault(find_column(table, key), []).append(value)
    for selector, accepted in wanted.items():
        table = select_rows(table, selector, accepted)

    if column is not None:
        index = find_column(table, column)
    elif sheet.column is not None:
        index = sheet.column
    else:
        among = [i for i in range(table.width) if table.name(i) in sheet.own_columns]
        among = among or [i for i in range(table.width) if i not in wanted] or [0]
        index = choose_column(table, among, invert=invert)
    if {"real", "user", "sys"} <= {row[0] for row in table.head()}:
        raise InputError(
            f"{path} mixes the real, user and sys lines of `time`. Keep only the real ones, "
            "in the file or with --where 1=real."
        )
    try:
        values, stated = _read_values(table, index, invert)
    except InputError as error:
        may_be_header = not table.header and not _is_number_or_duration(table.head()[0][index])
        if may_be_header and sheet.is_text and options.flag_prefix is not None:
            raise InputError(f"{error} If that row names the columns, give --header.") from None
        raise
    _check_values(table, index, values, invert)
    if sheet.is_text:
        _question_first_value(table, index, values, options)
    stated = stated or (sheet.unit if index == sheet.column else None)
    given = UNIT_WORDS[unit.lower()] if unit else None
    if given and stated and given != stated:
        raise InputError(
            f"{path} says that its values are in {stated}, but the unit given is {given}. "
            "Leave the unit out, or correct the file."
        )
    mixed = {key: cells for key in sheet.origins if len(set(cells := _cells(table, key))) > 1}
    origins = tuple(map(" for ".join, zip(*mixed.values(), strict=True)))
    delays = 1 / values if invert else values
    return Trace(delays, given or stated, table.name(index) or None, origins, tuple(mixed))


def _read_sheet(path: Path, column: str | None, options: TableOptions) -> Sheet:
    data, source = read_bytes(path), str(path)
    if is_parquet(data):
        return read_parquet(data, source)
    text = join_days(decode(data, path, any_code_page=True))
    if is_ping_log(text):
        return read_ping_log(text, source)
    if is_json(text):
        return read_json(text, source, column)
    is_value = _is_number_or_duration if _has_durations(text) else is_number
    table = find_table(text, source, one_column=True, options=options, is_value=is_value)
    upright = table if column else _stand_upright(table)
    return Sheet(upright, is_text=upright is table)


def _is_number_or_duration(cell: str) -> bool:
    return is_number(cell) or is_duration(cell)


def _has_durations(text: str) -> bool:
    """Whether durations are the rule, and not just a time of day in a title."""
    lines = [line for line in text[:20_000].split("\n") if re.search(r"\d", line)]
    cells = [[*re.split(r'[\s,;|"]', line), *re.split(r'[\t,;|"]', line)] for line in lines]
    return 2 * sum(any(map(is_duration, row)) for row in cells) >= len(lines)


def _stand_upright(table: Table) -> Table:
    """One row of samples as a column. Any other table stays as it is."""
    (_, cells), *more = islice(table.rows(), 2)
    if more or (table.header and not counts_up(table.header)):
        return table
    header = [cells[0]] if names_a_time(cells[0]) and not is_duration(cells[0]) else None
    rows = [(number, [cell]) for number, cell in enumerate(cells, 1)][bool(header) :]
    if sum(map(_is_number_or_duration, cells)) < 2:
        return table
    return Table(table.source, 1, header, lambda: iter(rows), table.semicolons, counted_in="value")


def _read_values(table: Table, column: int, invert: bool) -> tuple[np.ndarray, str | None]:
    """The column's numbers, and the unit that the table states for them."""
    cells = [row[column] for row in table.head()]
    if sum(map(is_duration, cells)) <= sum(map(is_number, cells)):
        values = table.numbers(range(column, column + 1))[:, 0]
        return values, unit_in_name(table.name(column)) or _unit_beside(table, column)
    if invert:
        raise InputError(
            f"{table.locate(0, column)}: these are durations, not throughputs. Leave invert out."
        )
    return read_durations(table, column)


def _check_values(table: Table, column: int, values: np.ndarray, invert: bool) -> None:
    smallest = 1e-100 if invert else 0
    bad = ~((values.real >= smallest) & (values.real < 1e100)) | (values.imag != 0)
    if bad.any() or values.dtype.kind == "c":
        row = int(bad.argmax())
        rule = "a throughput must be above zero" if invert else "a delay must be zero or more"
        raise InputError(
            f"{table.locate(row, column)}: {rule}, and finite, not {values[row]:g}. "
            "Correct it or delete the line."
        )


def _question_first_value(
    table: Table, column: int, values: np.ndarray, options: TableOptions
) -> None:
    """Speak up if the first row may be a header of numbers."""
    if table.header or options.header is not None:
        return
    first, *rest = (row[column] for row in table.head())
    is_odd = len(rest) > 1 and first == "0" and all("." in cell for cell in rest)
    if is_odd and table.width == 1 and values[1:].min() > 0:
        raise InputError(
            f"{table.locate(0, 0)}: the 0 may be a delay, or the column number that pandas "
            f"writes. {options.advice('header')}"
        )
    if table.width > 1 and first == str(column) and counts_up(table.head()[0]) and len(rest) > 1:
        warnings.warn(
            f"{table.locate(0, column)}: the {first} is read as a delay, but its row may be the "
            f"column numbers that pandas writes. {options.advice('header')}",
            stacklevel=2,
        )


def _cells(table: Table, name: str) -> list[str]:
    found = columns_called(table.header, name)
    return [row[found[0]] for _, row in table.rows()] if found else []


def _unit_beside(table: Table, column: int) -> str | None:
    if (index := unit_column(table, column)) is None:
        return None
    units = [UNIT_WORDS.get(row[index], row[index]) for _, row in table.rows()]
    for row, unit in enumerate(units):
        if unit != units[0]:
            raise InputError(
                f"{table.locate(row, index)}: the unit changes from {units[0]} to {unit!r}. "
                "Convert the samples to one unit."
            )
    return units[0]
