"""Plain blocks with spare copies, spread so that a silent worker's fall evenly on the rest."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.planning.operator.team import Team


def spread_copies(plan: MasterPlan, team: Team, tolerate: int) -> MasterPlan:
    """Each block on `tolerate` + 1 domains of `team`, where `plan` has it as far as can be."""
    shares = _shares(plan, team)
    team = Team({worker: team.domains[worker] for worker in shares})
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
    """Who holds the `copies` spare copies of each block. Workers go by their number."""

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
        self._fair_load = -(-copies * len(self._owners) // len(shares))

    def of(self, worker: str) -> tuple[int, ...]:
        """By owner, and last block first, as a late owner is likeliest to lack that."""
        held = self._held[self._numbers[worker]]
        return tuple(sorted(held, key=lambda block: (self._owners[block], -block)))

    def keep(self, plan: MasterPlan) -> None:
        had: dict[int, list[int]] = {block: [] for block in self._owners}
        for node in plan.nodes:
            for block in node.blocks + node.spare_blocks if node.node in self._numbers else ():
                had[block].append(self._numbers[node.node])
        for block, workers in had.items():
            for worker in sorted(workers, key=lambda worker: self._loads[worker]):
                wanted = len(self._holders[block]) < self._copies and self._allowed(block)[worker]
                if wanted and self._loads[worker] < self._fair_load:
                    self._add(block, worker)

    def complete(self) -> None:
        workers = np.arange(len(self._loads))
        for block, owner in self._owners.items():
            while len(self._holders[block]) < self._copies:
                full, distance = self._loads >= self._fair_load, (workers - owner) % len(workers)
                ranks = distance, self._loads, self._from_owner[owner], full, ~self._allowed(block)
                self._add(block, int(np.lexsort(ranks)[0]))

    def _allowed(self, block: int) -> np.ndarray:
        taken = self._domains[[self._owners[block], *self._holders[block]]]
        return (self._domains != taken[:, np.newaxis]).all(axis=0)

    def _add(self, block: int, worker: int) -> None:
        self._holders[block].append(worker)
        self._held[worker].append(block)
        self._loads[worker] += 1
        self._from_owner[self._owners[block], worker] += 1
