"""The simulator of one master's round: its draws, and any stalls, shared cores and messages."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayshard.model.clock.balancing import LEAST_S, Clocks, balanced_delays, queue_counts
from rayshard.model.clock.collecting import (
    collect_evenly,
    first_arrivals,
    first_of_copies,
    time_to_collect,
)
from rayshard.model.clock.costs import Costs, SharedCores, solve_s
from rayshard.model.clock.moments import Moments
from rayshard.model.clock.queueing import served_in_turn
from rayshard.model.clock.sending import send_s, sent_by
from rayshard.model.delays import Mode, chunk_ready_times, rows_computed
from rayshard.model.plan import Plan

# An operating system lets each process on a shared core run about this long before the next.
TIME_SLICE_S = 1.5e-3
MOST_SLICES = 8
# The quantile of a machine's rounds in which nothing kept its cores from the work.
GOOD_CORES = 0.75
# Up to this many chunks to a node, it is quickest to list the time of each.
FEW_CHUNKS = 3


def round_delays(
    plan: Plan,
    master_index: int,
    link: np.ndarray,
    compute: np.ndarray,
    moments: Moments | None = None,
) -> np.ndarray:
    """One master's completion delays, shape (trials,).

    `link` and `compute` are per-row times at full shares, shape (trials, nodes), in the order of
    the master's `nodes`. Without `moments`, no node stalls.
    """
    simulated = SimulatedRound(plan, master_index, link, compute, moments)
    return simulated.delays(simulated.play())


def pace(link: np.ndarray, compute: np.ndarray, mode: Mode) -> np.ndarray:
    """The time per row of a node whose chunks are tiny, so that sending overlaps computing."""
    return np.maximum(link, compute) if mode == "ship" else compute


def comes_evenly(plan: Plan, master_index: int) -> bool:
    """Whether a master's nodes have many chunks, and nothing disturbs their even steps."""
    master = plan.masters[master_index]
    many = sum(node.chunks for node in master.nodes) > FEW_CHUNKS * len(master.nodes)
    return many and not plan.scenario.keeps_time and master.disjoint


class Ending(NamedTuple):
    """The end of a round in each trial. The functions count up to the time when it had `enough`.

    `messages` are the tasks and results, and `parity_blocks` those that must be decoded.
    """

    enough: np.ndarray
    messages: Callable[[], np.ndarray | float]
    parity_blocks: Callable[[], np.ndarray | float]
    computed_rows: Callable[[], np.ndarray | float]


class _Copy(NamedTuple):
    """A speculative copy of `rows` rows, which is sent only in the trials where it is `needed`."""

    rows: int
    needed: np.ndarray
    starts: np.ndarray
    computing: np.ndarray
    arrives: np.ndarray


class SimulatedRound:
    """One master's round in many trials. Arrays have one row for each trial."""

    def __init__(
        self,
        plan: Plan,
        master_index: int,
        link: np.ndarray,
        compute: np.ndarray,
        moments: Moments | None = None,
    ) -> None:
        scenario = plan.scenario
        self._master = master = plan.masters[master_index]
        self._mode = plan.mode
        self._moments = moments or Moments({}, *np.zeros((2, len(link))))
        self._costs = scenario.costs or Costs()
        self._charged = scenario.costs is not None
        self._message_s = plan.given_message_s or 0.0
        if plan.given_message_s is not None:
            self._costs = replace(self._costs, task=0.0, result=0.0)
        self._shared = scenario.shared_cores
        self._send_s = send_s(scenario, master_index)
        # Without a stated cost, to ship rows within a machine counts as work for its cores.
        self._cores_ship = plan.mode == "ship" and not self._send_s
        self._link, self._bare_compute = link, compute
        self._compute = compute
        if self._costs.block:
            self._compute = compute + self._costs.block / master.block_rows
        self._laws = [scenario.law(master_index, node.node) for node in master.nodes]
        self._latency = np.array([law.latency for law in self._laws])
        # Masters that work at once divide the cores by the size of their matrices.
        sizes = [other.rows * other.cols for other in scenario.masters] if self._shared else []
        self._core_share = sizes[master_index] / sum(sizes) if sizes else 1.0
        self._beside_master = next((s.nodes for s in self._shared if master.name in s.nodes), ())
        self._evenly = comes_evenly(plan, master_index)
        self._steady: list[np.ndarray] = []

    def play(self) -> Ending:
        return self._master.rule.play(self)

    def delays(self, ending: Ending) -> np.ndarray:
        """The time to have enough, with the costs of messages and of decoding."""
        delays, costs = ending.enough, self._costs
        if self._message_s:
            delays = delays + self._message_s * ending.messages()
        if self._charged:
            missing = ending.parity_blocks()
            decode = costs.decode + costs.parity * (missing > 0)
            delays = delays + decode + solve_s(self._master.plain_blocks, missing)
        return delays

    def with_fixed_loads(self) -> Ending:
        if self._evenly and not self._moments.timelines:
            return self._collect_evenly()
        ready = self._ready()
        self._queue_for_cores(ready)
        return self._collect(ready, *first_arrivals(self._master, ready), copies=[])

    def with_copies(self, after_s: float) -> Ending:
        ready = self._ready()
        stalled = np.hstack(ready) > 2 * np.hstack(self._steady) if self._shared else np.False_
        self._queue_for_cores(ready)
        times, sizes, shards = first_arrivals(self._master, ready)
        copies: list[_Copy] = []
        return self._collect(
            ready, self._copy_late_shards(times, stalled, after_s, copies), sizes, shards, copies
        )

    def from_queue(self) -> Ending:
        master, costs, clocks = self._master, self._costs, self._clocks()
        rows, chunks = master.block_rows, master.plain_blocks
        link, compute = self._at_shares()
        link = np.maximum(link, self._send_s * (link > 0))
        next_s = np.maximum(self._latency + rows * (link + compute), LEAST_S)
        first_s = next_s + costs.task * np.arange(len(master.nodes))
        if self._mode == "resident":
            first_s = first_s - (rows - 1) * link
        counts = queue_counts(first_s, next_s, chunks, clocks)
        enough = clocks.time_for(first_s + (counts - 1) * next_s).max(axis=1)
        # The round is no shorter than its work for the master, its link, or any machine's cores.
        shipped = rows * (counts - (self._mode == "resident")) * (link > 0)
        enough = np.maximum(enough, chunks * (costs.task + costs.result))
        enough = np.maximum(enough, self._send_s * shipped.sum(axis=1))
        for machine in self._shared:
            here = [node.node in machine.nodes for node in master.nodes]
            work = rows * (counts * self._compute)[:, here].sum(axis=1, keepdims=True)
            messages = counts[:, here].sum(axis=1) * (costs.task + costs.result)
            enough = np.maximum(enough, (work / self._cores(machine))[:, 0] + messages)
        return Ending(enough, lambda: 2.0 * chunks, lambda: 0.0, lambda: float(master.total_rows))

    def perfectly_balanced(self) -> Ending:
        fixed_s = self._latency + (self._link if self._mode == "resident" else 0.0)
        row_s, rows = pace(self._link, self._bare_compute, self._mode), self._master.rows
        enough = balanced_delays(row_s, fixed_s, rows, self._clocks())
        return Ending(enough, lambda: 0.0, lambda: 0.0, lambda: float(rows))

    def _at_shares(self) -> tuple[np.ndarray, np.ndarray]:
        nodes = self._master.nodes
        link = self._link / [node.bandwidth_share for node in nodes]
        return link, self._compute / [node.compute_share for node in nodes]

    def _clocks(self) -> Clocks:
        moments, names = self._moments, [node.node for node in self._master.nodes]
        if not moments.timelines:
            return Clocks(lambda time: time, lambda work: work, stalled=False)
        return Clocks(
            lambda time: np.column_stack([moments.work_by(name, time[:, 0]) for name in names]),
            lambda work: np.hstack(
                [moments.time_for(n, work[:, [i]]) for i, n in enumerate(names)]
            ),
            stalled=True,
        )

    def _ready(self) -> list[np.ndarray]:
        """When each node's chunks would be ready, had it a core of its own."""
        master, (link, compute) = self._master, self._at_shares()
        # The same, were it never stalled.
        self._steady = []
        for i, node in enumerate(master.nodes):
            rows = node.chunk_blocks * master.block_rows
            times = chunk_ready_times(link[:, i], compute[:, i], rows, node.chunks, self._mode)
            times += self._latency[i] + i * self._costs.task
            self._steady.append(times)
        if self._mode == "ship" and self._send_s:
            self._share_link()
        pairs = zip(master.nodes, self._steady, strict=True)
        return [self._moments.time_for(node.node, steady) for node, steady in pairs]

    def _queue_for_cores(self, ready: list[np.ndarray]) -> None:
        for machine in self._shared:
            self._share_cores(machine, ready)

    def _collect(
        self,
        ready: list[np.ndarray],
        times: np.ndarray,
        sizes: np.ndarray,
        shards: list[tuple[int, ...]],
        copies: list[_Copy],
    ) -> Ending:
        master, result_s = self._master, self._costs.result
        if result_s:
            times = served_in_turn(times, times - result_s, np.full(times.shape, result_s))
        enough = time_to_collect(times, sizes, master.needed_blocks)

        def messages() -> np.ndarray:
            count = len(ready) + (np.hstack(ready) <= enough[:, np.newaxis]).sum(axis=1)
            for copy in copies:
                count += copy.needed * np.sum([copy.starts <= enough, copy.arrives <= enough], 0)
            return count

        def parity_blocks() -> np.ndarray:
            is_plain = np.concatenate(shards) < master.plain_blocks
            plain = np.add.reduceat(is_plain, sizes.cumsum() - sizes, dtype=float)
            return master.plain_blocks - (times <= enough[:, np.newaxis]) @ plain

        return Ending(enough, messages, parity_blocks, lambda: self._computed_by(enough, copies))

    def _collect_evenly(self) -> Ending:
        master, (link, compute) = self._master, self._at_shares()
        chunks, sizes = np.array([(n.chunks, n.chunk_blocks) for n in master.nodes]).T
        rows = (sizes * master.block_rows)[:, np.newaxis]
        fixed = (self._latency + self._costs.task * np.arange(len(sizes)))[:, np.newaxis]
        first = fixed + compute.T * rows + link.T * (rows if self._mode == "ship" else 1)
        step = pace(link, compute, self._mode).T * rows
        enough, sent = collect_evenly(first, step, chunks, sizes, master.needed_blocks)

        def parity_blocks() -> np.ndarray:
            plain = (np.cumsum([0, *np.less(n.blocks, master.plain_blocks)]) for n in master.nodes)
            came = sum(
                own[at] for own, at in zip(plain, sent() * sizes[:, np.newaxis], strict=True)
            )
            return master.plain_blocks - np.asarray(came, dtype=float)

        return Ending(
            enough,
            lambda: len(sizes) + sent().sum(axis=0),
            parity_blocks,
            lambda: self._computed_by(enough, []),
        )

    def _computed_by(self, time: np.ndarray, copies: list[_Copy]) -> np.ndarray:
        """The rows computed by all nodes. It leaves out their waits for shared cores and links."""
        master, total, (link, compute) = self._master, np.zeros(len(time)), self._at_shares()
        for i, node in enumerate(master.nodes):
            working = self._moments.work_by(node.node, time) - self._latency[i]
            shape = node.chunk_blocks * master.block_rows, node.chunks, self._mode
            total += rows_computed(link[:, i], compute[:, i], *shape, working)
        for copy in copies:
            left = (copy.arrives - time) / np.maximum(copy.computing, LEAST_S)
            total += copy.rows * copy.needed * np.clip(1 - left, 0, 1)
        return total

    def _share_link(self) -> None:
        """Delay the chunks whose rows wait for the master's link."""
        master = self._master
        workers = [(i, node) for i, node in enumerate(master.nodes) if node.node != master.name]
        loads = np.array([master.node_rows(node) for _, node in workers])
        link_s = [self._laws[i].link.typical / node.bandwidth_share for i, node in workers]
        rates = 1 / np.maximum(link_s, LEAST_S)
        for i, node in workers:
            rows = node.chunk_blocks * master.block_rows
            sent = sent_by(rows * np.arange(1.0, node.chunks + 1), loads, rates, self._send_s)
            work = rows * self._compute[:, i, np.newaxis] / node.compute_share
            self._steady[i] = np.maximum(self._steady[i], self._laws[i].latency + sent + work)

    def _cores(self, machine: SharedCores) -> np.ndarray:
        """This master's part of the machine's cores, shape (trials, 1)."""
        picks = (self._moments.luck * len(machine.cores)).astype(int)
        return np.array(machine.cores)[picks, np.newaxis] * self._core_share

    def _share_cores(self, machine: SharedCores, ready: list[np.ndarray]) -> None:
        """Delay the chunks of the machine's nodes, which queue for its cores slice by slice."""
        master, costs, members = self._master, self._costs, set(machine.nodes)
        here = [i for i, node in enumerate(master.nodes) if node.node in members]
        if not here:
            return
        cores = self._cores(machine)
        ends, works, messages, last_slices = [], [], [], []
        for i in here:
            node, law = master.nodes[i], self._laws[i]
            rows = node.chunk_blocks * master.block_rows
            sent = self._cores_ship and master.name in members
            work = rows * (self._compute[:, i] + sent * self._link[:, i])[:, np.newaxis]
            usual = rows * (law.compute.typical + sent * law.link.typical)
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
        # A slow round of a profile lost some time once, over the work of one plain product. So
        # work beyond that goes at the machine's good pace, and is not charged the loss again.
        plain = master.rows * sum(self._laws[i].compute.typical for i in here) / len(master.nodes)
        order, done = np.argsort(end, axis=1), np.empty_like(work)
        np.put_along_axis(done, order, np.take_along_axis(work, order, axis=1).cumsum(axis=1), 1)
        beyond = np.clip(done - plain, 0, work) * (not self._cores_ship)
        good = np.maximum(cores, np.quantile(machine.cores, GOOD_CORES) * self._core_share)
        service = (work - beyond) / cores + beyond / good + np.concatenate(messages)
        # Each node that is done leaves this part of the cores.
        freed = np.zeros_like(end)
        freed[:, np.cumsum([len(slices) for slices in last_slices]) - 1] = 1 / cores
        served = served_in_turn(end, begin, service, lag, freed)
        splits = np.cumsum([master.nodes[i].chunks for i in here])[:-1]
        chunks = np.split(served[:, np.concatenate(last_slices)], splits, axis=1)
        for i, queued in zip(here, chunks, strict=True):
            # A stall may catch a node while it waits for a core.
            waited = queued - ready[i]
            caught = waited + self._moments.time_for(master.nodes[i].node, self._steady[i], waited)
            ready[i] = np.maximum.accumulate(np.maximum(queued, caught), axis=1)

    def _copy_late_shards(
        self, finish: np.ndarray, stalled: np.ndarray | np.bool_, after: float, copies: list[_Copy]
    ) -> np.ndarray:
        """When each shard or its copy is in. It adds to `copies`."""
        master, moments, latency = self._master, self._moments, self._latency
        trials = np.arange(len(finish))
        link, compute = self._at_shares()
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
            needed, begin = finish[:, shard] > start, start
            if self._send_s or local.any():
                # Copies queue for the master's link. One to its own share needs none.
                on_link = (
                    rows * self._send_s * (sending > 0) if self._send_s else sending * local[idle]
                )
                sending = np.maximum(sending, on_link)
                sent = (on_link > 0) & needed
                master_free[sent] = (np.maximum(start, master_free) + on_link)[sent]
                begin = np.where(sent, np.maximum(start, master_free - sending), start)
            computing = rows * compute[trials, idle]
            work = latency[idle] + sending + computing
            for i in np.unique(idle) if moments.timelines else ():
                if timeline := moments.timelines.get(master.nodes[i].node):
                    its = idle == i
                    work[its] = timeline.time_for(work[its], (moments.starts + begin)[its])
            copies.append(_Copy(rows, needed, begin, computing, begin + work))
            return copies[-1].arrives

        return first_of_copies(finish, after, copy_arrives)
