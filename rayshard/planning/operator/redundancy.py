"""What makes up for a silent worker, parity or copies: choosing it, and its first plan."""

from collections.abc import Callable
from dataclasses import dataclass

from rayshard.model.plan import MasterPlan
from rayshard.planning.operator.copies import spread_copies
from rayshard.planning.operator.parity import spread_parity
from rayshard.planning.operator.team import Team

# Blocks to a worker. With 4, one at half speed still gives half of its share.
_PARITY_BLOCKS = 4
_COPIED_BLOCKS_RANGE = 3, 6
# A plan that may change keeps its blocks, so they must divide well among other teams too.
_MOVABLE_BLOCKS, _LEAST_MOVABLE_BLOCKS_IN_ALL = 8, 24
_HARMLESS_PADDING = 1.02


@dataclass(frozen=True)
class Redundancy:
    """`spread` (plan, team, tolerate) puts a plan's blocks on a team."""

    name: str
    copies: bool
    spread: Callable[[MasterPlan, Team, int], MasterPlan]

    def first_plan(
        self, name: str, rows: int, team: Team, tolerate: int, movable: bool = False
    ) -> MasterPlan:
        team.check_tolerates(tolerate)
        shares, blocks = round(team.surviving_speed(tolerate)), _PARITY_BLOCKS
        if self.copies:
            # One block for each other worker, where that is not too many or too few.
            shares = len(team.workers)
            blocks = sorted([shares - 1, *_COPIED_BLOCKS_RANGE])[1]
        if movable:
            blocks = max(_MOVABLE_BLOCKS, -(-_LEAST_MOVABLE_BLOCKS_IN_ALL // shares))

        def padding(count: int) -> float:
            return max(_HARMLESS_PADDING, -(-rows // count) * count / rows)

        count = min(range(shares * blocks, 2 * shares * blocks, shares), key=padding)
        return self.spread(MasterPlan(name, rows, -(-rows // count), ()), team, tolerate)


PARITY = Redundancy("MDS parity", False, spread_parity)
COPIES = Redundancy("copies", True, spread_copies)


def cheapest_redundancy(rows: int, fill: float | None, team: Team, tolerate: int) -> Redundancy:
    """`fill` is a sparse matrix's bytes over those of its dense form.

    A mix of sparse blocks has nearly all their nonzeros, so parity is counted as dense.
    """
    team.check_tolerates(tolerate)
    domains = team.most_tolerated + 1
    if fill is None or rows < len(team.workers):
        return PARITY
    return PARITY if domains / (domains - tolerate) <= (tolerate + 1) * fill else COPIES
