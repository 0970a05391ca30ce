"""The completion delay that given draws imply, with no overhead."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rayshard.model.delays import chunk_ready_times
from rayshard.model.plan import MasterPlan, Plan


def completion_delays(
    plan: Plan, master_index: int, link: np.ndarray, compute: np.ndarray
) -> np.ndarray:
    """One master's completion delays, shape (trials,).

    `link` and `compute` are per-row times at full shares, shape (trials, nodes), in the order of
    the master's `nodes`.
    """
    master = plan.masters[master_index]
    link = link / [node.bandwidth_share for node in master.nodes]
    compute = compute / [node.compute_share for node in master.nodes]
    latency = np.array([plan.scenario.law(master_index, n.node).latency for n in master.nodes])

    ready = []
    for i, node in enumerate(master.nodes):
        chunk_rows = node.chunk_blocks * master.block_rows
        times = chunk_ready_times(link[:, i], compute[:, i], chunk_rows, node.chunks, plan.mode)
        times += latency[i]
        ready.append(times)
    times, sizes, _ = first_arrivals(master, ready)

    if master.speculate_after_s is not None:
        per_row, trials = link + compute, np.arange(len(link))

        def copy_arrives(shard: int, idle: np.ndarray, start: np.ndarray) -> np.ndarray:
            rows = master.node_rows(master.nodes[shard])
            return start + latency[idle] + rows * per_row[trials, idle]

        times = with_copies(times, master.speculate_after_s, copy_arrives)
    return time_to_collect(times, sizes, master.plain_blocks)


def shards_overlap(master: MasterPlan) -> bool:
    """Whether unequal shards have blocks in common, as when a reserve is another's plain blocks."""
    shards = {node.blocks for node in master.nodes}
    return sum(map(len, shards)) > len(set().union(*shards))


def first_arrivals(
    master: MasterPlan, ready: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[tuple[int, ...]]]:
    """From each node's chunk times, those of the distinct chunks, their sizes, and their shards."""
    shards = [(node.blocks, times) for node, times in zip(master.nodes, ready, strict=True)]
    if shards_overlap(master):
        shards = [
            ((block,), times[:, [i * times.shape[1] // len(blocks)]])
            for blocks, times in shards
            for i, block in enumerate(blocks)
        ]
    first: dict[tuple[int, ...], np.ndarray] = {}
    for blocks, times in shards:
        twin = first.get(blocks)
        first[blocks] = times if twin is None else np.minimum(times, twin)
    sizes = [[len(blocks) // t.shape[1]] * t.shape[1] for blocks, t in first.items()]
    return np.concatenate(list(first.values()), axis=1), np.concatenate(sizes), list(first)


def time_to_collect(times: np.ndarray, sizes: np.ndarray, needed: float) -> np.ndarray:
    """When `needed` is in, from results of `sizes` that arrive at `times` (trials, results)."""
    if sizes.sum() - sizes.min() < needed:
        return times.max(axis=1)
    unit = np.gcd.reduce(sizes) if sizes.dtype.kind == "i" else 0
    if sizes.mean() <= 6 * unit:
        # Selecting among equal pieces is several times faster than sorting.
        pieces = times.take(np.repeat(np.arange(len(sizes)), sizes // unit), axis=1)
        rank = math.ceil(needed / unit) - 1
        pieces.partition(rank, axis=1)
        return pieces[:, rank]
    order = np.argsort(times, axis=1)
    last = (np.cumsum(sizes[order], axis=1) < needed).sum(axis=1)
    trials = np.arange(len(times))
    return times[trials, order[trials, last]]


def with_copies(
    finish: np.ndarray,
    after: float,
    copy_arrives: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Each shard's arrival under the rule of `MasterPlan.speculate_after_s`.

    `copy_arrives(shard, idle, start)` times a copy that goes, in each trial, to node `idle`.
    """
    trials = np.arange(len(finish))
    arrival = finish.copy()
    idle_order = np.argsort(finish, axis=1, kind="stable")
    copies = np.zeros(len(finish), dtype=int)
    # A shard that is in when one node falls idle is in for all later ones, so one pass will do.
    for shard in range(finish.shape[1]):
        idle = idle_order[trials, copies]
        start = np.maximum(finish[trials, idle], after)
        arrival[:, shard] = np.minimum(finish[:, shard], copy_arrives(shard, idle, start))
        copies += finish[:, shard] > start
    return arrival
