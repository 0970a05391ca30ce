"""A node's `stalls` in a scenario file: parameters, or a timeline given inline or in a CSV file."""

import csv
import math
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, Tag, model_validator

from rayshard.errors import InputError
from rayshard.formats.samples.traces import PER_SECOND
from rayshard.formats.scenarios.values import FileName, Name, Rate, StrictTable, Time
from rayshard.formats.text import read_text
from rayshard.model.clock.stalls import (
    CombinedStalls,
    RandomStalls,
    RecordedStalls,
    Spell,
    Stalls,
    parts_of,
)

# A node that never works would make a round, and its simulation, endless.
MOST_LOST = 0.999
MOST_SPREAD = 10
# Where a node has several kinds of stall, all share one timeline, which must hold enough of the
# rarest kind beside all those of the most frequent.
MOST_KINDS, MOST_RARITY = 8, 1000
# Of the period. A change of unit may move the end of one spell just past the start of the next.
_ROUNDING = 1e-12


class StallsTable(StrictTable):
    """A node's `stalls` table, for random stalls or for a recorded timeline."""

    every: Rate | None = None
    length: Rate | None = None
    spread: Time = 0
    speed: Annotated[float, Field(ge=0, lt=1)] = 0
    group: Name | None = None
    period: Rate | None = None
    timeline: (
        Annotated[
            Annotated[list[list[Time]], Tag("")] | Annotated[FileName, Tag(" ")],
            Discriminator(lambda value: "" if isinstance(value, list) else " "),
        ]
        | None
    ) = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        recorded = self.model_fields_set & {"period", "timeline"}
        if self.every and self.length and not recorded:
            if self.length > self.every:
                raise ValueError(
                    f"has a length of {self.length:g} in every {self.every:g}. `every` counts from "
                    "one start to the next, so it must be the longer"
                )
            if self.spread and not 1e-6 <= self.spread / self.length <= MOST_SPREAD:
                raise ValueError(
                    f"has a spread of {self.spread:g}. Give 0, or from a millionth of the length "
                    f"to {MOST_SPREAD} times it"
                )
        elif not self.period or self.timeline is None or recorded != self.model_fields_set:
            raise ValueError("needs either every and length, or only period and timeline")
        return self


def read_stalls(
    tables: Sequence[StallsTable], per_second: float, find: Callable[[str], Path]
) -> Stalls | None:
    """In seconds. An empty timeline gives None. `find` locates a file that a table names."""
    parts = tuple(filter(None, (_read_one(table, per_second, find) for table in tables)))
    if not parts:
        return None
    stalls = CombinedStalls(parts) if len(parts) > 1 else parts[0]
    if stalls.lost > MOST_LOST:
        raise InputError("Its stalls leave it no time to work. Shorten them, or drop the node.")
    return stalls


def check_combined(stalls: Collection[Stalls], source: str) -> None:
    kinds = [parts_of(own) for own in stalls]
    gaps = [part.every for parts in kinds for part in parts]
    if len(gaps) > len(kinds) and max(gaps) > MOST_RARITY * min(gaps):
        raise InputError(
            f"{source}: some stalls are {max(gaps) / min(gaps):,.0f} times as frequent as others. "
            f"Where a node has a list of stalls, the limit is {MOST_RARITY:,}. Count the most "
            "frequent as part of the node's law."
        )


def _read_one(
    table: StallsTable, per_second: float, find: Callable[[str], Path]
) -> RandomStalls | RecordedStalls | None:
    if table.every and table.length:
        times = (value / per_second for value in (table.every, table.length, table.spread))
        every, length, spread = times
        return RandomStalls(every, length, spread, table.speed, table.group)
    assert table.period and table.timeline is not None
    if isinstance(table.timeline, str):
        rows = _read_timeline(find(table.timeline), per_second)
    else:
        rows = {
            f"Entry {number} of the timeline": _in_seconds(row, per_second, per_second)
            for number, row in enumerate(table.timeline, start=1)
        }
    period = table.period / per_second
    return RecordedStalls(period, _spells(rows, period)) if rows else None


def stalls_keys(stalls: Stalls | None, per_second: float) -> dict[str, Any]:
    """The inverse of `read_stalls`, with any timeline inline."""
    if stalls is None:
        return {}
    tables = [_keys(part) for part in parts_of(stalls.scaled(per_second))]
    return {"stalls": tables if len(tables) > 1 else tables[0]}


def _keys(stalls: RandomStalls | RecordedStalls) -> dict[str, Any]:
    if isinstance(stalls, RandomStalls):
        return {key: value for key, value in vars(stalls).items() if value}
    timeline = [[float(value) for value in spell] for spell in stalls.spells]
    return {"period": stalls.period, "timeline": timeline}


def _spells(rows: dict[str, list[float]], period: float) -> tuple[Spell, ...]:
    """Check the rows, each of which is known by its place."""
    spells, end, slack = [], 0.0, _ROUNDING * period
    for place, row in rows.items():
        if len(row) not in (2, 3) or not all(0 <= value < math.inf for value in row) or not row[1]:
            raise InputError(f"{place} should be a start, a length above 0 and, if any, a speed.")
        spell = Spell(*row)
        if spell.speed >= 1:
            raise InputError(f"{place} has speed {spell.speed:g}. Give a fraction below 1.")
        if spell.start < end - slack:
            raise InputError(f"{place} starts before the one above has ended. Sort or join them.")
        end = spell.start + spell.length
        if end > period + slack:
            raise InputError(f"{place} ends after the period. Give a longer period.")
        spells.append(spell)
    return tuple(spells)


def _read_timeline(path: Path, per_second: float) -> dict[str, list[float]]:
    """A column's name may end in its unit, as in `start_ms`."""
    try:
        header, *lines = list(csv.reader(read_text(path).splitlines())) or [[]]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}.") from error
    columns = [name.strip().lower().partition("_")[::2] for name in header]
    names, units = [name for name, _ in columns], [unit for _, unit in columns]
    if names not in (["start", "length"], ["start", "length", "speed"]) or not all(
        unit in ("", *PER_SECOND) for unit in units
    ):
        raise InputError(f"{path} should begin with a header such as start_ms,length_ms,speed.")
    scales = [PER_SECOND.get(unit, per_second) for unit in units[:2]]
    rows = {}
    for number, line in enumerate(lines, start=2):
        place = f"Line {number} of {path}"
        try:
            if line:
                rows[place] = _in_seconds([float(cell) for cell in line], *scales)
        except ValueError as error:
            raise InputError(f"{place} should hold only numbers.") from error
    return rows


def _in_seconds(row: list[float], *per_second: float) -> list[float]:
    return [value / scale for value, scale in zip(row, per_second, strict=False)] + row[2:]
