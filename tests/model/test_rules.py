"""The vectorised rules against a plain loop over events."""

import heapq
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rayshard.model.clock.moments import Moments
from rayshard.model.clock.round import SimulatedRound, round_delays
from rayshard.model.clock.stalls import RandomStalls
from rayshard.model.delays import DelayLaw
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.rules import Queue, Rule, Speculation
from rayshard.model.scenario import Master, Scenario, Worker

BLOCK_ROWS = 3
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def make_plan(nodes, needed, mode="ship", rule=Rule()):  # noqa: B008
    workers = tuple(
        Worker(node.node, (DelayLaw(1, 1, latency=0.7 * i),)) for i, node in enumerate(nodes)
    )
    rows = needed * BLOCK_ROWS - 1
    master = MasterPlan("m", rows, BLOCK_ROWS, tuple(nodes), rule)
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
    if isinstance(master.rule, Speculation):
        events.append((master.rule.after_s, "timer", set()))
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
    assert round_delays(plan, 0, link, compute) == pytest.approx(expected)


@seeded
@given(
    shards=st.lists(
        st.tuples(
            st.sampled_from([1, 2, 3, 20]),
            st.sampled_from([1, 2, 4, 9, 30]),
            st.sampled_from([1, 1, 2]),
        ),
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
    assert_matches_event_loop(make_plan(nodes, sum(sizes), rule=Speculation(after)))


@seeded
@given(
    nodes=st.integers(1, 6),
    extra=st.integers(0, 60),
    mode=st.sampled_from(["ship", "resident"]),
    stalls=st.booleans(),
    equal=st.booleans(),
)
def test_a_queue(nodes, extra, mode, stalls, equal):
    first = [NodePlan(f"w{i}", (i,), 1, 0.5, 0.8) for i in range(nodes)]
    plan = make_plan(first, nodes + extra, mode, Queue())
    link, compute = np.random.default_rng(0).exponential(size=(2, 5, nodes))
    if equal:
        link, compute = link * 0, compute * 0 + 1
        plan = replace(plan, scenario=plan.scenario.with_laws(lambda law: DelayLaw(1, 1)))
    timelines = {"w0": RandomStalls(30, 20).timeline(0, "w0")} if stalls else {}

    def one_by_one(link, compute):
        def done(i, start, shipped_rows):
            work = plan.scenario.law(0, f"w{i}").latency + shipped_rows * link[i] / 0.8
            work += BLOCK_ROWS * compute[i] / 0.5
            return start + (timelines["w0"].time_for(work, start) if stalls and not i else work), i

        busy = sorted(done(i, 0.0, BLOCK_ROWS if mode == "ship" else 1) for i in range(nodes))
        for _ in range(extra):
            now, i = heapq.heappop(busy)
            heapq.heappush(busy, done(i, now, BLOCK_ROWS))
        return max(busy)[0]

    found = round_delays(plan, 0, link, compute, Moments(timelines, *np.zeros((2, 5))))
    assert found == pytest.approx(list(map(one_by_one, link, compute)))


@pytest.mark.parametrize("chunks", [2, 10])
def test_what_a_round_has_sent_and_computed_when_it_ends(chunks):
    # w0 has 60 rows and does one a second. w1 starts after 0.7 s, and takes 4 s a row.
    nodes = [NodePlan(f"w{i}", tuple(range(20 - 20 * i, 40 - 20 * i)), chunks) for i in (0, 1)]
    plan = replace(make_plan(nodes, 20), given_message_s=0.5)
    simulated = SimulatedRound(plan, 0, np.zeros((1, 2)), np.array([[1.0, 4.0]]))
    ending = simulated.play()
    end_s, results, parity = (60, 2, 20) if chunks == 2 else (48.7, 10, 16)
    assert ending.enough == pytest.approx([end_s])
    assert (ending.messages(), ending.parity_blocks()) == (2 + results, parity)
    assert ending.computed_rows() == pytest.approx([end_s + (end_s - 0.7) / 4])
    assert simulated.delays(ending) == pytest.approx([end_s + 0.5 * (2 + results)])
