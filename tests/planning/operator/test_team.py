from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rayshard.model.plan import MasterPlan
from rayshard.planning.operator.team import Team, speeds_by_cores


def loads(blocks, tolerate, cores, room=()):
    workers = [f"w{number}" for number in range(len(cores))]
    speeds = speeds_by_cores(dict(zip(workers, cores, strict=True)))
    team = Team({w: w for w in workers}, speeds, dict(zip(workers, room, strict=False)))
    return team.loads(MasterPlan("m", blocks, 1, ()), tolerate).tolist()


def test_loads_follow_the_cores():
    assert loads(20, 1, [2, 2, 8, 8, 8]) == [2, 2, 8, 8, 8]
    assert loads(28, 0, [2, 2, 8, 8, 8]) == [2, 2, 8, 8, 8]


def test_what_a_small_machine_cannot_hold_goes_to_the_others():
    assert loads(100, 1, [4, 4, 4, 4], room=[0.1]) == [10, 45, 45, 45]
    assert loads(100, 1, [4, 4, 4, 4], room=[0]) == [0, 50, 50, 50]


def test_shards_that_cannot_fit_overstep_every_room_alike():
    assert loads(90, 0, [1, 1], room=[0.1, 0.2]) == pytest.approx([30, 60], abs=1)


def test_a_very_large_machine_does_not_multiply_the_blocks():
    speeds = speeds_by_cores({"small": 1, "large": 255})
    assert (sum(speeds.values()), speeds["large"] / speeds["small"]) == (8, 255)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    workers=st.lists(st.tuples(st.integers(1, 64), st.integers(0, 6)), min_size=2, max_size=4),
    tolerate=st.integers(0, 2),
)
def test_loads_fit_and_end_as_early_as_any_that_do(workers, tolerate):
    assume(tolerate < len(workers))
    cores, limits = np.array(workers).T

    def survives(counts):
        return sum(sorted(counts)[: len(counts) - tolerate]) >= 6

    def time(counts):
        # A first block is given whatever it costs.
        return max(count / core * (count > 1) for count, core in zip(counts, cores, strict=True))

    possible = list(filter(survives, product(*(range(limit + 1) for limit in limits))))
    found = loads(6, tolerate, cores, (limits + 0.5) / 6)
    assert survives(found)
    if possible:
        assert tuple(found) in possible
        assert time(found) == pytest.approx(min(map(time, possible)))
