from collections import Counter
from itertools import combinations

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rayshard.errors import InputError
from rayshard.planning.operator.redundancy import COPIES, PARITY, cheapest_redundancy
from rayshard.planning.operator.team import Team

WORKERS = [f"w{n}" for n in range(8)]
KINDS = pytest.mark.parametrize("redundancy", [PARITY, COPIES], ids=["parity", "copies"])


def team(workers, hosts=None, speeds=()):
    domains = dict(zip(workers, hosts or workers, strict=True))
    return Team(domains, dict(zip(workers, speeds, strict=False)))


def loads(plan):
    return [len(node.blocks) for node in plan.nodes]


def held(plan):
    return {(n.node, block) for n in plan.nodes for block in n.blocks + n.spare_blocks}


def survives(plan, domains, tolerate):
    return all(
        len({block for node, block in held(plan) if domains[node] not in silent})
        >= plan.plain_blocks
        for silent in combinations(set(domains.values()), tolerate)
    )


@KINDS
@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    rows=st.sampled_from([1, 5, 97, 10_000]),
    nodes=st.lists(
        st.tuples(st.sampled_from("abcde"), st.floats(1e-3, 1e3)), min_size=1, max_size=8
    ),
    tolerate=st.integers(0, 3),
    by_host=st.booleans(),
)
def test_any_tolerated_failure_leaves_enough_blocks(redundancy, rows, nodes, tolerate, by_host):
    hosts, speeds = zip(*nodes, strict=True)
    workers, hosts = WORKERS[: len(nodes)], hosts if by_host else None
    equal = team(workers, hosts)
    assume(tolerate <= equal.most_tolerated and (redundancy is PARITY or rows >= len(workers)))
    first = redundancy.first_plan("m", rows, equal, tolerate)
    for plan in first, redundancy.spread(first, team(workers, hosts, speeds), tolerate):
        assert survives(plan, equal.domains, tolerate)
        tolerance = plan.tolerance(equal.domains)
        assert survives(plan, equal.domains, tolerance)
        assert not survives(plan, equal.domains, tolerance + 1)


@pytest.mark.parametrize("tolerate", [0, 1, 2, 7])
def test_equal_workers_compute_equal_plain_shares_and_hold_the_least_that_will_do(tolerate):
    plan = PARITY.first_plan("m", 100_000, team(WORKERS), tolerate)
    assert loads(plan) == [plan.plain_blocks / (8 - tolerate)] * 8
    calm = [node.calm_blocks for node in plan.nodes]
    assert sum(calm, ()) == tuple(range(plan.plain_blocks))
    assert {len(blocks) for blocks in calm} == {plan.plain_blocks / 8}


def test_two_workers_mirror_each_other_and_need_no_parity():
    plan = PARITY.first_plan("m", 60, team(WORKERS[:2]), 1)
    assert [node.blocks for node in plan.nodes] == [(0, 1, 2, 3, 4, 5), (3, 4, 5, 0, 1, 2)]


def shares(plan):
    return pytest.approx([load / plan.plain_blocks for load in loads(plan)], abs=0.03)


def test_loads_follow_speed_up_to_that_of_the_best_survivor():
    unequal = team(WORKERS[:4], speeds=[1, 2, 3, 9])
    assert shares(PARITY.first_plan("m", 9000, unequal, 0)) == [1 / 15, 2 / 15, 3 / 15, 9 / 15]
    assert shares(PARITY.first_plan("m", 9000, unequal, 1)) == [1 / 6, 2 / 6, 3 / 6, 3 / 6]


def test_a_crowded_host_holds_no_more_than_the_others_can_replace():
    plan = PARITY.first_plan("m", 900, team(WORKERS[:6], "aaaabb"), 1)
    assert sum(loads(plan)[:4]) == sum(loads(plan)[4:]) == plan.plain_blocks


@pytest.mark.parametrize("workers", [2, 4, 7])
def test_a_silent_workers_copies_fall_evenly_on_the_rest(workers):
    plan = COPIES.first_plan("m", 10**6, team(WORKERS[:workers]), 1)
    owners = {block: node.node for node in plan.nodes for block in node.blocks}
    pairs = Counter((owners[b], node.node) for node in plan.nodes for b in node.spare_blocks)
    assert len(pairs) == workers * (workers - 1)
    assert len(set(pairs.values())) == 1


@KINDS
@pytest.mark.parametrize("tolerate", [1, 2])
@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(changes=st.lists(st.integers(-9, 9), max_size=20))
def test_a_join_or_a_loss_moves_at_most_two_shares(redundancy, tolerate, changes):
    workers = WORKERS[:5]
    plan = redundancy.first_plan("m", 10**6, team(workers), tolerate, movable=True)
    for number, change in enumerate(changes):
        if change >= 0 or len(workers) == tolerate + 1:
            workers = [*workers, f"new{number}"]
        else:
            workers = [w for w in workers if w != workers[change % len(workers)]]
        before, plan = plan, redundancy.spread(plan, team(workers), tolerate)
        assert plan.tolerance(team(workers).domains) >= tolerate
        share = max(Counter(node for node, _ in held(plan)).values())
        assert len(held(plan) - held(before)) <= 2 * share
        assert max(loads(plan)) - min(loads(plan)) <= 1


@pytest.mark.parametrize(
    ("fill", "tolerate", "cheapest"),
    [(None, 1, PARITY), (0.01, 1, COPIES), (0.6, 1, COPIES), (0.7, 1, PARITY), (0.9, 0, COPIES)],
)
def test_the_redundancy_that_stores_less_is_chosen(fill, tolerate, cheapest):
    assert cheapest_redundancy(1000, fill, team(WORKERS[:4]), tolerate) is cheapest


@pytest.mark.parametrize(
    ("tolerate", "hosts", "message"),
    [(8, None, "add workers or lower tolerate"), (2, "aaaabbbb", "at least 3 hosts")],
)
def test_bad_input_names_the_fix(tolerate, hosts, message):
    with pytest.raises(InputError, match=message):
        PARITY.first_plan("m", 100, team(WORKERS, hosts), tolerate)
