"""Monte Carlo simulation of a plan, in memory that does not grow with the trials."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from rayshard.errors import InputError
from rayshard.model.plan import Plan
from rayshard.model.stats import Stats
from rayshard.model.timing import completion_delays

# Draws depend on where a batch ends, so every plan must use the same size.
BATCH_TRIALS = 2048
MAX_TIMES_AT_ONCE = 1 << 19
NORMAL_95 = 1.959964


class DelayHistogram:
    """Counts of delays, in bins 0.02% wide that reach 10^7 times either side of `typical`."""

    BINS = 160_000
    WIDTH = 2e-4

    def __init__(self, typical: float) -> None:
        self._edges = typical * np.exp((np.arange(self.BINS + 1) - self.BINS / 2) * self.WIDTH)
        self._counts = np.zeros(self.BINS, dtype=np.int64)
        self._least, self._most = math.inf, 0.0

    def add(self, delays: np.ndarray) -> None:
        np.add.at(self._counts, np.searchsorted(self._edges[1:-1], delays), 1)
        self._least = min(self._least, delays.min())
        self._most = max(self._most, delays.max())

    def cdf(self, seconds: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(seconds, dtype=float), self._edges, self._fractions())

    def quantile(self, probability: float) -> float:
        fractions = self._fractions()
        end = int(np.clip(np.searchsorted(fractions, probability), 1, self.BINS))
        delay = np.interp(probability, fractions[end - 1 : end + 1], self._edges[end - 1 : end + 1])
        return float(np.clip(delay, self._least, self._most))

    def _fractions(self) -> np.ndarray:
        return np.concatenate([[0], self._counts.cumsum()]) / self._counts.sum()


@dataclass(frozen=True)
class Simulation:
    """The simulated delay of a round, which is that of its slowest master.

    `low` and `high` bound each of `stats` with 95% confidence.
    """

    policy: str
    trials: int
    stats: Stats
    low: Stats
    high: Stats
    master_means_s: dict[str, float]
    _histogram: DelayHistogram = field(repr=False, compare=False)

    def cdf(self, seconds: ArrayLike) -> np.ndarray:
        """The fraction of rounds that ended within each of `seconds`."""
        return self._histogram.cdf(seconds)

    def quantile(self, probability: float) -> float:
        """The delay within which that fraction of the rounds ended."""
        return self._histogram.quantile(probability)


def simulate(plan: Plan, trials: int = 100_000, *, seed: int = 0) -> Simulation:
    """Draw `trials` rounds of `plan` from its scenario's delay laws, with no overhead.

    With one seed, every plan of a scenario meets the same draws at each master and node.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan must be a Plan, got a {type(plan).__name__}. Make one with plan().")
    for name, value, least in ("trials", trials, 1), ("seed", seed, 0):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, got {value!r}.")

    histogram, typical = None, 0.0
    master_sums = np.zeros(len(plan.masters))
    total = squares = 0.0
    for delays in delay_batches(plan, trials, seed):
        rounds = delays.max(axis=0)
        if histogram is None:
            typical = float(rounds.mean())
            histogram = DelayHistogram(typical)
        histogram.add(rounds)
        master_sums += delays.sum(axis=1)
        # Sums about a typical value keep the variance of near-constant delays from cancelling.
        total += float((rounds - typical).sum())
        squares += float(np.square(rounds - typical).sum())
    assert histogram is not None
    mean_error = math.sqrt(max(squares - total**2 / trials, 0) / max(trials - 1, 1) / trials)

    def stats(errors: float) -> Stats:
        levels = (p + errors * math.sqrt(p * (1 - p) / trials) for p in (0.5, 0.95, 0.99))
        mean = max(typical + total / trials + errors * mean_error, 0.0)
        return Stats(mean, *(histogram.quantile(min(max(p, 0), 1)) for p in levels))

    means = {m.name: float(s / trials) for m, s in zip(plan.masters, master_sums, strict=True)}
    return Simulation(
        plan.policy, int(trials), stats(0), stats(-NORMAL_95), stats(NORMAL_95), means, histogram
    )


def delay_batches(plan: Plan, trials: int, seed: int) -> Iterator[np.ndarray]:
    """Every master's completion delays, a batch at a time, each of shape (masters, batch)."""
    streams = [
        [
            np.random.default_rng([seed, *(zlib.crc32(n.encode()) for n in (m.name, node.node))])
            for node in m.nodes
        ]
        for m in plan.masters
    ]
    for done in range(0, trials, BATCH_TRIALS):
        size = min(BATCH_TRIALS, trials - done)
        yield np.array([_master_delays(plan, m, rngs, size) for m, rngs in enumerate(streams)])


def _master_delays(
    plan: Plan, master_index: int, rngs: list[np.random.Generator], trials: int
) -> np.ndarray:
    nodes = plan.masters[master_index].nodes
    link, compute = np.empty((2, len(nodes), trials))
    for i, (node, rng) in enumerate(zip(nodes, rngs, strict=True)):
        link[i], compute[i] = plan.scenario.law(master_index, node.node).draw(rng, trials)
    step = max(1, MAX_TIMES_AT_ONCE // sum(node.chunks for node in nodes))
    parts = (slice(start, start + step) for start in range(0, trials, step))
    return np.concatenate(
        [completion_delays(plan, master_index, link.T[part], compute.T[part]) for part in parts]
    )
