"""Which policy won, by how much, and how sure that is."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from rayshard.model.rounds import counted_delays
from rayshard.report.outcomes import Outcome
from rayshard.units import counted, format_time

LEAST_ROUNDS = 10
_LEVELS = {"p95": 0.95, "p99": 0.99}
_RESAMPLES = 400
_MOST_BLOCKS = 30


@dataclass(frozen=True)
class Lead:
    """The `ratio` of one policy's delay to another's, with its 95% interval from `low` to `high`.

    If the policy `failed` in some rounds, its true ratio may be higher.
    """

    policy: str
    ratio: float
    low: float
    high: float
    failed: bool = False

    @property
    def clear(self) -> bool:
        return self.low > 1


@dataclass(frozen=True)
class Comparison:
    """A ranking of policies by a `statistic` of the delay: the `winner`, then the `others`."""

    statistic: str
    winner: str
    delay_s: float
    others: tuple[Lead, ...]


class NoVerdict(NamedTuple):
    """The reason why a run with enough rounds names no winner, and what to do about it."""

    reason: str
    advice: str


def compare(outcomes: Sequence[Outcome], objective: str) -> Comparison | None:
    """Judge by `objective` if there are rounds enough for it, and otherwise by the mean.

    None if there is only one policy, there are too few rounds, or `no_verdict` has a reason.
    """
    if len(outcomes) < 2 or len(fair_rounds(outcomes)) < LEAST_ROUNDS:
        return None
    judged = _Judged(outcomes, objective)
    best, *rest = np.argsort(judged.scores).tolist()
    if judged.is_lower_bound(best):
        return None
    others = tuple(judged.lead(index, best) for index in rest)
    return Comparison(judged.statistic, outcomes[best].policy, float(judged.scores[best]), others)


def mean_ratios(outcomes: Sequence[Outcome], reference: int) -> list[Lead] | None:
    """Each policy's mean over that of `outcomes[reference]`. None if there are too few rounds."""
    if len(fair_rounds(outcomes)) < LEAST_ROUNDS:
        return None
    judged = _Judged(outcomes, "mean")
    return [judged.lead(index, reference) for index in range(len(outcomes))]


def no_verdict(outcomes: Sequence[Outcome], objective: str) -> NoVerdict | None:
    if len(outcomes) < 2 or len(_shared_rounds(outcomes)) < LEAST_ROUNDS:
        return None
    if (fair := len(fair_rounds(outcomes))) < LEAST_ROUNDS:
        return NoVerdict(
            f"No winner can be named. A fair comparison needs {LEAST_ROUNDS} rounds in which no "
            f"master computed a lost node's rows, and this run has {fair}.",
            "Run again with every node answering, or with a longer --patience.",
        )
    judged = _Judged(outcomes, objective)
    if not judged.is_lower_bound(best := int(judged.scores.argmin())):
        return None
    return NoVerdict(
        f"No winner can be named. {outcomes[best].policy} led with a {judged.statistic} delay of "
        f"{format_time(judged.scores[best])}, but that counts its failed rounds as ending at the "
        "deadline. They might have taken far longer.",
        "Run again with a longer --deadline, so that every round ends.",
    )


def unfairness(outcomes: Sequence[Outcome]) -> Iterator[str]:
    """What flatters or handicaps each policy."""
    for outcome in outcomes:
        if failed := len(outcome.rounds) - len(outcome.finished):
            yield (
                f"{outcome.policy} failed in {counted(failed, 'round')}. A failed round counts as "
                "ending at the deadline, so this policy's true delays may be longer."
            )
        if escaped := sum(record.escaped_injection for record in outcome.rounds):
            left_out = " Those rounds are left out of the comparison." * (len(outcomes) > 1)
            yield (
                f"In {counted(escaped, 'round')} of {outcome.policy}, a master computed a lost "
                "node's rows itself, free of injected delay. So the policy may look quicker than "
                f"it is.{left_out}"
            )


def fair_rounds(outcomes: Sequence[Outcome]) -> set[int]:
    """The numbers of the rounds that all policies played under the delays meant for them."""
    escaped = {r.round for outcome in outcomes for r in outcome.rounds if r.escaped_injection}
    return _shared_rounds(outcomes) - escaped


def block_count(rounds: int) -> int:
    """Into how many blocks to cut so many rounds, so that the blocks are nearly independent."""
    return min(round(rounds ** (2 / 3)), _MOST_BLOCKS)


def _shared_rounds(outcomes: Sequence[Outcome]) -> set[int]:
    return set.intersection(*({record.round for record in outcome.rounds} for outcome in outcomes))


class _Judged:
    """Each policy's score in the fair rounds, with a bootstrap of them all."""

    def __init__(self, outcomes: Sequence[Outcome], objective: str) -> None:
        self._outcomes, fair = outcomes, fair_rounds(outcomes)
        supported = objective in _LEVELS and all(each.supports(objective) for each in outcomes)
        self.statistic = objective if supported else "mean"
        rounds = [[record for record in o.rounds if record.round in fair] for o in outcomes]
        self._delays = np.array(list(map(counted_delays, rounds)))
        self._failed = np.array([[bool(record.failure) for record in own] for own in rounds])

        # Policies meet the same draws in a round, and a stall spans several rounds. So whole
        # blocks of rounds are drawn, the same for every policy. The first pick is the run itself.
        count = block_count(len(fair))
        blocks = np.array_split(self._delays, count, axis=1)
        picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
        picks[0] = range(count)
        if supported:
            resamples = (np.hstack([blocks[i] for i in pick]) for pick in picks)
            values = np.array([np.quantile(own, _LEVELS[objective], axis=1) for own in resamples])
        else:
            sums = np.array([block.sum(axis=1) for block in blocks])
            sizes = np.array([[block.shape[1]] for block in blocks])
            values = sums[picks].sum(axis=1) / sizes[picks].sum(axis=1)
        self.scores, self._logs = values[0], np.log(values)
        self._widening = stdtrit(count - 1, 0.975) * math.sqrt(count / (count - 1))

    def is_lower_bound(self, index: int) -> bool:
        """Whether the policy's score would rise, had its failed rounds gone on for longer."""
        if self.statistic == "mean":
            return bool(self._failed[index].any())
        endless = np.where(self._failed[index], np.inf, self._delays[index])
        return bool(np.isinf(np.quantile(endless, _LEVELS[self.statistic], method="higher")))

    def lead(self, index: int, reference: int) -> Lead:
        ratio = float(self.scores[index] / self.scores[reference])
        margin = math.exp(self._widening * np.std(self._logs[:, index] - self._logs[:, reference]))
        failed = bool(self._failed[index].any())
        return Lead(self._outcomes[index].policy, ratio, ratio / margin, ratio * margin, failed)
