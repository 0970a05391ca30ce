"""Delay samples from CSV, TSV, JSON Lines or one number a line."""

import difflib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.tables.layout import Table, counts_up, find_table
from rayshard.formats.tables.numbers import is_number
from rayshard.formats.text import read_text

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIT_WORDS = {
    word: unit
    for unit, words in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millis millisecond milliseconds",
        "us": "us µs μs usec micros microsecond microseconds",
        "ns": "ns nsec nanos nanosecond nanoseconds",
    }.items()
    for word in words.split()
}
_JSON_REMARK = r"(?:#|//|```).*"
_PROFILE_COLUMN = "compute_s_per_row"


@dataclass(frozen=True)
class Trace:
    """Delays in `unit`, which is None if neither the caller nor the file gave one.

    `origins` names each sample's node and master, if the file mixes several of either.
    """

    delays: np.ndarray
    unit: str | None
    column: str | None
    origins: tuple[str, ...] = ()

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
) -> Trace:
    """The delays in one column, given by its name or its number from 1.

    With `invert` the column holds throughputs per `unit`. `node` and `master` keep only the rows
    with those names in the columns so called.
    """
    if unit is not None and unit.lower() not in _UNIT_WORDS:
        raise InputError(f"The unit must be one of {', '.join(PER_SECOND)}, not {unit!r}.")
    text = read_text(path, any_code_page=True)
    if re.match(rf"(?:\s|{_JSON_REMARK})*+(\{{|\[\s*[-\d{{\]])", text):
        table = _json_table(re.sub(rf"(?m)^{_JSON_REMARK}", "", text), str(path))
    else:
        table = find_table(text, str(path), one_column=True)
    for key, name in (("node", node), ("master", master)):
        if name is not None:
            table = _select(table, key, name)

    index = _choose_column(table) if column is None else _find_column(table, str(column))
    values = table.numbers(range(index, index + 1))[:, 0]
    _check_values(table, index, values, invert)
    name = table.header[index] if table.header else None
    stated = _unit_in_name(name or "") or _unit_beside(table, index)
    given = _UNIT_WORDS[unit.lower()] if unit else None
    if given and stated and given != stated:
        raise InputError(
            f"{path} says that its values are in {stated}, but the unit given is {given}. "
            "Leave the unit out, or correct the file."
        )
    mixed = [cells for key in ("node", "master") if len(set(cells := _cells(table, key))) > 1]
    origins = tuple(map(" for ".join, zip(*mixed, strict=True)))
    return Trace(1 / values if invert else values, given or stated, name, origins)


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
    if len(values) > 2 and not table.header and table.width == 1 and values[0] == 0:
        first, *rest = (row[0] for row in table.head())
        if first == "0" and values[1:].min() > 0 and all("." in cell for cell in rest):
            raise InputError(
                f"{table.locate(0, 0)}: the 0 may be a delay, or the column number that pandas "
                "writes. Delete it if it is a header, or write it as 0.0."
            )


def _json_table(text: str, source: str) -> Table:
    """JSON Lines or one JSON array, as a table. Nested keys are joined with dots."""
    decoder, gap = json.JSONDecoder(), re.compile(r"[\s,]*")
    text = text.rstrip()
    position = len(text) - len(text.lstrip())
    if text[position] == "[" and text.endswith("]"):
        position, text = position + 1, text[:-1]
    records, line, counted = [], 1, 0
    while (position := gap.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, position), position
        try:
            value, position = decoder.raw_decode(text, position)
            records.append((line, dict(_flatten(value, ""))))
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{source}, line {line}: this is not valid JSON ({error}). "
                "Correct it or delete the line."
            ) from error
    keys = list({key: None for _, record in records for key in record})
    if not keys:
        raise InputError(f"{source} is empty. Check that it is the right file.")
    rows = [(line, [record.get(key, "") for key in keys]) for line, record in records]
    return Table(source, len(keys), keys if any(keys) else None, lambda: iter(rows))


def _flatten(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flatten(inner, f"{key}.{name}" if key else name)
    else:
        yield key, value.strip() if isinstance(value, str) else json.dumps(value)


def _matches(table: Table, name: str) -> list[int]:
    """The columns called `name`: exactly, or else apart from case, blanks and a unit."""

    def loose(text: str) -> str:
        return re.sub(r"[\s_]+", "", text).casefold()

    header = list(enumerate(table.header or []))
    exact = [i for i, cell in header if cell == name]
    close = [i for i, cell in header if loose(cell) == loose(name)]
    # A row of units under the header adds a last word to the names.
    stems = [(i, *cell.rpartition(" ")[::2]) for i, cell in header]
    return exact or close or [i for i, stem, last in stems if stem == name and _unit_in_name(last)]


def _cells(table: Table, name: str) -> list[str]:
    found = _matches(table, name)
    return [row[found[0]] for _, row in table.rows()] if found else []


def _select(table: Table, key: str, name: str) -> Table:
    names = _cells(table, key)
    if not names:
        raise InputError(f"{table.source} has no column {key!r} to select {name!r} from.")
    rows = [row for row, cell in zip(table.rows(), names, strict=True) if cell == name.strip()]
    if not rows:
        known = _listed([repr(cell) for cell in dict.fromkeys(names)])
        raise InputError(f"{table.source} has no samples of {key} {name!r}. It has {known}.")
    return replace(table, rows=lambda: iter(rows))


def _listed(items: list[str]) -> str:
    return ", ".join(items[:20]) + (f" and {len(items) - 20:,} more" if len(items) > 20 else "")


def _describe(table: Table, columns: list[int]) -> str:
    header = table.header or [""] * table.width
    return _listed([repr(header[i]) if header[i] else str(i + 1) for i in columns])


def _find_column(table: Table, column: str) -> int:
    found = _matches(table, column)
    if len(found) > 1:
        numbers = " or ".join(str(index + 1) for index in found)
        raise InputError(f"{table.source} has several columns {column!r}. Give {numbers} instead.")
    if found:
        return found[0]
    if re.fullmatch("[0-9]{1,9}", column) and 1 <= int(column) <= table.width:
        return int(column) - 1
    nearest = difflib.get_close_matches(column, table.header or [], n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    raise InputError(
        f"{table.source} has no column {column!r}. {hint}"
        f"Its columns are {_describe(table, list(range(table.width)))}."
    )


def _choose_column(table: Table) -> int:
    """Our own column, or the only one that holds numbers other than an index."""
    if table.width == 1:
        return 0
    columns = list(zip(*table.head(), strict=True))
    if (own := _matches(table, _PROFILE_COLUMN)) and any(columns[own[0]]):
        return own[0]
    # A column of "12ms" counts too, or the choice would fall silently on another.
    numeric = [
        index
        for index, cells in enumerate(columns)
        if any(is_number(re.sub(r"(?<=\d) ?[mµμun]?s$", "", cell)) for cell in cells)
        and not (len(cells) > 2 and cells[0] in ("0", "1") and counts_up(cells))
    ]
    if len(numeric) == 1:
        return numeric[0]
    raise InputError(
        f"{table.source}: cannot tell which column holds the delays. Name one of "
        f"{_describe(table, numeric or list(range(table.width)))} with --column, "
        "or with the key column in a scenario."
    )


def _unit_in_name(name: str) -> str | None:
    """The unit in a name such as latency_ms, "time (µs)", durationMs or compute_s_per_row."""
    # Among small letters, US is a country.
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])" + r"|US" * (not name.isupper()), " ", name).lower()
    units = {_UNIT_WORDS.get(word) for word in re.findall(r"(?:[^\W\d_]|')+", spaced)} - {None}
    return units.pop() if len(units) == 1 else None


def _unit_beside(table: Table, column: int) -> str | None:
    """The unit in the next column, as in "12 ms", or in a column called unit."""
    index = next(iter(_matches(table, "unit")), column + 1)
    if index >= table.width or table.head()[0][index] not in _UNIT_WORDS:
        return None
    units = [_UNIT_WORDS.get(row[index], row[index]) for _, row in table.rows()]
    for row, unit in enumerate(units):
        if unit != units[0]:
            raise InputError(
                f"{table.locate(row, index)}: the unit changes from {units[0]} to {unit!r}. "
                "Convert the samples to one unit."
            )
    return units[0]
