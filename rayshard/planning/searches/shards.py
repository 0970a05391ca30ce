"""The exact delay of whole shards, arranged so that one node's load or share is cheap to vary.

Loads are whole units, and a master needs a given number of them. The chance that it is still
short at time t is a convolution over its nodes. One pass from each end gives, for every node, the
chance without it, and so the effect of any change to that node alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rayshard.planning.budget import Budget
from rayshard.planning.options import Objective
from rayshard.planning.trials import MEAN_WEIGHT, QUANTILES

# Multiples of a typical delay: 1.5% apart near 1, and wide enough for a stalled node's tail.
TIME_GRID = np.exp(0.12 * np.sinh(np.linspace(-3.3, 4.5, 64)))
PACE_POINTS = 4096
PACE_LEVELS = (np.arange(PACE_POINTS) + 0.5) / PACE_POINTS
LOAD_STEPS = np.array([0, -1, 1, -2, 2, -4, 4])
# Stalls leave a node a random part of its time. These slices of that law are finest at its worst.
_LUCK_EDGES = np.array([0, 0.002, 0.005, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45, 0.65, 1])
LUCK_LEVELS, LUCK_WEIGHTS = (_LUCK_EDGES[1:] + _LUCK_EDGES[:-1]) / 2, np.diff(_LUCK_EDGES)
MOST_TRADES = 8
SHARE_STEP = np.array([[0.98], [1.02]])


class Goal:
    """The objective, from the chance that a round is done by each of `times`."""

    def __init__(self, objective: Objective, typical: float) -> None:
        self.times = typical * TIME_GRID
        self._level = QUANTILES.get(objective)
        # The trapezoid rule for ∫ P(not done) dt, from time 0.
        edges = np.concatenate([[0], (self.times[1:] + self.times[:-1]) / 2, self.times[-1:]])
        self._widths = np.diff(edges)

    def __call__(self, done: np.ndarray) -> np.ndarray:
        """Shape (candidates, times) to (candidates,)."""
        mean = (1 - done) @ self._widths
        if self._level is None:
            return mean
        after = np.clip((done < self._level).sum(axis=1), 1, len(self.times) - 1)
        each = np.arange(len(done))
        # Tails are near exponential, so they are interpolated as logarithms.
        early, late = np.log(np.maximum(1 - done[each, [after - 1, after]], 1e-9))
        part = np.clip((early - np.log1p(-self._level)) / np.maximum(early - late, 1e-12), 0, 1)
        quantile = self.times[after - 1] + part * (self.times[after] - self.times[after - 1])
        return quantile + MEAN_WEIGHT * mean


@dataclass(frozen=True)
class CodedLoads:
    """One master's `loads`, in units of `budget.block_rows` rows.

    `paces` holds each node's `PACE_POINTS` sorted times per row, and `working` the time that it
    has had by each point of the grid: shape (times,), or (`LUCK_LEVELS`, times) if it stalls.
    """

    paces: list[np.ndarray]
    working: list[np.ndarray]
    budget: Budget
    loads: np.ndarray

    def done(self, shares: np.ndarray) -> np.ndarray:
        """The chance that the master has decoded by each time."""
        held = self._nothing_held()
        for node in np.flatnonzero(self.loads).tolist():
            load = self.loads[node]
            held = _add(held, load, self._chance(node, shares[node] / load))
        return 1 - held.sum(axis=0)

    def slopes(self, shares: np.ndarray, others: np.ndarray, goal: Goal) -> np.ndarray:
        """The goal's derivative by each share, if the other masters are done with `others`."""
        done = []
        for node, held, short in self._without_each(shares, self.loads):
            load = self.loads[node]
            chance = self._chance(node, shares[node] * SHARE_STEP / max(load, 1))
            without = _short(held, short, 0)
            done.append(1 - without + chance * (without - _short(held, short, load)))
        less, more = goal(np.concatenate(done) * others).reshape(-1, 2).T
        return (more - less) / (shares * np.ptp(SHARE_STEP))

    def traded(self, shares: np.ndarray, others: np.ndarray, goal: Goal) -> "CodedLoads":
        """After units have moved, while that helps, from where they cost most to where least.

        A total that is just enough, or at the cap, can change in no other way.
        """
        best, score = self, goal(self.done(shares)[np.newaxis] * others)
        for _ in range(MOST_TRADES):
            # More load slows a node just as less share does.
            cost = -best.slopes(shares, others, goal) * shares / np.maximum(best.loads, 1)
            busy = np.flatnonzero(best.loads)
            loads = best.loads.copy()
            loads[busy[cost[busy].argmax()]] -= 1
            loads[busy[cost[busy].argmin()]] += 1
            trial = replace(self, loads=loads)
            trial_score = goal(trial.done(shares)[np.newaxis] * others)
            if trial_score >= score:
                break
            best, score = trial, trial_score
        return best

    def nudged(self, shares: np.ndarray, others: np.ndarray, goal: Goal) -> "CodedLoads":
        """After each node in turn has taken the best of the loads near its own."""
        loads = self.loads.copy()
        for node, held, short in self._without_each(shares, loads):
            rest = loads.sum() - loads[node]
            least = max(self.budget.needed - rest, 0)
            most = min(self.budget.allowed - rest, self.budget.needed)
            tries = np.unique(np.clip(loads[node] + LOAD_STEPS, least, most))
            chance = self._chance(node, shares[node] / np.maximum(tries, 1)[:, np.newaxis])
            without = _short(held, short, 0)
            done = 1 - without + chance * (without - [_short(held, short, n) for n in tries])
            # Of loads that do equally well, the smallest.
            loads[node] = tries[(goal(done * others) * (1 + 1e-7 * tries)).argmin()]
        return replace(self, loads=loads)

    def _without_each(
        self, shares: np.ndarray, loads: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each node, with `held` of the nodes before it and `short` of those after it.

        `held[j]` is the chance of exactly j units, and `short[j]` the chance that j units in hand
        will not be made up to enough. The caller may change the load of the node just given.
        """

        def chance(node: int) -> np.ndarray:
            return self._chance(node, shares[node] / max(loads[node], 1))

        held = self._nothing_held()
        shorts = [np.ones_like(held)]
        for node in range(len(loads) - 1, 0, -1):
            shorts.append(_add(shorts[-1][::-1], loads[node], chance(node))[::-1])
        for node in range(len(loads)):
            yield node, held, shorts.pop()
            held = _add(held, loads[node], chance(node))

    def _nothing_held(self) -> np.ndarray:
        held = np.zeros((self.budget.needed, len(TIME_GRID)))
        held[0] = 1
        return held

    def _chance(self, node: int, share_per_unit: np.ndarray | float) -> np.ndarray:
        """The chance that the node's shard is in by each time."""
        working, share_per_row = self.working[node], share_per_unit / self.budget.block_rows
        stalls = working.ndim > 1
        pace = working * (np.expand_dims(share_per_row, -1) if stalls else share_per_row)
        chance = np.interp(pace, self.paces[node], PACE_LEVELS, left=0, right=1)
        return LUCK_WEIGHTS @ chance if stalls else chance


def _add(held: np.ndarray, load: int, chance: np.ndarray) -> np.ndarray:
    """`held` after one more node. Totals that are enough to decode fall off the end."""
    result = held * (1 - chance)
    result[load:] += held[: max(len(held) - load, 0)] * chance
    return result


def _short(held: np.ndarray, short: np.ndarray, extra: int) -> np.ndarray:
    """The chance that the other nodes and `extra` units are not enough."""
    return np.einsum("jt,jt->t", held[: max(len(held) - extra, 0)], short[extra:])
