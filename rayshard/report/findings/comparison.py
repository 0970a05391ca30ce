"""Which policy won, by how much, and how sure that is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rayshard.report.outcomes import Outcome

LEAST_ROUNDS = 10
_LEVELS = {"p95": 0.95, "p99": 0.99}
_RESAMPLES = 400
_MOST_BLOCKS = 30


@dataclass(frozen=True)
class Lead:
    """`policy` took `ratio` times as long as the winner. `low` to `high` is a 95% interval."""

    policy: str
    ratio: float
    low: float
    high: float

    @property
    def clear(self) -> bool:
        return self.low > 1


@dataclass(frozen=True)
class Comparison:
    """`winner` has the least `statistic` of the delay. `others` come closest first."""

    statistic: str
    winner: str
    delay_s: float
    others: tuple[Lead, ...]


def compare(outcomes: Sequence[Outcome], objective: str) -> Comparison | None:
    """Judge by `objective` if there are rounds enough for it, and otherwise by the mean.

    Only rounds that every policy finished count. None if there are too few, or only one policy.
    """
    shared = set.intersection(*({r.round for r in outcome.finished} for outcome in outcomes))
    if len(outcomes) < 2 or len(shared) < LEAST_ROUNDS:
        return None
    supported = objective in _LEVELS and all(outcome.supports(objective) for outcome in outcomes)
    statistic = objective if supported else "mean"
    delays = np.array([[r.delay_s for r in o.finished if r.round in shared] for o in outcomes])

    # Policies meet the same draws in a round, and a stall spans several rounds. So the bootstrap
    # draws whole blocks of rounds, the same for every policy. The first pick is the run itself.
    count = min(round(len(shared) ** (2 / 3)), _MOST_BLOCKS)
    blocks = np.array_split(delays, count, axis=1)
    picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    picks[0] = range(count)
    if supported:
        resamples = (np.hstack([blocks[i] for i in pick]) for pick in picks)
        values = np.array([np.quantile(own, _LEVELS[statistic], axis=1) for own in resamples])
    else:
        sums = np.array([block.sum(axis=1) for block in blocks])
        sizes = np.array([[block.shape[1]] for block in blocks])
        values = sums[picks].sum(axis=1) / sizes[picks].sum(axis=1)
    scores, logs = values[0], np.log(values)
    widening = stdtrit(count - 1, 0.975) * math.sqrt(count / (count - 1))

    best, *rest = np.argsort(scores)
    others = []
    for index in rest:
        ratio = float(scores[index] / scores[best])
        margin = math.exp(widening * np.std(logs[:, index] - logs[:, best]))
        others.append(Lead(outcomes[index].policy, ratio, ratio / margin, ratio * margin))
    return Comparison(statistic, outcomes[best].policy, float(scores[best]), tuple(others))
