"""The delay of rounds that start at given moments, through stalls, shared cores and messages."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rayshard.model.clock.costs import Costs, SharedCores, solve_s
from rayshard.model.clock.sending import send_s, sent_by
from rayshard.model.clock.stalls import Timeline
from rayshard.model.delays import chunk_ready_times
from rayshard.model.plan import Plan
from rayshard.model.timing import first_arrivals, time_to_collect, with_copies

# An operating system lets each process on a shared core run about this long before the next.
TIME_SLICE_S = 1.5e-3
MOST_SLICES = 8
# Rounds start anywhere in so many laps of each timeline, or in as many as hold so many spells.
LEAST_LAPS, LEAST_SPELLS = 16, 30_000


@dataclass(frozen=True)
class Moments:
    """When rounds start on the nodes' `timelines`, shape (trials,).

    `luck`, from 0 to 1 and of the same shape, picks each round's entry of `SharedCores.cores`.
    A node that `owes` work from earlier rounds does that first.
    """

    timelines: Mapping[str, Timeline]
    starts: np.ndarray
    luck: np.ndarray
    owes: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, part: slice) -> "Moments":
        owes = {node: work[part] for node, work in self.owes.items()}
        return Moments(self.timelines, self.starts[part], self.luck[part], owes)

    def time_for(self, node: str, work: np.ndarray, after: np.ndarray | float = 0.0) -> np.ndarray:
        """How long `work` (trials, pieces) takes a node that begins `after` into the round."""
        if node not in self.timelines:
            return work
        if node in self.owes:
            work = work + self.owes[node][:, np.newaxis]
        return self.timelines[node].time_for(work, self.starts[:, np.newaxis] + after)


def random_starts(
    timelines: Mapping[str, Timeline], rng: np.random.Generator, trials: int
) -> np.ndarray:
    """Moments spread over many laps, so that timelines of unequal periods meet in every phase."""
    spans = (
        t.period * max(LEAST_LAPS, LEAST_SPELLS / max(t.spells, 1)) for t in timelines.values()
    )
    return rng.random(trials) * max(spans, default=0.0)


def clocked_delays(
    plan: Plan, master_index: int, link: np.ndarray, compute: np.ndarray, moments: Moments
) -> np.ndarray:
    """Like `completion_delays`, with the stalls of `moments` and the costs of the scenario."""
    return _Round(plan, master_index, link, compute, moments).delays()


class _Round:
    """One master's round in many trials. Arrays have one row for each trial."""

    def __init__(
        self, plan: Plan, master_index: int, link: np.ndarray, compute: np.ndarray, moments: Moments
    ) -> None:
        scenario = plan.scenario
        self._master = master = plan.masters[master_index]
        self._moments = moments
        self._costs = scenario.costs or Costs()
        self._charged = scenario.costs is not None
        self._shared = scenario.shared_cores
        self._send_s = send_s(scenario, master_index)
        # Without a stated cost, to ship rows within a machine counts as work for its cores.
        self._cores_ship = plan.mode == "ship" and not self._send_s
        compute = compute + self._costs.block / master.block_rows
        self._link, self._compute = link, compute
        self._laws = [scenario.law(master_index, node.node) for node in master.nodes]
        # Masters that work at once divide the cores by the size of their matrices.
        sizes = [other.rows * other.cols for other in scenario.masters]
        self._core_share = sizes[master_index] / sum(sizes)
        self._beside_master = next((s.nodes for s in self._shared if master.name in s.nodes), ())
        # When each node's chunks would be ready, were it alone and never stalled.
        self._steady = [
            self._laws[i].latency
            + i * self._costs.task
            + chunk_ready_times(
                link[:, i] / node.bandwidth_share,
                compute[:, i] / node.compute_share,
                node.chunk_blocks * master.block_rows,
                node.chunks,
                plan.mode,
            )
            for i, node in enumerate(master.nodes)
        ]
        if plan.mode == "ship" and self._send_s:
            self._share_link()

    def delays(self) -> np.ndarray:
        master, costs = self._master, self._costs
        ready = [
            self._moments.time_for(node.node, steady)
            for node, steady in zip(master.nodes, self._steady, strict=True)
        ]
        stalled = np.column_stack(
            [r[:, -1] > 2 * s[:, -1] for r, s in zip(ready, self._steady, strict=True)]
        )
        for machine in self._shared:
            self._share_cores(machine, ready)
        times, sizes, shards = first_arrivals(master, ready)
        if master.speculate_after_s is not None:
            times = self._with_copies(times, stalled, master.speculate_after_s)
        if costs.result:
            times = _served_in_turn(times, times - costs.result, np.full(times.shape, costs.result))
        enough = time_to_collect(times, sizes, master.plain_blocks)
        if not self._charged:
            return enough
        blocks = np.concatenate(shards)
        plain = np.add.reduceat(blocks < master.plain_blocks, sizes.cumsum() - sizes, dtype=float)
        missing = master.plain_blocks - (times <= enough[:, np.newaxis]) @ plain
        decode = costs.decode + costs.parity * (missing > 0)
        return enough + decode + solve_s(master.plain_blocks, missing)

    def _share_link(self) -> None:
        """Delay the chunks whose rows wait for the master's link."""
        master = self._master
        workers = [(i, node) for i, node in enumerate(master.nodes) if node.node != master.name]
        loads = np.array([master.node_rows(node) for _, node in workers])
        rates = np.array([self._laws[i].link_rate * node.bandwidth_share for i, node in workers])
        for i, node in workers:
            rows = node.chunk_blocks * master.block_rows
            sent = sent_by(rows * np.arange(1.0, node.chunks + 1), loads, rates, self._send_s)
            work = rows * self._compute[:, i, np.newaxis] / node.compute_share
            self._steady[i] = np.maximum(self._steady[i], self._laws[i].latency + sent + work)

    def _share_cores(self, machine: SharedCores, ready: list[np.ndarray]) -> None:
        """Delay the chunks of the machine's nodes, which queue for its cores slice by slice."""
        master, costs, members = self._master, self._costs, set(machine.nodes)
        here = [i for i, node in enumerate(master.nodes) if node.node in members]
        if not here:
            return
        picks = (self._moments.luck * len(machine.cores)).astype(int)
        cores = np.array(machine.cores)[picks, np.newaxis] * self._core_share
        ends, works, messages, last_slices = [], [], [], []
        for i in here:
            node, law = master.nodes[i], self._laws[i]
            rows = node.chunk_blocks * master.block_rows
            sent = self._cores_ship and master.name in members
            work = rows * (self._compute[:, i] + sent * self._link[:, i])[:, np.newaxis]
            usual = rows * (law.shift + 1 / law.rate + sent / law.link_rate)
            slices = int(np.clip(usual / TIME_SLICE_S + 1, 1, max(MOST_SLICES // node.chunks, 1)))
            still_to_come = np.tile(np.arange(slices)[::-1], node.chunks)
            ends.append(ready[i].repeat(slices, axis=1) - still_to_come * work / slices)
            works.append(np.broadcast_to(work / slices, ends[-1].shape))
            messages.append(costs.result * (still_to_come == 0))
            messages[-1][0] += costs.task
            last_slices.append(still_to_come == 0)
        end, work = np.hstack(ends), np.hstack(works)
        # A node's latency already holds one task and one result.
        begin = end - work - costs.task - costs.result
        lag = costs.lag * (master.name in members)
        service = work / cores + np.concatenate(messages)
        # Each node that is done leaves this part of the cores.
        freed = np.zeros_like(end)
        freed[:, np.cumsum([len(slices) for slices in last_slices]) - 1] = 1 / cores
        served = _served_in_turn(end, begin, service, lag, freed)
        splits = np.cumsum([master.nodes[i].chunks for i in here])[:-1]
        chunks = np.split(served[:, np.concatenate(last_slices)], splits, axis=1)
        for i, queued in zip(here, chunks, strict=True):
            # A stall may catch a node while it waits for a core.
            waited = queued - ready[i]
            caught = waited + self._moments.time_for(master.nodes[i].node, self._steady[i], waited)
            ready[i] = np.maximum.accumulate(np.maximum(queued, caught), axis=1)

    def _with_copies(self, finish: np.ndarray, stalled: np.ndarray, after: float) -> np.ndarray:
        master, moments = self._master, self._moments
        trials = np.arange(len(finish))
        link = self._link / [node.bandwidth_share for node in master.nodes]
        compute = self._compute / [node.compute_share for node in master.nodes]
        latency = np.array([law.latency for law in self._laws])
        local = np.array([node.node in self._beside_master for node in master.nodes])
        master_free = np.zeros(len(finish))
        if local.any():
            # Until the first copy is sent, it halves the speed of those at work on this machine.
            first = np.maximum(finish.min(axis=1, keepdims=True), after)
            copy_s = master.total_rows / len(local) * link[:, local].max(axis=1, keepdims=True)
            finish = finish + np.clip(finish - first, 0, copy_s) * (local & ~stalled)

        def copy_arrives(shard: int, idle: np.ndarray, start: np.ndarray) -> np.ndarray:
            rows = master.node_rows(master.nodes[shard])
            sending = rows * link[trials, idle]
            # Copies queue for the master's link. One to its own share needs none.
            on_link = rows * self._send_s * (sending > 0) if self._send_s else sending * local[idle]
            sending = np.maximum(sending, on_link)
            sent = (on_link > 0) & (finish[:, shard] > start)
            master_free[sent] = (np.maximum(start, master_free) + on_link)[sent]
            begin = np.where(sent, np.maximum(start, master_free - sending), start)
            work = latency[idle] + sending + rows * compute[trials, idle]
            for i in np.unique(idle):
                if timeline := moments.timelines.get(master.nodes[i].node):
                    its = idle == i
                    work[its] = timeline.time_for(work[its], (moments.starts + begin)[its])
            return begin + work

        return with_copies(finish, after, copy_arrives)


def _served_in_turn(
    due: np.ndarray,
    begin: np.ndarray,
    service: np.ndarray,
    lag: float = 0.0,
    freed: np.ndarray | None = None,
) -> np.ndarray:
    """When one server ends jobs that it takes in the order of `due`, and none before it is due.

    A job can be served from `begin`, for `service`. All have shape (trials, jobs). Its end is
    seen `lag` late, or as soon as a core is free. One is, once the jobs that are left before the
    server's next rest have `freed` less than 1 in all.
    """
    order = np.argsort(due, axis=1)
    begin, service = (np.take_along_axis(values, order, axis=1) for values in (begin, service))
    total = service.cumsum(axis=1)
    ends = np.empty_like(due)
    idle = np.maximum.accumulate(begin - (total - service), axis=1)
    seen = total + idle
    if lag and freed is not None:
        gone = np.take_along_axis(freed, order, axis=1).cumsum(axis=1)
        in_use = _next_where(np.diff(idle, axis=1, append=np.inf) > 0, gone) - gone
        seen = np.minimum(seen + lag, _next_where(in_use < 1, seen))
    np.put_along_axis(ends, order, seen, axis=1)
    return np.maximum(ends, due)


def _next_where(marked: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """For each place in a row, the value of `rising` at the first `marked` place from it on."""
    return np.minimum.accumulate(np.where(marked, rising, np.inf)[:, ::-1], axis=1)[:, ::-1]
