"""What "slow" means: longer than the median node beyond chance, or longer than before.

These rules take plain series of times. Rounds, a profile's watch and a user's own step times are
all judged by them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

# A worker counts as slow, or as changed, from this factor on.
SLOW_FACTOR = 1.5
# The ranks of one job wait for each other in every step, so less matters there.
SLOW_RANK = 1.1
# The chance that any one of a set of equal nodes is named.
FALSE_ALARMS = 0.01
LEAST_TIMES = 3
# Neighbouring times may be alike, so the error of a mean also comes from so many batches.
_BATCHES = 20
# On real machines, a node's slowest tasks have met stalls, and its quickest had a core at once.
_STALLED_ABOVE, _QUICK_BELOW = 0.9, 0.15
# A stretch takes at least this part of a series. An end of it takes so many standard errors.
_LEAST_STRETCH, _CLEAR_EDGE = 0.15, 4.0
# A step is unusual from this multiple of the median one, if at most this part of them are so.
_UNUSUAL_STEP, _MOST_UNUSUAL = 3, 0.25


@dataclass(frozen=True)
class Slowness:
    """The ratio of a node's mean time to the median node's, and whether that makes it slow."""

    factor: float
    slow: bool


def slowdowns(
    times: Mapping[str, np.ndarray], least: float = SLOW_FACTOR, *, steadily: bool = False
) -> dict[str, Slowness]:
    """Each node that has `LEAST_TIMES`, against the median one, or the quicker of two such.

    A node is slow from the `least` factor on, if a t-test over all the nodes rules out chance. To
    be `steadily` so, it must be slow without its slowest tasks, and in its quickest too: workers
    that share cores interrupt each other, which spoils all but those.
    """
    known = {node: own for node, own in times.items() if len(own) >= LEAST_TIMES}
    quick = {}
    for node, own in known.items() if steadily else ():
        ordered = np.sort(own)
        quick[node] = ordered[int(_QUICK_BELOW * len(own))]
        known[node] = np.minimum(own, ordered[int(_STALLED_ABOVE * (len(own) - 1))])
    means = {node: float(own.mean()) for node, own in known.items()}
    if not means or not means[usual := _median_node(means)] > 0:
        return {}
    least_quick = least * quick[_median_node(quick)] if quick else 0.0
    return {
        node: Slowness(
            factor := mean / means[usual],
            bool(
                factor >= least
                and quick.get(node, 0.0) >= least_quick
                and _chance_of_lead(known[node], known[usual]) < FALSE_ALARMS / len(known)
            ),
        )
        for node, mean in means.items()
    }


def step_slowdowns(steps: Mapping[str, Sequence[float]]) -> dict[str, Slowness]:
    """`slowdowns` for the step times of a job's ranks, each in the order of its steps.

    A step that took most ranks far longer than usual, as a warm-up or a checkpoint does, is left
    out. It would drown their differences.
    """
    times = {rank: np.array(own) for rank, own in steps.items() if len(own) >= LEAST_TIMES}
    if len(times) > 1:
        shared = min(map(len, times.values()))
        usual = np.quantile([own[:shared] for own in times.values()], 0.5, axis=0, method="lower")
        unusual = np.flatnonzero(usual > _UNUSUAL_STEP * np.median(usual))
        if len(unusual) <= _MOST_UNUSUAL * shared:
            times = {rank: np.delete(own, unusual) for rank, own in times.items()}
    return slowdowns(times, SLOW_RANK)


def slow_stretch(times: np.ndarray, chance: float = FALSE_ALARMS) -> slice:
    """The stretch of a series that is slower than the rest. It is the whole, if none is.

    Kuiper's test on the running sum of ranks decides, at that `chance` of a false alarm. The
    stretch reaches an end of the series unless what lies between is clearly quicker.
    """
    whole = slice(0, len(times))
    sums = np.append(0, np.cumsum(_standard_ranks(times))) / math.sqrt(len(times))
    rises = sums - np.minimum.accumulate(sums)
    end = int(rises.argmax())
    first, square = int(sums[: end + 1].argmin()), max(float(rises[end]), 1.0) ** 2
    if 2 * (4 * square - 1) * math.exp(-2 * square) >= chance:
        return whole
    begins = _clearly_quicker(times[:first], times[first:end])
    ends = _clearly_quicker(times[end:], times[first:end])
    found = slice(first if begins else 0, end if ends else len(times))
    return found if found.stop - found.start >= _LEAST_STRETCH * len(times) else whole


def has_changed(higher: np.ndarray, lower: np.ndarray) -> bool:
    """Whether two sides of a moment differ beyond chance, given levels for stretches of each."""
    return _chance_of_lead(higher, lower) < FALSE_ALARMS


def _median_node(values: Mapping[str, float]) -> str:
    return sorted(values, key=values.__getitem__)[(len(values) - 1) // 2]


def _chance_of_lead(own: np.ndarray, usual: np.ndarray) -> float:
    """The one-sided p-value of `own` having the larger mean. Equally long series are paired."""
    from scipy.special import stdtr

    if len(own) == len(usual):
        variance = variance_of_mean(own - usual)
    else:
        # A few times may be alike by luck, so they vary at least as the median node's do.
        variance = variance_of_mean(usual)
        variance += max(variance_of_mean(own), variance * len(usual) / len(own))
    freedom = min(len(own), len(usual), _BATCHES) - 1
    lead = own.mean() - usual.mean()
    return float(stdtr(freedom, -lead / math.sqrt(variance))) if variance else 0.0


def variance_of_mean(values: np.ndarray) -> float:
    """By batch means, or as of independent values if that is more."""
    count = min(len(values), _BATCHES)
    edges = np.arange(count + 1) * len(values) // count
    batches = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    return float(max(values.var(ddof=1) / len(values), batches.var(ddof=1) / count))


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    """Ranks with a mean of 0 and a deviation of 1. Equal values share theirs."""
    ordered = np.sort(values)
    ranks = ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")
    return (ranks - len(values)) / (ranks.std() or 1.0)


def _clearly_quicker(some: np.ndarray, others: np.ndarray) -> bool:
    """By the rank-sum test."""
    ranks = _standard_ranks(np.concatenate([some, others]))
    deviation = math.sqrt(len(some) * len(others) / len(ranks))
    return bool(ranks[: len(some)].sum() < -_CLEAR_EDGE * deviation)
