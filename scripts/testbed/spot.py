"""Spot machines that come and go: read a trace, shrink it, and play it on a test bed.

A trace has lines such as `60000,add,node19`: milliseconds, `add` or `remove`, and a name.
"""

import csv
import math
import random
import time
from collections.abc import Iterator, Sequence
from itertools import count, groupby
from pathlib import Path
from typing import NamedTuple

from testbed.bed import Bed
from testbed.node import Node


class Event(NamedTuple):
    seconds: float
    joins: bool
    machine: str


class Schedule(NamedTuple):
    """A bed starts with `machines` nodes, and `changes` name nodes as the bed does."""

    machines: int
    changes: list[Event]


def read_trace(path: Path) -> list[Event]:
    events: list[Event] = []
    present: set[str] = set()
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        for number, row in enumerate(csv.reader(file), start=1):
            if not row:
                continue
            try:
                milliseconds, verb, machine = (cell.strip() for cell in row)
                event = Event(
                    float(milliseconds) / 1e3, {"add": True, "remove": False}[verb], machine
                )
            except (ValueError, KeyError):
                raise ValueError(
                    f"{path}, line {number}: expected a line such as 60000,add,node19"
                ) from None
            if not (events[-1].seconds if events else 0) <= event.seconds < math.inf:
                raise ValueError(f"{path}, line {number}: times must rise from 0")
            if event.joins == (machine in present):
                state = "already there" if event.joins else "not there"
                raise ValueError(f"{path}, line {number}: {machine} is {state}")
            present ^= {machine}
            events.append(event)
    return events


def look_alike(seed: int, hours: float = 24, wanted: int = 32) -> list[Event]:
    """A made-up fleet that loses machines in bursts, and wins them back a few at a time."""
    draw = random.Random(seed)
    names = (f"spot{number}" for number in count(1))
    present = [next(names) for _ in range(wanted)]
    events = [Event(0, True, name) for name in present]
    now = 0.0
    while (now := now + 60 * math.ceil(draw.expovariate(1 / 5))) < hours * 3600:
        if len(present) < wanted and (draw.random() < 0.55 or len(present) <= wanted // 2):
            for _ in range(min(draw.randint(1, 5), wanted - len(present))):
                present.append(next(names))
                events.append(Event(now, True, present[-1]))
        else:
            for name in draw.sample(present, draw.randint(1, wanted // 5)):
                present.remove(name)
                events.append(Event(now, False, name))
    return events


def shrink(
    trace: Sequence[Event], fewest: int, most: int, changes: int, seconds: float
) -> Schedule:
    """The first `changes` of a fleet of `fewest` to `most` machines that follows the trace's size.

    The trace's smallest and largest fleets map to these two. The machine that goes has the same
    rank by age as the trace's, and time is scaled so that the last change is at `seconds`.
    """
    if not (1 <= fewest < most and changes >= 1 and seconds >= 0):
        raise ValueError("need 1 <= fewest < most machines, 1 change or more, and seconds >= 0")
    moments = list(_moments(trace))
    sizes = [size for _, size, _ in moments]
    if len(set(sizes)) < 2:
        raise ValueError("the trace's number of machines never changes")
    low, high = min(sizes), max(sizes)
    first, *later = (fewest + round((n - low) * (most - fewest) / (high - low)) for n in sizes)
    names = (f"node{number}" for number in count(1))
    present = [next(names) for _ in range(first)]
    found = []
    for (when, _, ranks), size in zip(moments[1:], later, strict=True):
        since = when - moments[0][0]
        while len(present) < size:
            present.append(next(names))
            found.append(Event(since, True, present[-1]))
        for index in range(len(present) - size):
            rank = ranks[index % len(ranks)]
            found.append(Event(since, False, present.pop(int(rank * len(present)))))
    if len(found) < changes:
        raise ValueError(
            f"on {fewest} to {most} machines the trace has {len(found)} changes, not {changes}: "
            "ask for fewer, or allow more machines"
        )
    scale = seconds / found[changes - 1].seconds
    return Schedule(first, [e._replace(seconds=e.seconds * scale) for e in found[:changes]])


def _moments(trace: Sequence[Event]) -> Iterator[tuple[float, int, list[float]]]:
    """Each time in the trace, the fleet's size after it, and the lost machines' ranks in [0, 1)."""
    present: list[str] = []
    for when, events in groupby(trace, key=lambda event: event.seconds):
        ranks = []
        for event in events:
            if event.joins:
                present.append(event.machine)
            else:
                ranks.append(present.index(event.machine) / len(present))
                present.remove(event.machine)
        yield when, len(present), ranks


def when_due(changes: Sequence[Event]) -> Iterator[Event]:
    """Yield each change at its time, or at once if the caller's work has run past that."""
    start = time.monotonic()
    for change in changes:
        time.sleep(max(0, start + change.seconds - time.monotonic()))
        yield change


def apply(bed: Bed, change: Event, notice_s: int = 0) -> Node:
    """Add the machine or kill it. With `notice_s`, Ray is warned that long before the kill."""
    if change.joins:
        return bed.add()
    if notice_s:
        bed.drain(change.machine, notice_s)
        time.sleep(notice_s)
    bed[change.machine].kill()
    return bed[change.machine]
