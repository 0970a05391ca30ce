"""Dividing the workers among the masters.

Shares are an array of shape (masters, workers + 1). A worker gives a master the same share of its
computing and of its link. The last column is the master itself: 1 if it takes a load, else 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog, minimize

from rayshard.errors import InputError
from rayshard.model.clock.sending import send_s
from rayshard.model.delays import DelayLaw
from rayshard.model.loads.numbering import BlockLoad
from rayshard.model.scenario import Scenario
from rayshard.planning.options import PlanOptions
from rayshard.planning.pace import finish_time, fixed_time
from rayshard.planning.progress import counted

# A slice of a worker below this is not worth a task, unless the master has little else.
SMALL_SHARE = 0.05
MOST_ASSIGNMENTS = 10_000

# A cost, and its derivative by each share.
ShareCost = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class MasterNodes:
    """The nodes that work for one master. `columns` are their places in the shares."""

    master_index: int
    rows: int
    columns: np.ndarray
    names: tuple[str, ...]
    laws: tuple[DelayLaw, ...]
    shares: np.ndarray
    fixed: np.ndarray

    def block_loads(self, blocks: np.ndarray, chunks: np.ndarray | int = 1) -> list[BlockLoad]:
        counts = zip(blocks.tolist(), np.broadcast_to(chunks, blocks.shape).tolist(), strict=True)
        return [
            BlockLoad(name, *count, share, share)
            for name, count, share in zip(self.names, counts, self.shares.tolist(), strict=True)
        ]


class NodeSpeeds:
    """A scenario's nodes, each worth `speed_of(law)` rows a second to a master.

    A node that stalls is worth less, by the part of its time that it loses.
    """

    def __init__(
        self, scenario: Scenario, options: PlanOptions, speed_of: Callable[[DelayLaw], float]
    ) -> None:
        self.scenario, self.options = scenario, options
        self.rows = np.array([master.rows for master in scenario.masters])
        self.limit = min(options.max_masters_per_worker or len(self.rows), len(self.rows))
        self.speed = np.zeros((len(self.rows), len(scenario.workers) + 1))
        self.fixed = np.zeros_like(self.speed)
        for m, master in enumerate(counted(scenario.masters, "rating nodes for masters")):
            for column, law in enumerate([*(w.laws[m] for w in scenario.workers), master.law]):
                if law:
                    self.speed[m, column] = speed_of(law)
                    self.fixed[m, column] = fixed_time(law, options.mode)
            if options.mode == "ship":
                # Together, the workers are no faster than the master's link.
                self.speed[m, :-1] /= max(1, self.speed[m, :-1].sum() * send_s(scenario, m))
        for column, worker in enumerate(scenario.workers):
            self.speed[:, column] *= 1 - (worker.stalls.lost if worker.stalls else 0)
        self.speed[:, -1] *= [1 - (m.stalls.lost if m.stalls else 0) for m in scenario.masters]
        self._check_every_master_can_be_served()
        self.worth = self._worth()

    def teams(self, shares: np.ndarray) -> list[MasterNodes]:
        teams = []
        for m, master in enumerate(self.scenario.masters):
            everyone = [*(worker.name for worker in self.scenario.workers), master.name]
            columns = np.flatnonzero(shares[m])
            names = tuple(everyone[column] for column in columns)
            laws = tuple(self.scenario.law(m, name) for name in names)
            own_shares, fixed = shares[m, columns], self.fixed[m, columns]
            teams.append(MasterNodes(m, master.rows, columns, names, laws, own_shares, fixed))
        return teams

    def balanced(self) -> np.ndarray:
        """The shares that make the slowest master fastest. Few workers are split."""
        shares = self._max_min(np.ones(self.speed[:, :-1].shape, dtype=bool))
        if np.count_nonzero(shares[:, :-1], axis=0).max(initial=0) > self.limit:
            shares = self._max_min(self._within_limit(shares[:, :-1]))
        return self.without_crumbs(shares)

    def spread(self, most_pairs: int) -> list[np.ndarray]:
        """Every worker split among all masters, in a list that is empty if that is ruled out.

        A master with more nodes is less at the mercy of any one.
        """
        masters = len(self.rows)
        if masters == 1 or self.limit < masters or self.speed.size > most_pairs:
            return []
        return [self._by_need()]

    def dedicated(self, count: int) -> list[np.ndarray]:
        """The best `count` ways to give each worker to one master, if they are few enough to list.

        In a small team, whole workers can beat balanced ones: three equal nodes of which any two
        suffice are worth more than their speed suggests.
        """
        masters, workers = self.speed[:, :-1].shape
        if masters == 1 or masters**workers > MOST_ASSIGNMENTS:
            return []
        owners = np.array(list(product(range(masters), repeat=workers)), dtype=int)
        shares = np.tile((self.speed > 0).astype(float), (len(owners), 1, 1))
        shares[:, :, :-1] = owners[:, np.newaxis] == np.arange(masters)[:, np.newaxis]
        worth = (shares * self.worth).sum(axis=2)
        served = worth.all(axis=1)
        slowness = np.linalg.norm(1 / worth[served], 4, axis=1)
        return list(shares[served][np.argsort(slowness, kind="stable")[:count]])

    def without_crumbs(self, shares: np.ndarray) -> np.ndarray:
        gain = shares * self.worth
        usual = gain.mean(axis=1, where=gain > 0, keepdims=True)
        return refill(shares * ((shares >= SMALL_SHARE) | (gain >= SMALL_SHARE * usual)))

    def fastest(self, shares: np.ndarray, nodes: int) -> np.ndarray:
        """`shares` with only the best `nodes` left to each master."""
        rank = np.argsort(np.argsort(-shares * self.worth, axis=1, kind="stable"), axis=1)
        return refill(shares * (rank < nodes))

    def _by_need(self) -> np.ndarray:
        shares = (self.speed > 0).astype(float)
        shares[:, :-1] *= self.rows[:, np.newaxis]
        return refill(shares)

    def _worth(self) -> np.ndarray:
        """The fraction of a master's rows that each whole node does in a typical round."""
        speeds = self._by_need() * self.speed
        time = max(
            finish_time(speed[speed > 0], fixed[speed > 0], rows)
            for speed, fixed, rows in zip(speeds, self.fixed, self.rows, strict=True)
        )
        working = np.maximum(time - self.fixed, 1e-3 * (time - self.fixed[self.speed > 0].min()))
        return self.speed * working / self.rows[:, np.newaxis]

    def _max_min(self, allowed: np.ndarray) -> np.ndarray:
        """The paper's P7 as a linear program, over the allowed pairs of master and worker."""
        masters, workers = allowed.shape
        m, w = np.nonzero(allowed)
        pairs = np.arange(len(m))
        # HiGHS drops tiny coefficients and refuses huge ones.
        worth = np.clip(self.worth, 1e-7, 1e4) * (self.speed > 0)
        done = sparse.coo_array((worth[m, w], (m, pairs)), shape=(masters, len(m)))
        used = sparse.coo_array((np.ones(len(m)), (w, pairs)), shape=(workers, len(m)))
        solution = linprog(
            np.append(np.zeros(len(m)), -1),
            A_ub=sparse.block_array([[-done, np.ones((masters, 1))], [used, None]]),
            b_ub=np.append(worth[:, -1], np.ones(workers)),
            method="highs-ipm",
        )
        shares = (self.speed > 0).astype(float)
        shares[:, :-1] = 0
        shares[m, w] = np.where(solution.x[:-1] > 1e-9, solution.x[:-1], 0)
        # Where one master's own speed is not the limit, the program leaves workers idle.
        idle = np.flatnonzero(~shares[:, :-1].any(axis=0))
        shares[(worth[:, :-1] * allowed)[:, idle].argmax(axis=0), idle] = 1
        return refill(shares)

    def _within_limit(self, shares: np.ndarray) -> np.ndarray:
        """The pairs to keep: a place for each master that cannot work alone, then the largest."""
        preference = shares + 1e-3 * self.worth[:, :-1] / self.worth.max(axis=1, keepdims=True)
        needy = np.flatnonzero(self.speed[:, -1] == 0)
        places = np.repeat(preference[needy], self.limit, axis=1)
        served, place = linear_sum_assignment(places, maximize=True)
        preference[needy[served], place // self.limit] = np.inf
        return np.argsort(np.argsort(-preference, axis=0, kind="stable"), axis=0) < self.limit

    def _check_every_master_can_be_served(self) -> None:
        needy, workers = np.count_nonzero(self.speed[:, -1] == 0), len(self.scenario.workers)
        if needy > workers * self.limit:
            raise InputError(
                f"{needy} masters compute nothing themselves, but {workers} workers with at most "
                f"{self.limit} masters each cannot serve them all. Add workers, raise "
                "max_masters_per_worker, or give those masters a shift and a rate."
            )


def refill(shares: np.ndarray) -> np.ndarray:
    """`shares`, scaled so that each worker in use is used in full."""
    total = shares.sum(axis=0)
    total[-1] = 1
    # The margin keeps a split worker's shares from adding up to just over 1.
    total[:-1] *= np.where(np.count_nonzero(shares[:, :-1], axis=0) > 1, 1 + 1e-12, 1)
    return shares / np.where(total > 0, total, 1)


def polish(shares: np.ndarray, cost: ShareCost, steps: int) -> np.ndarray:
    """Move the split workers' shares downhill. No pair of master and worker is added."""
    free = (shares > 0) & (np.count_nonzero(shares, axis=0) > 1)
    free[:, -1] = False
    if not free.any():
        return shares

    def shares_of(logs: np.ndarray) -> np.ndarray:
        moved = shares.copy()
        moved[free] = np.exp(np.clip(logs, -30, 30))
        return refill(moved)

    def log_cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        moved = shares_of(logs)
        value, slope = cost(moved)
        slope = moved * (slope - (slope * moved).sum(axis=0))
        return float(np.log(value)), slope[free] / value

    start = np.log(shares[free])
    settings = {"maxfun": steps, "maxls": 5, "ftol": 1e-6, "gtol": 1e-5}
    found = minimize(log_cost, start, jac=True, method="L-BFGS-B", options=settings)
    return shares_of(found.x)
