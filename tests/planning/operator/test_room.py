"""Plans on unequal machines."""

import numpy as np
import pytest

from rayshard.planning.operator.redundancy import COPIES, PARITY
from rayshard.planning.operator.team import Team, speeds_by_cores

KINDS = pytest.mark.parametrize("redundancy", [PARITY, COPIES], ids=["parity", "copies"])


def team(cores, room=()):
    workers = [f"w{number}" for number in range(len(cores))]
    speeds = speeds_by_cores(dict(zip(workers, cores, strict=True)))
    return Team({w: w for w in workers}, speeds, dict(zip(workers, room, strict=False)))


def parts(plan, blocks):
    return {node.node: len(blocks(node)) / plan.plain_blocks for node in plan.nodes}


@KINDS
@pytest.mark.parametrize("movable", [False, True])
def test_work_follows_the_cores_and_any_machine_may_be_silent(redundancy, movable):
    unequal = team([2, 2, 8, 8, 8])
    plan = redundancy.first_plan("m", 560_000, unequal, 1, movable)
    calm = parts(plan, lambda node: node.calm_blocks)
    assert list(calm.values()) == pytest.approx(np.array([2, 2, 8, 8, 8]) / 28, rel=0.05)
    assert plan.tolerance(unequal.domains) == 1


@KINDS
@pytest.mark.parametrize("seed", range(25))
def test_a_matrix_that_can_fit_is_planned_within_every_room(redundancy, seed):
    rng = np.random.default_rng(seed)
    workers, tolerate = rng.integers(4, 8), int(rng.integers(0, 3))
    room = rng.uniform(0.02, 1, workers)
    # Scale the rooms to a tenth more than can hold the shards.
    if redundancy is PARITY:
        room *= 1.1 / np.sort(room)[: workers - tolerate].sum()
    else:
        while np.minimum(room / 1.1, 1).sum() > tolerate + 1:
            room *= 0.99
        while np.minimum(room / 1.1, 1).sum() < tolerate + 1:
            room *= 1.01
    tight = team(rng.choice([2, 8, 32], workers), room)
    plan = redundancy.first_plan("m", 10**6, tight, tolerate)
    held = parts(plan, lambda node: node.blocks + node.spare_blocks)
    assert all(part <= tight.room[worker] for worker, part in held.items())
    assert plan.tolerance(tight.domains) >= tolerate


def test_blocks_stay_large_where_smaller_ones_would_not_help():
    roomy, tight = (PARITY.first_plan("m", 10**6, team([4] * 4, [r] * 4), 1) for r in (1, 0.3))
    assert tight == roomy
