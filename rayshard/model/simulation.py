"""Monte Carlo simulation of a plan, in memory that does not grow with the trials."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from rayshard.errors import InputError
from rayshard.model.clock.sequence import Batch, Player, batches_in_turn
from rayshard.model.plan import Plan
from rayshard.model.stats import Stats

# Draws depend on where a batch ends, so every plan must use the same size.
BATCH_TRIALS = 2048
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


@overload
def simulate(plan: Plan, trials: int = ..., *, seed: int = ...) -> Simulation: ...
@overload
def simulate(plan: Sequence[Plan], trials: int = ..., *, seed: int = ...) -> list[Simulation]: ...
def simulate(
    plan: Plan | Sequence[Plan], trials: int = 100_000, *, seed: int = 0
) -> Simulation | list[Simulation]:
    """Draw `trials` rounds of `plan` from its scenario, with the stalls and costs that it states.

    Several plans of one scenario take turns, as they do in `run`, and give a result each. That
    matters only under stalls. Without them, and with one seed, every plan meets the same draws at
    each master and node.
    """
    plans = list(plan) if isinstance(plan, list | tuple) and plan else [plan]
    checked = [each for each in plans if isinstance(each, Plan)]
    if len(checked) < len(plans):
        kind = next(type(each).__name__ for each in plans if not isinstance(each, Plan))
        raise InputError(f"plan must be a Plan, got a {kind}. Make one with plan().")
    if any(each.scenario != checked[0].scenario for each in checked[1:]):
        raise InputError("Plans that take turns need one scenario. Simulate these one by one.")
    for name, value, least in ("trials", trials, 1), ("seed", seed, 0):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, got {value!r}.")

    tallies = [_Tally(each) for each in checked]
    for batch in delay_batches(checked, trials, seed):
        for tally, delays in zip(tallies, batch.delays, strict=True):
            tally.add(delays, batch.stretches)
    results = [tally.result() for tally in tallies]
    return results[0] if isinstance(plan, Plan) else results


class _Tally:
    """The running sums of one plan's rounds."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._histogram: DelayHistogram | None = None
        self._master_sums = np.zeros(len(plan.masters))
        self._trials = self._independent = 0
        self._typical = self._total = self._squares = 0.0

    def add(self, delays: np.ndarray, stretches: int) -> None:
        rounds = delays.max(axis=0)
        if not len(rounds):
            return
        if self._histogram is None:
            self._typical = float(rounds.mean())
            self._histogram = DelayHistogram(self._typical)
        self._histogram.add(rounds)
        self._master_sums += delays.sum(axis=1)
        self._trials += len(rounds)
        # Rounds within one stretch of time meet the same stalls, so they count as one trial.
        self._independent += min(stretches, len(rounds))
        # Sums about a typical value keep the variance of near-constant delays from cancelling.
        self._total += float((rounds - self._typical).sum())
        self._squares += float(np.square(rounds - self._typical).sum())

    def result(self) -> Simulation:
        histogram, trials, independent = self._histogram, self._trials, self._independent
        assert histogram is not None
        variance = max(self._squares - self._total**2 / trials, 0) / max(trials - 1, 1)
        mean_error = math.sqrt(variance / independent)

        def stats(errors: float) -> Stats:
            levels = (p + errors * math.sqrt(p * (1 - p) / independent) for p in (0.5, 0.95, 0.99))
            mean = max(self._typical + self._total / trials + errors * mean_error, 0.0)
            return Stats(mean, *(histogram.quantile(min(max(p, 0), 1)) for p in levels))

        sums = zip(self._plan.masters, self._master_sums, strict=True)
        means = {master.name: float(total / trials) for master, total in sums}
        bounds = stats(-NORMAL_95), stats(NORMAL_95)
        return Simulation(self._plan.policy, trials, stats(0), *bounds, means, histogram)


def delay_batches(plans: Sequence[Plan], trials: int, seed: int) -> Iterator[Batch]:
    """`trials` rounds of each of `plans`, which share a scenario, a batch at a time."""
    if not plans[0].scenario.keeps_time:
        players = [Player(plan, seed) for plan in plans]
        for done in range(0, trials, BATCH_TRIALS):
            size = min(BATCH_TRIALS, trials - done)
            yield Batch([player.play(size) for player in players], size)
        return
    left = [trials] * len(plans)
    for whole in batches_in_turn(plans, seed):
        wanted = [delays[:, :most] for delays, most in zip(whole.delays, left, strict=True)]
        part = sum(delays.size for delays in wanted) / max(sum(d.size for d in whole.delays), 1)
        yield Batch(wanted, max(1, round(part * whole.stretches)))
        left = [most - delays.shape[1] for delays, most in zip(wanted, left, strict=True)]
        if not any(left):
            return
