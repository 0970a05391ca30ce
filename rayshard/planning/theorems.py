"""The paper's closed-form loads. Each is given as a fraction of the master's rows."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from rayshard.planning.parameters import NodeLaws


@dataclass(frozen=True)
class Solution:
    """Loads over L, and the paper's t over L. `capped` if the cap on redundancy changed them."""

    loads: np.ndarray
    time: float
    capped: bool = False


def markov_speeds(laws: NodeLaws) -> np.ndarray:
    """The rows a second that Markov's inequality guarantees of each node: 1 / 4θ."""
    return 1 / (4 * laws.mean_time)


def markov_loads(laws: NodeLaws, max_redundancy: float) -> Solution:
    """Theorems 1 and 3: loads in proportion to 1 / θ that add up to twice the rows."""
    speeds = 1 / laws.mean_time
    total = min(2.0, max_redundancy)
    time = total**2 / (total - 1) / speeds.sum() if total > 1 else np.inf
    return Solution(total * speeds / speeds.sum(), time, total < 2)


def without_links(laws: NodeLaws) -> NodeLaws:
    return NodeLaws(laws.shift, laws.rate, np.full_like(laws.link_rate, np.inf))


def dominant_delays(laws: NodeLaws) -> NodeLaws:
    """Only the larger of each node's two delays. A link becomes u = γ and a = 0."""
    link_bound = 1 / laws.link_rate > laws.shift + 1 / laws.rate
    shift = np.where(link_bound, 0.0, laws.shift)
    rate = np.where(link_bound, laws.link_rate, laws.rate)
    return without_links(NodeLaws(shift, rate, laws.link_rate))


def exact_speeds(laws: NodeLaws) -> np.ndarray:
    """The rows a second expected of each node at Theorem 2's load: u / (1 + uφ)."""
    return laws.rate / (1 + _scaled_time(laws.rate * laws.shift))


def exact_loads(laws: NodeLaws, max_redundancy: float) -> Solution:
    """Theorem 2, which ignores the links.

    As a falls to 0 its load grows without bound. A cap on the total load adds one multiplier to
    the optimality conditions, and that acts like the same increase of every node's ua.
    """

    def solution(price: float) -> Solution:
        scaled = _scaled_time(laws.rate * laws.shift + price)
        loads = laws.rate / scaled
        finished = -np.expm1(-price - np.log1p(scaled))
        expected = float(loads @ finished)
        return Solution(loads / expected, 1 / expected, price > 0)

    def excess(log_price: float) -> float:
        return solution(np.exp(log_price)).loads.sum() - max_redundancy

    if laws.shift.min() > 0 and solution(0).loads.sum() <= max_redundancy:
        return solution(0)
    # At a price of e^3 every node is all but sure to finish, so the redundancy is 1 + 1e-10.
    return solution(np.exp(3.0 if excess(3.0) >= 0 else brentq(excess, -200.0, 3.0)))


def _scaled_time(product: np.ndarray) -> np.ndarray:
    """The paper's uφ from ua: the root of x − log(1 + x) = ua.

    This is −W₋₁(−exp(−ua − 1)) − 1, whose argument underflows for a large ua and loses every
    digit for a small one. Newton's method has neither fault.
    """
    series = np.sqrt(2 * product) + 2 * product / 3
    root = np.maximum(series, 1e-4)
    for _ in range(6):
        root -= (root - np.log1p(root) - product) * (1 + root) / root
    return np.where(series < 1e-4, series, root)
