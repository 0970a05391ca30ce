"""What each policy of a saved run achieved, and what became of the work that it handed out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.runs.records import SavedRun
from rayshard.model.distribution import Distribution
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord, NodeRecord, RoundRecord, counted_delays
from rayshard.model.stats import Stats
from rayshard.stragglers.window import (
    Series,
    Window,
    decode_start_s,
    returned_rows,
    stopped_s,
    tasks,
    weighted_quantile,
)

# With fewer rounds, there is over a 5% chance that even the longest is below the true quantile.
ROUNDS_NEEDED = {"p95": 59, "p99": 299}


@dataclass(frozen=True)
class Work:
    """A tally of a mean round's rows by their fate, with the share of busy time that was wasted."""

    used: float
    unused: float
    never_returned: float
    wasted_time: float

    @property
    def sent(self) -> float:
        return self.used + self.unused + self.never_returned

    def share(self, rows: float) -> float:
        """`rows` as a share of those sent out."""
        return rows / self.sent if self.sent else 0.0

    @property
    def wasted_rows(self) -> float:
        return self.share(self.unused + self.never_returned)


@dataclass(frozen=True)
class Outcome(Series):
    """The results of one policy in one run, with what was predicted of it.

    `laws_known` is False where the plan's scenario holds only placeholders, or laws of another
    product. `among` are all the plans that took turns in the run.
    """

    laws_known: bool = True
    among: Sequence[Plan] = ()

    @cached_property
    def stats(self) -> Stats:
        """A failed round counts as its deadline, so these are lower bounds if any failed."""
        delays = np.array(counted_delays(self.rounds))
        weights = np.array([self.round_weights.get(record.round, 1.0) for record in self.rounds])
        quantiles = (weighted_quantile(delays, weights, p) for p in (0.5, 0.95, 0.99))
        return Stats(float(np.average(delays, weights=weights)), *quantiles)

    def supports(self, statistic: str) -> bool:
        """Whether there are rounds enough for "mean", "p95" or "p99"."""
        return len(self.finished) >= ROUNDS_NEEDED.get(statistic, 1)

    @cached_property
    def modelled(self) -> np.ndarray:
        """Empty unless every finished round has one."""
        delays = [record.modelled_s for record in self.finished]
        return np.array([] if None in delays else delays)

    @cached_property
    def predicted(self) -> Distribution | None:
        """By the scenario's own laws and costs, and before any slowdown."""
        if not self.laws_known:
            return None
        known = self.plan.scenario.without_slowdowns()
        plan, *among = (
            replace(each, scenario=known, given_message_s=None) for each in (self.plan, *self.among)
        )
        return Distribution(plan, among)

    @cached_property
    def worker_share(self) -> float:
        """The part of the rows used that workers computed, and not the masters."""
        shares = []
        for record in self.finished:
            used = [(n.used_rows, n.node != master.name) for _, master, n in tasks([record])]
            rows = sum(r for r, _ in used) + sum(m.recomputed_rows for m in record.masters)
            shares.append(sum(r for r, by_worker in used if by_worker) / max(rows, 1))
        return self.mean(shares)

    @cached_property
    def work(self) -> Work:
        """Only for an outcome with finished rounds."""
        totals = np.average([_work_in(r) for r in self.finished], axis=0, weights=self.weights)
        sent, returned, used, busy, useful = totals.tolist()
        return Work(
            used, returned - used, sent - returned, max(1 - useful / busy, 0) if busy else 0
        )


def _work_in(record: RoundRecord) -> tuple[float, ...]:
    """Rows sent, returned and used, and the seconds that nodes were busy and of use."""
    sent = returned = used = busy = useful = 0.0
    for _, master, node in tasks([record]):
        if node.dispatched_s is None:
            continue
        sent += node.rows
        returned += returned_rows(node)
        used += node.used_rows
        busy += max(stopped_s(master, node) - node.dispatched_s, 0)
        last_used = max((chunk.arrived_s for chunk in node.chunks if chunk.used), default=0)
        useful += max(last_used - node.dispatched_s, 0)
    return sent, returned, used, busy, useful


def outcomes_of(run: SavedRun) -> list[Outcome]:
    laws_known = run.settings.get("laws") != "unknown" and not run.summed
    return [
        Outcome(**vars(series), laws_known=laws_known, among=run.plans)
        for series in Window.of(run).series
    ]


def products_made(run: SavedRun) -> int:
    """Saved or not. A program that was killed did not say, and made at least as many as this."""
    return run.settings.get("products", run.rounds[-1].round + 1 if run.rounds else 0)


def dense_bytes(run: SavedRun) -> int:
    masters = run.plans[0].scenario.masters
    return sum(m.rows * m.cols * np.dtype(m.dtype).itemsize for m in masters)


def stored_factor(plan: Plan) -> float:
    """Rows held over rows needed. Unlike the plan's redundancy, it counts spare copies."""
    spare = sum(len(n.spare_blocks) * m.block_rows for m in plan.masters for n in m.nodes)
    return plan.redundancy + spare / sum(master.rows for master in plan.masters)


def matrix_bytes(run: SavedRun) -> float:
    """What the shards would take with no redundancy. A sparse matrix is below `dense_bytes`."""
    if plain := run.settings.get("plain_bytes"):
        return plain
    stored = run.settings.get("stored_bytes")
    return stored / stored_factor(run.plans[0]) if stored else dense_bytes(run)


def shard_bytes(run: SavedRun, plan: Plan) -> float:
    """As an operator last recorded them, or else by the `plan`."""
    return run.settings.get("stored_bytes") or stored_factor(plan) * matrix_bytes(run)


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
        ratios = outcome.measured / outcome.stats.p50_s
        for record, ratio in zip(outcome.finished, ratios, strict=True):
            distances.setdefault(record.round, []).append(abs(ratio - 1))
    return min(distances, key=lambda index: (-len(distances[index]), sum(distances[index])))


def check_round(runs: Sequence[SavedRun], round_index: int) -> None:
    finished = {record.round for run in runs for record in run.rounds if not record.failure}
    if round_index not in finished:
        span = f" Choose one from {min(finished)} to {max(finished)}." if finished else ""
        raise InputError(f"These runs have no finished round {round_index}.{span}")
