"""The workers that an operator may use, and how many blocks each should compute."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rayshard.errors import InputError
from rayshard.model.plan import MasterPlan


@dataclass(frozen=True)
class Team:
    """`domains` names each worker's failure domain: the worker itself, or its machine.

    `speeds` are in any unit, and 1 where they are not given.
    """

    domains: Mapping[str, str]
    speeds: Mapping[str, float] = field(default_factory=dict)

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

    def loads(self, plan: MasterPlan, tolerate: int) -> np.ndarray:
        """The fewest blocks, by speed, of which any `tolerate` silent domains leave K.

        Every worker gets one if there are enough: without it, its recovery would go unseen. Ties
        go to the workers that have most in `plan`, so that little has to move.
        """
        domains, speeds, needed = self.domain_numbers, self._speeds(), plan.plain_blocks
        # The worst failure takes the largest loads, so load above the best survivor's buys nothing.
        left = _survivors(domains, speeds, tolerate)
        speeds *= np.minimum(1, left[-1] / np.bincount(domains, speeds))[domains]
        most = np.ceil(speeds * needed / left.sum()).astype(int) + 1
        worker = np.repeat(np.arange(len(speeds)), most)
        earlier = np.concatenate([np.arange(count) for count in most])
        ends = np.where(earlier, (earlier + 1) / speeds[worker], 0)
        had = {node.node: len(node.blocks) for node in plan.nodes}
        new = earlier >= np.array([had.get(name, 0) for name in self.domains])[worker]
        turns = worker[np.lexsort((new, ends.astype(np.float32)))]

        def first(count: int) -> np.ndarray:
            return np.bincount(turns[:count], minlength=len(speeds))

        def surviving(count: int) -> int:
            return int(_survivors(domains, first(count), tolerate).sum())

        return first(bisect_left(range(len(turns) + 1), needed, key=surviving))

    def _speeds(self) -> np.ndarray:
        return np.array([self.speeds.get(worker, 1) for worker in self.domains], float)


def _survivors(domains: np.ndarray, amounts: np.ndarray, tolerate: int) -> np.ndarray:
    """The domains' totals in rising order, less the largest `tolerate`."""
    totals = np.sort(np.bincount(domains, amounts))
    return totals[: len(totals) - tolerate]
