"""Monte Carlo simulation of a plan, in memory that does not grow with the trials."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from rayshard.errors import InputError, listed, warn_caller
from rayshard.model.clock.moments import Moments, random_starts
from rayshard.model.clock.sequence import (
    BATCH_TRIALS,
    Batch,
    Player,
    batches_alike,
    batches_in_turn,
)
from rayshard.model.plan import Plan
from rayshard.model.stats import Stats

NORMAL_95 = 1.959964
# The rows computed in vain are bounded, so this many batches give their mean to about 1%.
WASTE_BATCHES = 2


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
class Ratio:
    """A mean delay over that of another plan, with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Simulation:
    """The simulated delay of a plan's rounds. A round lasts until its slowest master is done.

    Attributes:
        stats: The delay's `mean_s`, `p50_s`, `p95_s` and `p99_s`.
        low, high: The same, at the ends of their 95% intervals. If the delay has no finite
            variance, the mean's are 0 and infinity.
        ratio: The mean over that of the first plan that was simulated with it: a `value`, with
            its interval from `low` to `high`.
    """

    policy: str
    trials: int
    stats: Stats
    low: Stats
    high: Stats
    master_means_s: dict[str, float]
    ratio: Ratio
    message_s: float
    _histogram: DelayHistogram = field(repr=False, compare=False)
    _plans: tuple[Plan, ...] = field(repr=False, compare=False)
    _place: int = field(repr=False, compare=False)
    _seed: int = field(repr=False, compare=False)

    def cdf(self, seconds: ArrayLike) -> np.ndarray:
        """The fraction of rounds that ended within each of `seconds`."""
        return self._histogram.cdf(seconds)

    @overload
    def quantile(self, probability: float) -> float: ...
    @overload
    def quantile(self, probability: Sequence[float] | np.ndarray) -> np.ndarray: ...
    def quantile(self, probability: ArrayLike) -> float | np.ndarray:
        """The delay within which that fraction of the rounds ended, or one for each fraction."""
        levels = np.asarray(probability)
        if levels.dtype.kind not in "iuf" or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(
                f"probability must be from 0 to 1, got {probability!r}. For 95%, give 0.95."
            )
        found = np.vectorize(self._histogram.quantile, [float])(levels)
        return found if found.ndim else float(found)

    @property
    def delays_s(self) -> np.ndarray:
        """Each trial's delay. They are not kept, so every use draws them again."""
        plans, place = self._plans, self._place
        if not plans[0].scenario.stalls:
            plans, place = (plans[place],), 0
        batches = delay_batches(plans, self.trials, self._seed)
        return np.concatenate([batch.delays[place].max(axis=0) for batch in batches])

    @cached_property
    def wasted_rows(self) -> float:
        """The rows that a mean round computes in vain, unfinished chunks included."""
        plan, rng = self._plans[self._place], np.random.default_rng(self._seed)
        player, timelines = Player(plan, self._seed), plan.scenario.timelines(self._seed)
        size, computed = min(self.trials, BATCH_TRIALS), 0.0
        for _ in range(WASTE_BATCHES):
            moments = Moments(timelines, random_starts(timelines, rng, size), rng.random(size))
            computed += player.computed_rows(moments) / WASTE_BATCHES
        return max(computed - sum(master.rows for master in plan.masters), 0.0)


def simulate_plans(plans: Sequence[Plan], trials: int, seed: int = 0) -> list[Simulation]:
    """`trials` rounds of each of `plans`, which share a scenario. Its slowdowns have begun."""
    scenario = plans[0].scenario.after_slowdowns()
    slowed = tuple(replace(plan, scenario=scenario) for plan in plans)
    tallies = [_Tally(plan) for plan in slowed]
    for batch in delay_batches(slowed, trials, seed):
        for tally, delays in zip(tallies, batch.delays, strict=True):
            tally.add(delays, batch.stretches, None if scenario.stalls else tallies[0])
    return [tally.result(tallies[0], slowed, place, seed) for place, tally in enumerate(tallies)]


def warn_of_heavy_tails(plans: Sequence[Plan]) -> None:
    """Say which laws lack a mean or a variance, and which plans' delays do for that reason."""
    heavy = [law for law in plans[0].scenario.scipy_laws if law.tail_index <= 2]
    if not heavy:
        return
    worst = min(heavy, key=lambda law: law.tail_index)
    text = f"The law {worst} has no finite {'mean' if worst.tail_index <= 1 else 'variance'}."
    endless = [plan.policy for plan in plans if plan.tail_index <= 1]
    unsure = [plan.policy for plan in plans if 1 < plan.tail_index <= 2]
    if endless:
        text += f" The mean delay of {listed(endless)} is infinite."
    if unsure:
        text += f" The mean delay of {listed(unsure)} converges slowly, and has no interval."
    advice = "Compare p95 or p99." if endless or unsure else "These plans hide its tail."
    warn_caller(f"{text} {advice}")


class _Tally:
    """The running sums of one plan's rounds."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._tail_index = plan.tail_index
        self._histogram: DelayHistogram | None = None
        self._master_sums = np.zeros(len(plan.masters))
        self._trials = self._independent = 0
        # Sums about a typical value keep the variance of near-constant delays from cancelling.
        self._typical = self._with_first = 0.0
        self._power_sums = np.zeros(3)
        self._latest = np.empty(0)

    def add(self, delays: np.ndarray, stretches: int, first: "_Tally | None") -> None:
        """`first` has just taken in its rounds on the same draws, if there is such a plan."""
        rounds = delays.max(axis=0)
        if not len(rounds):
            return
        if self._histogram is None:
            self._typical = float(np.median(rounds) or rounds.mean() or 1.0)
            self._histogram = DelayHistogram(self._typical)
        self._histogram.add(rounds)
        self._master_sums += delays.sum(axis=1)
        self._trials += len(rounds)
        # Rounds within one stretch of time meet the same stalls, so they count as one trial.
        self._independent += min(stretches, len(rounds))
        self._latest = off = np.minimum(rounds / self._typical - 1, 1e90)
        squares = off * off
        self._power_sums += off.sum(), squares.sum(), (squares * off).sum()
        if first:
            self._with_first += float((off * first._latest).sum())

    @property
    def _mean(self) -> float:
        if self._tail_index <= 1:
            return math.inf
        return max(self._typical * (1 + float(self._power_sums[0]) / self._trials), 0.0)

    @property
    def _error(self) -> float:
        """The standard error of the mean."""
        if self._tail_index <= 2:
            return math.inf
        total, squares, _ = self._power_sums
        variance = max(squares - total**2 / self._trials, 0) / max(self._trials - 1, 1)
        return self._typical * math.sqrt(variance / self._independent)

    def _mean_bound(self, errors: float) -> float:
        """Hall's (1992) correction moves the interval toward the long tail of a skewed delay."""
        if math.isinf(self._error):
            return math.inf if errors > 0 else 0.0
        mean, square, cube = self._power_sums / self._trials
        variance = square - mean**2
        if variance > 1e-12:
            skew = (cube - 3 * mean * square + 2 * mean**3) / variance**1.5
            if abs(bend := skew / math.sqrt(self._independent)) > 1e-6:
                errors = 3 / bend * (1 - float(np.cbrt(1 - bend * (errors + bend / 6))))
        return max(self._mean + float(errors) * self._error, 0.0)

    def _ratio(self, first: "_Tally") -> Ratio:
        """By the delta method. Under stalls the rounds are not paired, so it is wider."""
        if first is self:
            return Ratio(1.0, 1.0, 1.0)
        value = self._mean / first._mean if first._mean else math.nan
        if math.isinf(self._error + first._error) or not value > 0:
            return Ratio(value, 0.0, math.inf)
        variance = (self._error / self._mean) ** 2 + (first._error / first._mean) ** 2
        if not self._plan.scenario.stalls:
            n, sums = self._trials, self._power_sums[0] * first._power_sums[0]
            covariance = (self._with_first - sums / n) / max(n - 1, 1) / n
            variance -= 2 * covariance * self._typical * first._typical / (self._mean * first._mean)
        margin = math.exp(NORMAL_95 * math.sqrt(max(variance, 0)))
        return Ratio(value, value / margin, value * margin)

    def result(self, first: "_Tally", plans: tuple[Plan, ...], place: int, seed: int) -> Simulation:
        histogram, trials, plan = self._histogram, self._trials, self._plan
        assert histogram is not None

        def stats(errors: float) -> Stats:
            spread = errors / math.sqrt(self._independent)
            levels = (p + spread * math.sqrt(p * (1 - p)) for p in (0.5, 0.95, 0.99))
            mean = self._mean_bound(errors) if errors else self._mean
            return Stats(mean, *(histogram.quantile(min(max(p, 0), 1)) for p in levels))

        sums = zip(plan.masters, self._master_sums, plan.tail_indices, strict=True)
        means = {m.name: float(s / trials) if tail > 1 else math.inf for m, s, tail in sums}
        summary = stats(0), stats(-NORMAL_95), stats(NORMAL_95), means, self._ratio(first)
        return Simulation(
            plan.policy, trials, *summary, plan.message_s, histogram, plans, place, seed
        )


def delay_batches(plans: Sequence[Plan], trials: int, seed: int) -> Iterator[Batch]:
    """`trials` rounds of each of `plans`, which share a scenario, a batch at a time."""
    if not plans[0].scenario.stalls:
        yield from batches_alike(plans, trials, seed)
        return
    left = [trials] * len(plans)
    for whole in batches_in_turn(plans, seed):
        wanted = [delays[:, :most] for delays, most in zip(whole.delays, left, strict=True)]
        part = sum(delays.size for delays in wanted) / max(sum(d.size for d in whole.delays), 1)
        yield Batch(wanted, max(1, round(part * whole.stretches)))
        left = [most - delays.shape[1] for delays, most in zip(wanted, left, strict=True)]
        if not any(left):
            return
