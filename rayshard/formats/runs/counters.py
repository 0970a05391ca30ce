"""A file of kernel counters: a line for each stretch of each node, in bounded space."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from pydantic import ConfigDict, TypeAdapter
from pydantic_core import to_json

from rayshard.errors import InputError, RayshardError
from rayshard.formats.atomic import atomic_file
from rayshard.formats.versions import check_format
from rayshard.model.measured.counters import Counters

FORMAT = 1
FILE_NAME = "counters.jsonl"
MOST_BYTES = 4 << 20
_HEAD = to_json({"format": FORMAT}) + b"\n"
_LINE = TypeAdapter(tuple[Counters], config=ConfigDict(allow_inf_nan=False))
# Stretches this close are consecutive. Each is put on the driver's clock by itself.
_JOINED_S = 0.05


def write_counters(path: Path, counters: Iterable[Counters]) -> None:
    with atomic_file(path) as file:
        file.writelines([_HEAD, *(to_json(own) + b"\n" for own in counters)])


def read_counters(path: Path) -> tuple[Counters, ...]:
    """Nothing if there is no such file. A torn last line is ignored."""
    if not path.is_file():
        return ()
    counters: list[Counters] = []
    versioned = False
    for number, line in enumerate(path.read_bytes().splitlines(keepends=True), start=1):
        try:
            fields = json.loads(line) if line.strip() else None
            if fields is not None and versioned:
                counters.append(counters_from_dict(fields))
            elif fields is not None:
                check_format(fields["format"], FORMAT, str(path))
                versioned = True
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            if line.endswith((b"\n", b"\r")):
                raise InputError(
                    f"{path}, line {number}, holds no counters. Restore the file, or remove "
                    "it and do without the stragglers' causes."
                ) from error
    return tuple(counters)


def counters_from_dict(fields: object) -> Counters:
    return _LINE.validate_python((fields,))[0]


class CounterLog:
    """The writer of a file of kernel counters. A full file gets longer intervals, losing no count.

    A fault of the disk gives one warning and ends the log. It is never raised.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._failed = False

    def add(self, counters: Counters) -> None:
        if self._failed:
            return
        try:
            with self._path.open("ab") as file:
                file.write(_HEAD * (file.tell() == 0) + to_json(counters) + b"\n")
                full = file.tell() > MOST_BYTES
            if full:
                self._shrink()
        except (OSError, RayshardError) as error:
            self._failed = True
            message = f"Stragglers' causes are no longer recorded in {self._path}: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _shrink(self) -> None:
        stretches = _joined(read_counters(self._path))
        span_s = max(own.times[-1] - own.times[0] for own in stretches)
        step_s = min((own.times[-1] - own.times[0]) / (len(own.times) - 1) for own in stretches)
        while sum(len(to_json(own)) for own in stretches) > MOST_BYTES / 2:
            if step_s > span_s:
                # Only stretches that cannot be joined are left.
                stretches = sorted(stretches, key=lambda own: own.times[-1])[len(stretches) // 2 :]
            step_s = 2 * max(step_s, _JOINED_S)
            stretches = [_coarser(own, step_s) for own in stretches]
        write_counters(self._path, stretches)


def _joined(counters: Sequence[Counters]) -> list[Counters]:
    series: dict[tuple[object, ...], list[list[Counters]]] = defaultdict(list)
    for own in counters:
        runs = series[own.node, own.host, own.pid, *own.counts]
        end = runs[-1][-1].times[-1] if runs else None
        if end is not None and abs(own.times[0] - end) < _JOINED_S and own.times[1] >= end:
            runs[-1].append(own)
        else:
            runs.append([own])
    return [
        replace(
            run[0],
            times=(run[0].times[0], *(moment for own in run for moment in own.times[1:])),
            counts={n: tuple(c for own in run for c in own.counts[n]) for n in run[0].counts},
        )
        for runs in series.values()
        for run in runs
    ]


def _coarser(counters: Counters, step_s: float) -> Counters:
    """With intervals of `step_s` or more, but for the last."""
    times, edges = counters.times, [0]
    for place, moment in enumerate(times[1:], start=1):
        if moment - times[edges[-1]] >= step_s or place == len(times) - 1:
            edges.append(place)
    counts = {
        name: tuple(round(sum(own[first:end]), 4) for first, end in pairwise(edges))
        for name, own in counters.counts.items()
    }
    return replace(counters, times=tuple(times[edge] for edge in edges), counts=counts)
