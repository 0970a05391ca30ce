from itertools import combinations

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rayshard.errors import InputError
from rayshard.planning.operator.tolerant import tolerant_plan

WORKERS = [f"w{n}" for n in range(8)]


def loads(plan):
    return [len(node.blocks) for node in plan.nodes]


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    rows=st.sampled_from([1, 5, 97, 10_000]),
    nodes=st.lists(
        st.tuples(st.sampled_from("abcde"), st.floats(1e-3, 1e3)), min_size=1, max_size=8
    ),
    tolerate=st.integers(0, 3),
    by_host=st.booleans(),
)
def test_any_tolerated_failure_leaves_enough_blocks(rows, nodes, tolerate, by_host):
    hosts, speeds = zip(*nodes, strict=True)
    workers = WORKERS[: len(nodes)]
    domain = dict(zip(workers, hosts if by_host else workers, strict=True))
    assume(tolerate < len(set(domain.values())))
    plan = tolerant_plan(
        "m", rows, workers, tolerate, hosts=hosts if by_host else None, speeds=speeds
    )
    for silent in combinations(set(domain.values()), tolerate):
        alive = [node for node in plan.nodes if domain[node.node] not in silent]
        assert len({block for node in alive for block in node.blocks}) >= plan.plain_blocks


@pytest.mark.parametrize("tolerate", [0, 1, 2, 7])
def test_equal_workers_hold_one_block_each(tolerate):
    plan = tolerant_plan("m", 10_000, WORKERS, tolerate)
    assert (plan.plain_blocks, loads(plan)) == (8 - tolerate, [1] * 8)


def test_loads_follow_speed_up_to_that_of_the_best_survivor():
    assert loads(tolerant_plan("m", 999, WORKERS[:4], 0, speeds=[1, 2, 3, 9])) == [1, 2, 3, 9]
    assert loads(tolerant_plan("m", 999, WORKERS[:4], 1, speeds=[1, 2, 3, 9])) == [1, 2, 3, 3]


def test_a_crowded_host_holds_no_more_than_the_others_can_replace():
    assert loads(tolerant_plan("m", 999, WORKERS[:6], 1, hosts="aaaabb")) == [1, 1, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("tolerate", "more", "message"),
    [
        (-1, {}, "0 or more"),
        (8, {}, "add workers or lower tolerate"),
        (2, {"hosts": "aaaabbbb"}, "at least 3 hosts"),
        (1, {"hosts": "ab"}, "one host per worker"),
        (1, {"speeds": [1] * 7 + [0]}, "8 positive numbers"),
    ],
)
def test_bad_input_names_the_fix(tolerate, more, message):
    with pytest.raises(InputError, match=message):
        tolerant_plan("m", 100, WORKERS, tolerate, **more)
