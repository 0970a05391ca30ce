"""The rounds and counters that are judged together: a whole saved run, or the last few seconds."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rayshard.formats.runs.records import Revision, SavedRun
from rayshard.model.measured.counters import Counters
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord, NodeRecord, RoundRecord
from rayshard.stragglers import workload


@dataclass(frozen=True)
class Series:
    """One policy's rounds. `plan` is the one that it began with.

    `round_weights` and `summed` are those of `Window`. `work_varies` in a program's products,
    unless injected delays hide that.
    """

    plan: Plan
    rounds: Sequence[RoundRecord]
    revisions: Sequence[Revision]
    round_weights: Mapping[int, float] = field(default_factory=dict)
    work_varies: bool = field(default=False, kw_only=True)
    summed: bool = field(default=False, kw_only=True)

    @property
    def policy(self) -> str:
        return self.plan.policy

    def plan_at(self, round_index: int) -> Plan:
        revised = bisect_right(self.revisions, round_index, key=lambda revision: revision.round)
        return self.revisions[revised - 1].plan if revised else self.plan

    @cached_property
    def finished(self) -> list[RoundRecord]:
        return [record for record in self.rounds if not record.failure]

    @cached_property
    def heavy(self) -> dict[int, float]:
        """By round number, how many times the usual work it was. Usual rounds are left out."""
        alike = list(filter(self.in_one_trip, self.finished))
        return workload.heavy_products(alike) if self.work_varies else {}

    def in_one_trip(self, record: RoundRecord) -> bool:
        """False for an Aᴴ A x done as a product and an adjoint, whose rows are other work."""
        return not self.summed or all(node.planned_chunks == 1 for _, _, node in tasks([record]))

    @cached_property
    def by_work(self) -> list[RoundRecord]:
        """`finished`, with rows that all stand for the same work."""
        records = []
        for record in self.finished:
            pairs = zip(record.masters, self.plan_at(record.round).masters, strict=True)
            heaviness = self.heavy.get(record.round, 1)
            masters = tuple(
                workload.by_work(master, plan, heaviness, self.summed) for master, plan in pairs
            )
            records.append(replace(record, masters=masters))
        return records

    @cached_property
    def measured(self) -> np.ndarray:
        return np.array([record.delay_s for record in self.finished], dtype=float)

    @cached_property
    def weights(self) -> np.ndarray:
        """How many rounds each finished one stands for."""
        return np.array([self.round_weights.get(record.round, 1.0) for record in self.finished])

    def mean(self, values: ArrayLike) -> float:
        """The mean of a value given for each finished round."""
        return float(np.average(np.asarray(values), weights=self.weights))

    def quantile(self, level: float) -> float:
        return weighted_quantile(self.measured, self.weights, level)


@dataclass(frozen=True)
class Window:
    """A stretch of rounds in the order played, with their plans and the kernels' counters.

    Attributes:
        plans: Each policy's plan at the start. `revisions` replace them.
        weights: By round number, how many rounds a sampled one stands for. The default is 1.
        hosts: Each worker's machine.
        injected: Whether the delays were drawn from a scenario.
        from_operator: Whether the rounds are the products of a user's program.
        summed: Whether they are Aᴴ y or Aᴴ A x on A's own shards, where a task is one sum.
    """

    plans: Sequence[Plan]
    rounds: Sequence[RoundRecord]
    revisions: Sequence[Revision] = ()
    weights: Mapping[int, float] = field(default_factory=dict)
    counters: Sequence[Counters] = ()
    hosts: Mapping[str, str] = field(default_factory=dict)
    injected: bool = False
    from_operator: bool = False
    summed: bool = False

    @classmethod
    def of(cls, run: SavedRun) -> Self:
        kinds = run.injected, run.from_operator, run.summed
        return cls(
            run.plans, run.rounds, run.revisions, run.weights, run.counters, run.hosts, *kinds
        )

    @cached_property
    def series(self) -> list[Series]:
        """One for each plan, even if it finished no round."""
        return [
            Series(
                plan,
                [record for record in self.rounds if record.policy == plan.policy],
                [change for change in self.revisions if change.plan.policy == plan.policy],
                self.weights,
                work_varies=self.from_operator and not self.injected,
                summed=self.summed,
            )
            for plan in self.plans
        ]

    @property
    def played(self) -> list[Series]:
        """The series in which some round finished."""
        return [series for series in self.series if series.finished]

    @property
    def workers_apart(self) -> bool:
        """Whether every worker had a machine of its own."""
        return len(set(self.hosts.values())) == len(self.hosts) > 1


def weighted_quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """NumPy's usual quantile, as if each value came `weights` times. No weight is below 1."""
    order = np.argsort(values)
    ends = np.cumsum(weights[order])
    ranks = np.column_stack([ends - weights[order], ends - 1]).ravel()
    return float(np.interp(level * ranks[-1], ranks, np.repeat(values[order], 2)))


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


def transit_s(node: NodeRecord) -> float:
    """The part of an answered task's time that the node's own clock did not see."""
    last = node.chunks[-1]
    return max(last.arrived_s - (node.dispatched_s or 0) - last.ready_s, 0)
