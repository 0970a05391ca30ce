"""The vectorised rule against a plain loop over events."""

import heapq

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rayshard.model.delays import DelayLaw
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.model.timing import completion_delays

BLOCK_ROWS = 3
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def make_plan(nodes, needed, mode="ship", speculate_after_s=None):
    workers = tuple(
        Worker(node.node, (DelayLaw(1, 1, latency=0.7 * i),)) for i, node in enumerate(nodes)
    )
    rows = needed * BLOCK_ROWS - 1
    master = MasterPlan("m", rows, BLOCK_ROWS, tuple(nodes), speculate_after_s)
    return Plan(Scenario("s", (Master("m", rows, 1),), workers), "test", (master,), mode)


def event_loop(plan, link, compute):
    master = plan.masters[0]
    events, speed = [], {}
    for node, send, work in zip(master.nodes, link, compute, strict=True):
        send, work = send / node.bandwidth_share, work / node.compute_share
        latency = plan.scenario.law(0, node.node).latency
        speed[node.node] = latency, send + work
        sent = free = latency
        for blocks in np.split(np.array(node.blocks), node.chunks):
            rows = len(blocks) * BLOCK_ROWS
            sent = sent + rows * send if plan.mode == "ship" else latency + send
            free = max(free, sent) + rows * work
            events.append((free, node.node, set(blocks.tolist())))
    if master.speculate_after_s is not None:
        events.append((master.speculate_after_s, "timer", set()))
    heapq.heapify(events)

    have, idle, uncopied, copying = set(), [], list(master.nodes), False
    while True:
        now, source, blocks = heapq.heappop(events)
        have |= blocks
        if len(have) >= master.plain_blocks:
            return now
        copying |= source == "timer"
        if source in speed:
            idle.append(source)
        uncopied = [node for node in uncopied if not have >= set(node.blocks)]
        while copying and idle and uncopied:
            (latency, per_row), late = speed[idle.pop(0)], uncopied.pop(0)
            done = now + latency + master.node_rows(late) * per_row
            heapq.heappush(events, (done, "copy", set(late.blocks)))


def assert_matches_event_loop(plan):
    link, compute = np.random.default_rng(0).exponential(size=(2, 20, len(plan.masters[0].nodes)))
    expected = [event_loop(plan, *draws) for draws in zip(link, compute, strict=True)]
    assert completion_delays(plan, 0, link, compute) == pytest.approx(expected)


@seeded
@given(
    shards=st.lists(
        st.tuples(st.sampled_from([1, 2, 3, 20]), st.integers(1, 4), st.integers(1, 2)),
        min_size=1,
        max_size=5,
    ),
    fraction=st.floats(0, 1),
    mode=st.sampled_from(["ship", "resident"]),
)
def test_chunked_and_replicated_plans(shards, fraction, mode):
    nodes, total = [], 0
    for chunk_blocks, chunks, copies in shards:
        blocks = tuple(range(total, total + chunk_blocks * chunks))
        total += len(blocks)
        for _ in range(copies):
            nodes.append(NodePlan(f"w{len(nodes)}", blocks, chunks, 1 / (1 + len(nodes)), 0.6))
    assert_matches_event_loop(make_plan(nodes, max(1, round(total * fraction)), mode))


@seeded
@given(
    shards=st.lists(st.permutations(range(8)), min_size=2, max_size=3),
    chunks=st.sampled_from([1, 2, 6]),
    needed=st.integers(1, 6),
)
def test_a_block_that_several_reserves_hold_counts_once(shards, chunks, needed):
    nodes = [NodePlan(f"w{i}", tuple(blocks[:6]), chunks) for i, blocks in enumerate(shards)]
    assert_matches_event_loop(make_plan(nodes, needed, "resident"))


@seeded
@given(sizes=st.lists(st.integers(1, 5), min_size=1, max_size=7), after=st.floats(0, 30))
def test_speculative_copies(sizes, after):
    shards = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    nodes = [NodePlan(f"w{i}", tuple(blocks.tolist())) for i, blocks in enumerate(shards)]
    assert_matches_event_loop(make_plan(nodes, sum(sizes), speculate_after_s=after))
