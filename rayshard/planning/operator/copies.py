"""Plain blocks with spare copies, spread so that a silent worker's fall on the rest by speed."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.planning.operator.team import Team


def spread_copies(plan: MasterPlan, team: Team, tolerate: int) -> MasterPlan:
    """Each block on `tolerate` + 1 domains of `team`, where `plan` has it as far as can be."""
    # A worker's own blocks leave it room for its part of the copies.
    parts = min(tolerate, team.most_tolerated) + 1
    shares = _shares(plan, replace(team, room={w: room / parts for w, room in team.room.items()}))
    team = replace(team, domains={worker: team.domains[worker] for worker in shares})
    spares = _Spares(shares, team, min(tolerate, team.most_tolerated))
    spares.keep(plan)
    spares.complete()
    nodes = tuple(
        NodePlan(worker, tuple(blocks), len(blocks), spare_blocks=spares.of(worker))
        for worker, blocks in shares.items()
    )
    return replace(plan, nodes=nodes)


def _shares(plan: MasterPlan, team: Team) -> dict[str, list[int]]:
    """The blocks that each worker computes in every round. It may get none."""
    loads = dict(zip(team.workers, team.loads(plan, 0).tolist(), strict=True))
    shares: dict[str, list[int]] = {worker: [] for worker in loads}
    free = set(range(plan.plain_blocks))
    staying = [node for node in plan.nodes if node.node in loads]
    choices = [(node.node, node.blocks) for node in staying]
    choices += [(node.node, node.spare_blocks) for node in staying]
    choices += [(worker, tuple(sorted(free))) for worker in loads]
    for worker, blocks in choices:
        taken = [block for block in blocks if block in free][: loads[worker] - len(shares[worker])]
        shares[worker] += taken
        free.difference_update(taken)
    return {worker: sorted(blocks) for worker, blocks in shares.items() if blocks}


class _Spares:
    """An assignment of `copies` spare copies of each block to workers, which go by their number."""

    def __init__(self, shares: dict[str, list[int]], team: Team, copies: int) -> None:
        self._numbers = {worker: number for number, worker in enumerate(shares)}
        self._domains = team.domain_numbers
        self._copies = copies
        # Owners take turns, so that no one's blocks are left with the last choice.
        turns = zip_longest(*shares.values())
        self._owners = {b: n for turn in turns for n, b in enumerate(turn) if b is not None}
        self._holders: dict[int, list[int]] = {block: [] for block in self._owners}
        self._held: list[list[int]] = [[] for _ in shares]
        self._loads = np.zeros(len(shares), int)
        self._from_owner = np.zeros((len(shares), len(shares)), int)
        self._speeds = np.array([team.speeds.get(worker, 1) for worker in shares], float)
        self._room = team.most_blocks(len(self._owners)) - [len(own) for own in shares.values()]
        fair = copies * len(self._owners) * self._speeds / self._speeds.sum()
        self._fair_load = np.minimum(np.ceil(fair.round(6)), self._room)

    def of(self, worker: str) -> tuple[int, ...]:
        """By owner, and last block first, as a late owner is likeliest to lack that."""
        held = self._held[self._numbers[worker]]
        return tuple(sorted(held, key=lambda block: (self._owners[block], -block)))

    def keep(self, plan: MasterPlan) -> None:
        had: dict[int, list[int]] = {block: [] for block in self._owners}
        for node in plan.nodes:
            for block in node.blocks + node.spare_blocks if node.node in self._numbers else ():
                had.get(block, []).append(self._numbers[node.node])
        for block, workers in had.items():
            for worker in sorted(workers, key=lambda worker: self._loads[worker]):
                wanted = len(self._holders[block]) < self._copies and self._allowed(block)[worker]
                if wanted and self._loads[worker] < self._fair_load[worker]:
                    self._add(block, worker)

    def complete(self) -> None:
        workers = np.arange(len(self._loads))
        for block, owner in self._owners.items():
            while len(self._holders[block]) < self._copies:
                full, distance = self._loads >= self._fair_load, (workers - owner) % len(workers)
                times = (np.array([self._loads, self._from_owner[owner]]) + 1) / self._speeds
                ranks = distance, *times, full, self._loads >= self._room, ~self._allowed(block)
                best = int(np.lexsort(ranks)[0])
                if self._loads[best] >= self._room[best]:
                    best = self._make_room(block, best)
                self._add(block, best)

    def _make_room(self, block: int, otherwise: int) -> int:
        """A worker for `block`, which has passed another copy on to one that has room."""
        has_room = self._loads < self._room
        for worker in np.flatnonzero(self._allowed(block)).tolist() if has_room.any() else ():
            for other in self._held[worker]:
                for taker in np.flatnonzero(has_room & self._allowed(other)).tolist():
                    self._remove(other, worker)
                    self._add(other, taker)
                    return worker
        return otherwise

    def _remove(self, block: int, worker: int) -> None:
        self._holders[block].remove(worker)
        self._held[worker].remove(block)
        self._loads[worker] -= 1
        self._from_owner[self._owners[block], worker] -= 1

    def _allowed(self, block: int) -> np.ndarray:
        taken = self._domains[[self._owners[block], *self._holders[block]]]
        return (self._domains != taken[:, np.newaxis]).all(axis=0)

    def _add(self, block: int, worker: int) -> None:
        self._holders[block].append(worker)
        self._held[worker].append(block)
        self._loads[worker] += 1
        self._from_owner[self._owners[block], worker] += 1
