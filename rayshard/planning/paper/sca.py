"""Algorithm 3: loads by successive convex approximation of P3."""

import numpy as np

from rayshard.planning.paper.expected_rows import (
    best_allowance,
    capped_loads,
    finish_chance,
    solution_at,
)
from rayshard.planning.paper.parameters import NodeLaws, Solution
from rayshard.planning.paper.theorems import lambert_root, markov_loads

MAX_STEPS = 5000
STEPS_BETWEEN_CHECKS = 10
STATIONARY = 1e-4
# The paper's split divides by γ − u, and its bound gets too loose to move as the two rates meet.
LEAST_RATE_RATIO = 1.9


def sca_loads(laws: NodeLaws, max_redundancy: float, decay: float) -> Solution:
    """Start from Theorem 1 and step toward each convex problem's optimum. `decay` is α."""
    problem = ConvexProblem(laws)
    start = markov_loads(laws, 2.0)
    loads, time, step = start.loads, start.time, 1.0
    for index in range(MAX_STEPS + 1):
        best = problem.solve(time / loads)
        if index % STEPS_BETWEEN_CHECKS == 0:
            allowance = best.time / best.loads
            solution = solution_at(laws, allowance)
            if problem.solve(allowance).time >= (1 - STATIONARY) * solution.time:
                break
        loads = loads + step * (best.loads - loads)
        time += step * (best.time - time)
        step *= 1 - decay * step
    if solution.loads.sum() > max_redundancy:
        return capped_loads(laws, max_redundancy)
    return solution


class ConvexProblem:
    """The paper's P(z): a node's missing rows are h⁺ − h⁻, and h⁻ is replaced by its tangent at z.

    Both parts are homogeneous in (l, t), so the problem separates by node, and each node's part
    has a closed form like Theorem 2's.

    A node whose two rates are close is split at the peak of its delay density instead. Past the
    peak, where every iterate lies, its missing rows are convex as they stand, and h⁻ is zero.
    """

    def __init__(self, laws: NodeLaws) -> None:
        self._shift = laws.shift
        self._slow, self._fast = laws.sorted_rates
        self._close = self._fast < LEAST_RATE_RATIO * self._slow
        self._weight = self._slow / np.where(self._close, np.inf, self._fast - self._slow)
        self._close_allowance = best_allowance(laws)
        self._close_chance, _ = finish_chance(laws, self._close_allowance)

    def solve(self, at_allowance: np.ndarray) -> Solution:
        """The optimum of the problem whose tangents touch where t / l = `at_allowance`."""
        shift, slow, fast, weight = self._shift, self._slow, self._fast, self._weight
        minus = weight * np.exp(-fast * (at_allowance - shift))
        by_load, by_time = minus * (1 + fast * at_allowance), -minus * fast
        allowance = lambert_root(slow * shift + np.log1p(weight) - np.log1p(by_load)) / slow
        plus = (1 + weight) * np.exp(-slow * (allowance - shift))
        chance = 1 - plus + by_load + by_time * allowance

        allowance = np.where(self._close, self._close_allowance, allowance)
        chance = np.where(self._close, self._close_chance, chance)
        time = 1 / float((chance / allowance).sum())
        return Solution(time / allowance, time)
