"""The paper's problem P3, which asks that the rows expected by time t be enough.

A node with load l delivers l · F(t / l), where F is the distribution of its time per row. So the
nodes separate, and each has one best *allowance* t / l, whatever t is.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

from rayshard.planning.paper.parameters import NodeLaws, Solution


def finish_chance(laws: NodeLaws, allowance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and its density, in a form that stays accurate as γ nears u."""
    slow, fast = laws.sorted_rates
    wait = np.maximum(allowance - laws.shift, 0)
    between_stages = slow * wait * np.exp(-slow * wait) * exprel((slow - fast) * wait)
    return -np.expm1(-slow * wait) - between_stages, fast * between_stages


def solution_at(laws: NodeLaws, allowance: np.ndarray, capped: bool = False) -> Solution:
    """The loads with these allowances that are expected to deliver exactly the rows needed."""
    time = 1 / float((finish_chance(laws, allowance)[0] / allowance).sum())
    return Solution(time / allowance, time, capped)


def best_allowance(laws: NodeLaws, price: float = 0.0) -> np.ndarray:
    """The allowances that deliver most, when each row handed out costs `price` rows delivered."""
    slow, _ = laws.sorted_rates
    low, high = np.log(1e-6 / slow), np.log(100 / slow)
    for _ in range(45):
        middle = (low + high) / 2
        allowance = laws.shift + np.exp(middle)
        chance, density = finish_chance(laws, allowance)
        too_long = chance - allowance * density > price
        low, high = np.where(too_long, low, middle), np.where(too_long, middle, high)
    return allowance


def capped_loads(laws: NodeLaws, max_redundancy: float) -> Solution:
    """The optimum of P3 among loads that add up to `max_redundancy` times the rows or less."""

    def solution(price: float) -> Solution:
        return solution_at(laws, best_allowance(laws, price), capped=price > 0)

    def excess(price: float) -> float:
        return solution(price).loads.sum() - max_redundancy

    highest = 1 - 1e-9
    if excess(0.0) <= 0:
        return solution(0.0)
    return solution(highest if excess(highest) >= 0 else brentq(excess, 0.0, highest))
