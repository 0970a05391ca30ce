"""What stragglers cost: each saved round played again, with no node slower than the median one."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from statistics import median_low

import numpy as np

from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.model.rounds import MasterRecord, NodeRecord
from rayshard.stragglers.shipping import Shipping
from rayshard.stragglers.window import Series, decode_start_s, returned_rows, stopped_s, transit_s
from rayshard.stragglers.workload import when_calm

# A node has held a round up if it added this part of the round's delay without stragglers.
_HELD_UP = 0.25
# Fewer rounds between stalls than this do not show what a calm one takes.
LEAST_CALM_ROUNDS = 5


@dataclass(frozen=True)
class Cost:
    """The cost of straggling to a policy: its mean delay as measured, and with no stragglers.

    `by_node` shares out the gap, and `held_up` counts the rounds that each node held up.
    """

    measured_s: float
    calm_s: float
    by_node: dict[str, float]
    held_up: Counter[str]

    @property
    def saving(self) -> float:
        return 1 - self.calm_s / self.measured_s


def straggling_cost(
    series: Series, stalled: dict[int, Collection[str]], apart: bool, shipping: Shipping
) -> Cost:
    """`stalled` gives, by round number, the nodes that were in a stall during that round.

    Workers are `apart` if each has a machine of its own.
    """
    norms = [_Norm(series, index, apart, shipping) for index in range(len(series.plan.masters))]
    calm_s = np.zeros(len(series.finished))
    heaviness = np.array([series.heavy.get(record.round, 1.0) for record in series.finished])
    lateness: list[dict[str, float]] = []
    for index, record in enumerate(series.by_work):
        parts = zip(norms, record.masters, series.plan_at(record.round).masters, strict=True)
        replays = [norm.replay(master, plan, heaviness[index]) for norm, master, plan in parts]
        calm_s[index] = max(delay_s for delay_s, _ in replays)
        lateness.append(replays[int(np.argmax([m.delay_s for m in record.masters]))][1])

    # A stall also upsets the other nodes' times, so its rounds are taken to be like the rest.
    upset = np.array([bool(stalled.get(record.round)) for record in series.finished])
    if np.count_nonzero(~upset) >= LEAST_CALM_ROUNDS:
        usual_s = np.average((calm_s / heaviness)[~upset], weights=series.weights[~upset])
        calm_s[upset] = np.minimum(series.measured[upset], usual_s * heaviness[upset])

    by_node: dict[str, float] = defaultdict(float)
    held_up: Counter[str] = Counter()
    savings = (series.measured - calm_s) * series.weights / series.weights.sum()
    notable = series.measured > (1 + _HELD_UP) * calm_s
    for record, late, saving, held in zip(series.finished, lateness, savings, notable, strict=True):
        in_stall = stalled.get(record.round, ())
        culprits = {node: late.get(node) or 1e-9 for node in in_stall} or late
        total = sum(culprits.values())
        for node, seconds in culprits.items() if total else ():
            by_node[node] += float(saving * seconds / total)
        if held and total:
            held_up[max(culprits, key=culprits.__getitem__)] += 1
    return Cost(series.mean(series.measured), series.mean(calm_s), dict(by_node), held_up)


class _Norm:
    """The pace and wait of one master's median node, against which rounds are replayed."""

    def __init__(self, series: Series, master_index: int, apart: bool, shipping: Shipping) -> None:
        self._shipped_s = partial(shipping.seconds, series.policy, master_index)
        self._summed = series.summed
        self._ships = series.plan.mode == "ship"
        paces, waits = defaultdict(list), defaultdict(list)
        for record in filter(series.in_one_trip, series.by_work):
            planned = {n.node: n for n in series.plan_at(record.round).masters[master_index].nodes}
            for node in record.masters[master_index].nodes:
                if not node.copy_of and node.node in planned and (rows := returned_rows(node)):
                    share = _share(node, planned[node.node])
                    paces[node.node].append(node.chunks[-1].ready_s * share / rows)
                    waits[node.node].append(_wait_s(node) / series.heavy.get(record.round, 1))
        self._row_s = median_low([np.median(own) for own in paces.values()] or [np.inf])
        # Waiting one's turn for the master or for a core is not straggling, up to this long.
        self._wait_s = median_low([np.quantile(own, 0.9) for own in waits.values()] or [0])
        if not apart:
            self._wait_s = max([self._wait_s, *map(np.median, waits.values())])

    def replay(
        self, master: MasterRecord, plan: MasterPlan, heaviness: float
    ) -> tuple[float, dict[str, float]]:
        """The round's delay at this norm, and how long after that each node was still at work."""
        # Under injected delays, a product asks for the reserves at once.
        if self._summed or all(node.compute_draw_s is None for node in master.nodes):
            plan = when_calm(plan, self._summed)
        planned = {node.node: node for node in plan.nodes}
        nodes = [node for node in master.nodes if not node.copy_of and node.node in planned]
        ready_s = np.full(plan.coded_blocks, np.inf)
        gained, longest_wait_s = {}, self._wait_s * heaviness
        shipping_s = sum(self._shipped_s(master).values()) * self._ships
        for node in nodes:
            own = planned[node.node]
            wait_s = min(_wait_s(node), longest_wait_s) if node.chunks else longest_wait_s
            chunk_s = self._row_s * node.rows / node.planned_chunks / _share(node, own)
            # Any node's rows may be the last over the master's link.
            chunk_s = max(chunk_s, shipping_s / own.chunks)
            arrivals = wait_s + chunk_s * np.arange(1, own.chunks + 1)
            seen = [chunk.arrived_s for chunk in node.chunks[: own.chunks]]
            due_s = arrivals[min(len(seen), own.chunks - 1)]
            gained[node.node] = max(stopped_s(master, node) - due_s, 0)
            arrivals[: len(seen)] = np.minimum(arrivals[: len(seen)], seen)
            blocks = list(own.blocks)
            ready_s[blocks] = np.minimum(ready_s[blocks], np.repeat(arrivals, own.chunk_blocks))
        enough_s = min(float(np.sort(ready_s)[plan.plain_blocks - 1]), decode_start_s(master))
        late = {n.node: min(gained[n.node], max(stopped_s(master, n) - enough_s, 0)) for n in nodes}
        return enough_s + master.decode_s, late


def _wait_s(node: NodeRecord) -> float:
    return (node.dispatched_s or 0) + transit_s(node)


def _share(node: NodeRecord, planned: NodePlan) -> float:
    """Shares stretch injected delays. A real product runs as fast as it can."""
    return 1.0 if node.compute_draw_s is None else planned.compute_share
