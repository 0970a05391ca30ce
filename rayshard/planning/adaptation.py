"""Moving load when the rounds show that speeds have changed. No Ray and no clock."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Scenario
from rayshard.model.simulation import simulate_plans
from rayshard.model.speeds import Expectation, SpeedFilter, observations
from rayshard.planning.pace import fixed_time, link_and_compute

# A node's own clock may show this much that is not work: late wake-ups and unpacking.
NODE_OVERHEAD_S = 1e-3
# Plan again only when a speed is, with this confidence, off by more than this factor.
CONFIDENCE = 0.95
NOTABLE_CHANGE = 1.25
# It must stay so for this many rounds: longer each time, as a restless cluster earns less trust.
PATIENCE_ROUNDS = (5, 7, 9, 12)
LEAST_GAIN = 0.04
TRIALS = 2000
# A slow worker with no load is tried again after this many rounds, then twice as many, and so on.
FIRST_RETRY_ROUNDS = 50


class Adapter:
    """A watcher of the rounds of `plan`, which offers a better one when that is worth the move.

    `replan` is given the first plan's scenario with each node's laws scaled by its estimated
    slowdown. The plans offered carry the unscaled scenario, so injected delays stay as they were.
    """

    def __init__(self, plan: Plan, replan: Callable[[Scenario], Plan]) -> None:
        self.plan = plan
        self._replan = replan
        self._scenario = scenario = plan.scenario
        names = [worker.name for worker in scenario.workers] + [m.name for m in scenario.masters]
        self._numbers = {name: number for number, name in enumerate(names)}
        self._master_indices = {master.name: m for m, master in enumerate(scenario.masters)}
        self._filter = SpeedFilter(len(names))
        self._expectations: dict[tuple[int, str, int], tuple[Expectation, float]] = {}
        self._weighed = np.ones(len(names))
        self._weighings = 0
        self._rounds_off = np.zeros(len(names), dtype=int)
        self._rounds_unseen = np.zeros(len(names), dtype=int)
        self._retry_after = np.full(len(names), FIRST_RETRY_ROUNDS)

    @property
    def slowdowns(self) -> dict[str, float]:
        """How many times slower than its law each node is thought to be."""
        return dict(zip(self._numbers, self._filter.slowdowns(0.5)[0].tolist(), strict=True))

    def observe(self, masters: Sequence[MasterRecord]) -> None:
        """Take in one round of the current plan. A failed round may lack some masters."""
        self._rounds_unseen += 1
        for record in masters:
            self._observe_master(self._master_indices[record.name], record)
        least, most = self._filter.slowdowns(1 - CONFIDENCE, CONFIDENCE)
        off = (least > self._weighed * NOTABLE_CHANGE) | (most < self._weighed / NOTABLE_CHANGE)
        self._rounds_off = (self._rounds_off + 1) * off

    def revise(self, rounds_left: int, move_cost: Callable[[Plan], float]) -> Plan | None:
        """A plan that saves more than its `move_cost` in seconds over `rounds_left`, or None.

        A plan that is returned becomes the current one.
        """
        patience = PATIENCE_ROUNDS[min(self._weighings, len(PATIENCE_ROUNDS) - 1)]
        retry = (self._rounds_unseen > self._retry_after) & (self._weighed > NOTABLE_CHANGE)
        if rounds_left < 1 or (self._rounds_off.max() < patience and not retry.any()):
            return None
        self._filter.forget(retry)
        self._retry_after[retry] *= 2
        self._weighed = self._filter.slowdowns(0.5)[0]
        self._weighings += 1
        self._rounds_off[:] = 0

        believed = self._scenario.without_slowdowns().slowed(self.slowdowns)
        candidate = self._replan(believed)
        now, then = (
            simulate_plans([replace(plan, scenario=believed)], TRIALS)[0].stats
            for plan in (self.plan, candidate)
        )
        # Under a heavy enough tail there is no mean.
        statistic = "mean_s" if math.isfinite(now.mean_s + then.mean_s) else "p95_s"
        now_s, then_s = getattr(now, statistic), getattr(then, statistic)
        candidate = replace(candidate, scenario=self._scenario)
        gain_s = now_s - then_s
        if gain_s <= LEAST_GAIN * now_s or gain_s * rounds_left <= move_cost(candidate):
            return None
        self.plan = candidate
        return candidate

    def _observe_master(self, master_index: int, record: MasterRecord) -> None:
        master = self.plan.masters[master_index]
        planned = {node.node: node for node in master.nodes}
        for seen in observations(record, self.plan.mode):
            node = planned.get(seen.record.node)
            # A round that began before the last move says nothing about these shares.
            if node is None or master.node_rows(node) != seen.record.rows:
                continue
            expectation, fixed = self._expectation(master_index, node.node, seen.chunks)
            per_row = node.compute_share / seen.rows
            # A latency shows on the node's clock if it is injected, and not if it is real.
            interval = (seen.least_s - fixed - NODE_OVERHEAD_S) * per_row, seen.most_s * per_row
            number = self._numbers[node.node]
            self._filter.update([number], expectation.likelihood([interval]))
            self._rounds_unseen[number] = 0

    def _expectation(self, master_index: int, node: str, chunks: int) -> tuple[Expectation, float]:
        """The node's time per row over `chunks` chunks, and its fixed time."""
        # The first chunk's lack of overlap matters less and less, so a few tables serve.
        chunks = min(1 << (chunks.bit_length() - 1), 8)
        key = master_index, node, chunks
        if key not in self._expectations:
            law, mode = self._scenario.law(master_index, node), self.plan.mode
            link, compute = link_and_compute(law, mode, 256)
            times = np.maximum(link, compute) + np.minimum(link, compute) / chunks
            self._expectations[key] = Expectation(times), fixed_time(law, mode)
        return self._expectations[key]
