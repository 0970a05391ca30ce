"""What each policy of a saved run achieved, and what became of the work that it handed out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.runs.records import Revision, SavedRun
from rayshard.model.distribution import Distribution
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord, NodeRecord, RoundRecord


@dataclass(frozen=True)
class Work:
    """Rows sent out in a mean round, by their fate, and the share of busy time that was wasted."""

    used: float
    unused: float
    never_returned: float
    wasted_time: float

    @property
    def wasted_rows(self) -> float:
        return 1 - self.used / (self.used + self.unused + self.never_returned or math.nan)


@dataclass(frozen=True)
class Outcome:
    """One policy in one run. `plan` is the one it began with."""

    plan: Plan
    rounds: tuple[RoundRecord, ...]
    revisions: tuple[Revision, ...]

    @cached_property
    def finished(self) -> list[RoundRecord]:
        return [record for record in self.rounds if not record.failure]

    @cached_property
    def measured(self) -> np.ndarray:
        return np.array([record.delay_s for record in self.finished], dtype=float)

    @cached_property
    def modelled(self) -> np.ndarray:
        return np.array([r.modelled_s for r in self.finished if r.modelled_s is not None])

    @cached_property
    def predicted(self) -> Distribution:
        return Distribution(self.plan)

    @cached_property
    def work(self) -> Work:
        """Only for an outcome with finished rounds."""
        used = returned = sent = busy = useful = 0.0
        for _, master, node in tasks(self.finished):
            if node.dispatched_s is None:
                continue
            sent += node.rows
            returned += returned_rows(node)
            used += node.used_rows
            busy += max(stopped_s(master, node) - node.dispatched_s, 0)
            last_used = max((chunk.arrived_s for chunk in node.chunks if chunk.used), default=0)
            useful += max(last_used - node.dispatched_s, 0)
        rows = np.array([used, returned - used, sent - returned]) / len(self.finished)
        return Work(rows[0], rows[1], rows[2], max(1 - useful / busy, 0) if busy else 0.0)


def outcomes_of(run: SavedRun) -> list[Outcome]:
    return [
        Outcome(
            plan,
            tuple(record for record in run.rounds if record.policy == plan.policy),
            tuple(change for change in run.revisions if change.plan.policy == plan.policy),
        )
        for plan in run.plans
    ]


def tasks(rounds: Sequence[RoundRecord]) -> Iterator[tuple[RoundRecord, MasterRecord, NodeRecord]]:
    return ((r, master, node) for r in rounds for master in r.masters for node in master.nodes)


def returned_rows(node: NodeRecord) -> int:
    return sum(chunk.rows for chunk in node.chunks)


def decode_start_s(master: MasterRecord) -> float:
    return master.delay_s - master.decode_s


def stopped_s(master: MasterRecord, node: NodeRecord) -> float:
    """When the node's last chunk arrived, or else when the master stopped waiting for it."""
    if node.chunks and len(node.chunks) >= node.planned_chunks:
        return node.chunks[-1].arrived_s
    return decode_start_s(master)


def time_per_row(master: MasterRecord, node: NodeRecord) -> tuple[float, bool]:
    """A node's pace as its master saw it, and whether that is only a lower bound.

    It is NaN for a task that was never sent.
    """
    if node.dispatched_s is None:
        return math.nan, False
    rows = returned_rows(node)
    pace = (node.chunks[-1].arrived_s - node.dispatched_s) / rows if rows else 0.0
    if len(node.chunks) >= node.planned_chunks:
        return pace, False
    # The next chunk had not arrived when the master stopped waiting.
    rows_due = rows + node.rows / node.planned_chunks
    bound = (decode_start_s(master) - node.dispatched_s) / rows_due
    return max(pace, bound), bound > pace


def typical_round(outcomes: Sequence[Outcome]) -> int:
    """The round that most policies finished, and nearest to each one's median delay."""
    distances: dict[int, list[float]] = {}
    for outcome in outcomes:
        ratios = outcome.measured / np.median(outcome.measured)
        for record, ratio in zip(outcome.finished, ratios, strict=True):
            distances.setdefault(record.round, []).append(abs(ratio - 1))
    return min(distances, key=lambda index: (-len(distances[index]), sum(distances[index])))


def check_round(runs: Sequence[SavedRun], round_index: int) -> None:
    finished = {record.round for run in runs for record in run.rounds if not record.failure}
    if round_index not in finished:
        span = f" Choose one from {min(finished)} to {max(finished)}." if finished else ""
        raise InputError(f"These runs have no finished round {round_index}.{span}")
