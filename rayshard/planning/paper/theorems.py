"""The paper's closed-form loads for one master."""

import numpy as np

from rayshard.planning.paper.expected_rows import capped_loads, solution_at
from rayshard.planning.paper.parameters import NodeLaws, Solution


def markov_speeds(laws: NodeLaws) -> np.ndarray:
    """The rows a second that Markov's inequality guarantees of each node: 1 / 4θ."""
    return 1 / (4 * laws.mean_time)


def markov_loads(laws: NodeLaws, max_redundancy: float) -> Solution:
    """Theorems 1 and 3: loads in proportion to 1 / θ that add up to twice the rows."""
    speeds = 1 / laws.mean_time
    total = min(2.0, max_redundancy)
    time = total**2 / (total - 1) / speeds.sum() if total > 1 else np.inf
    return Solution(total * speeds / speeds.sum(), time, capped=total < 2)


def exact_speeds(laws: NodeLaws) -> np.ndarray:
    """The rows a second expected of each node at Theorem 2's load: u / (1 + uφ)."""
    laws = dominant_delays(laws)
    return laws.rate / (1 + lambert_root(laws.rate * laws.shift))


def exact_loads(laws: NodeLaws, max_redundancy: float) -> Solution:
    """Theorem 2, on each node's dominant delay. At a = 0 only the cap bounds the load."""
    laws = dominant_delays(laws)
    solution = solution_at(laws, lambert_root(laws.rate * laws.shift) / laws.rate)
    if solution.loads.sum() > max_redundancy:
        return capped_loads(laws, max_redundancy)
    return solution


def without_links(laws: NodeLaws) -> NodeLaws:
    return NodeLaws(laws.shift, laws.rate, np.full_like(laws.link_rate, np.inf))


def dominant_delays(laws: NodeLaws) -> NodeLaws:
    """Only the longer of each node's two delays. A link stands in as u = γ and a = 0."""
    link_bound = 1 / laws.link_rate > laws.shift + 1 / laws.rate
    shift = np.where(link_bound, 0.0, laws.shift)
    rate = np.where(link_bound, laws.link_rate, laws.rate)
    return without_links(NodeLaws(shift, rate, laws.link_rate))


def lambert_root(y: np.ndarray) -> np.ndarray:
    """The positive x with x − log(1 + x) = y, kept above 1e-6. For y = ua it is the paper's uφ.

    This is −W₋₁(−exp(−y − 1)) − 1, whose argument underflows for a large y and loses every digit
    for a small one. Newton's method has neither fault.
    """
    y = np.maximum(y, 1e-12)
    root = np.sqrt(2 * y) + 2 * y / 3
    for _ in range(3):
        root -= (root - np.log1p(root) - y) * (1 + root) / root
    return root
