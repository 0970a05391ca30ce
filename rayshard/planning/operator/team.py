"""The workers that an operator may use, and how many blocks each should compute."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rayshard.errors import InputError
from rayshard.model.plan import MasterPlan

_LEAST_ROOM, _ROOM_STEP = 1e-6, 1.02
# A worker of average speed gets at most this many times the blocks of one in an equal team.
_MOST_MEAN_SPEED = 4


@dataclass(frozen=True)
class Team:
    """Workers to plan for. `domains` names each one's failure domain: itself, or its machine.

    `speeds` are 1 where they are not given, and one of the slowest workers should have about that.
    `room` is the part of the matrix that a worker's memory can hold, if not the whole.
    """

    domains: Mapping[str, str]
    speeds: Mapping[str, float] = field(default_factory=dict)
    room: Mapping[str, float] = field(default_factory=dict)

    @property
    def workers(self) -> list[str]:
        return list(self.domains)

    @property
    def domain_numbers(self) -> np.ndarray:
        return np.unique(list(self.domains.values()), return_inverse=True)[1]

    @property
    def most_tolerated(self) -> int:
        return len(set(self.domains.values())) - 1

    def check_tolerates(self, tolerate: int) -> None:
        if tolerate > self.most_tolerated:
            kind = "workers" if self.domains.keys() == set(self.domains.values()) else "hosts"
            raise InputError(
                f"tolerate={tolerate} needs at least {tolerate + 1} {kind}, and the cluster has "
                f"{self.most_tolerated + 1}: add {kind} or lower tolerate"
            )

    def surviving_speed(self, tolerate: int) -> float:
        """The speed that is left when the fastest `tolerate` domains are silent."""
        return _survivors(self.domain_numbers, self._speeds(), tolerate).sum()

    def most_blocks(self, needed: int) -> np.ndarray:
        """How many blocks each worker has room for, if the matrix is `needed` of them."""
        return _whole_blocks(self._room(), needed)

    def crowding(self, plan: MasterPlan) -> float:
        """The largest part of its room that any worker's shard takes. Above 1, it does not fit."""
        room = dict(zip(self.domains, self._room() * plan.plain_blocks, strict=True))
        return max(len(node.blocks + node.spare_blocks) / room[node.node] for node in plan.nodes)

    def loads(self, plan: MasterPlan, tolerate: int) -> np.ndarray:
        """The fewest blocks, by speed and within room, of which `tolerate` silent domains leave K.

        Every worker gets one if there are enough: without it, its recovery would go unseen. Ties
        go to the workers that have most in `plan`, so that little has to move.
        """
        domains, speeds, needed = self.domain_numbers, self._speeds(), plan.plain_blocks

        def surviving(loads: np.ndarray) -> int:
            return int(_survivors(domains, loads, tolerate).sum())

        room = self._room()
        while surviving(limits := _whole_blocks(room, needed)) < needed:
            # The shards do not fit. Others decide what follows, so overstep as little as can be.
            room *= _ROOM_STEP
        horizon = needed / self.surviving_speed(tolerate)
        while surviving(np.minimum(limits, (speeds * horizon).astype(int))) < needed:
            horizon *= 2
        most = np.minimum(limits, (speeds * horizon).astype(int) + 1)
        worker = np.repeat(np.arange(len(speeds)), most)
        earlier = np.concatenate([np.arange(count) for count in most])
        ends = np.where(earlier, (earlier + 1) / speeds[worker], 0)
        had = {node.node: len(node.blocks) for node in plan.nodes}
        new = earlier >= np.array([had.get(name, 0) for name in self.domains])[worker]
        turns = worker[np.lexsort((new, ends.astype(np.float32)))]

        def counted(turns: np.ndarray) -> np.ndarray:
            return np.bincount(turns, minlength=len(speeds))

        enough = bisect_left(range(len(turns)), needed, key=lambda n: surviving(counted(turns[:n])))
        turns = turns[:enough]
        # The worst failure takes the largest loads, so load above the best survivor's buys nothing.
        useful = int(_survivors(domains, counted(turns), tolerate)[-1])
        by_domain = (turns[domains[turns] == domain] for domain in range(domains.max() + 1))
        return counted(np.concatenate([own[:useful] for own in by_domain]))

    def _room(self) -> np.ndarray:
        return np.array([max(self.room.get(w, 1), _LEAST_ROOM) for w in self.domains], float)

    def _speeds(self) -> np.ndarray:
        return np.array([self.speeds.get(worker, 1) for worker in self.domains], float)


def speeds_by_cores(cores: Mapping[str, float]) -> dict[str, float]:
    """Speeds for a Team, in proportion to each worker's cores. Equal workers need none."""
    if len(set(cores.values())) <= 1:
        return {}
    unit = max(min(cores.values()), sum(cores.values()) / len(cores) / _MOST_MEAN_SPEED)
    return {worker: count / unit for worker, count in cores.items()}


def _whole_blocks(room: np.ndarray, needed: int) -> np.ndarray:
    return (np.minimum(room, 1) * needed).astype(int)


def _survivors(domains: np.ndarray, amounts: np.ndarray, tolerate: int) -> np.ndarray:
    """The domains' totals in rising order, less the largest `tolerate`."""
    totals = np.sort(np.bincount(domains, amounts))
    return totals[: len(totals) - tolerate]
