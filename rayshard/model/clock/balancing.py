"""When a round ends if work goes to whoever can take it: from a queue, or perfectly divided.

Arrays have shape (trials, nodes) unless they say otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A sample may be 0, and speeds must add up to a finite number.
LEAST_S = 1e-30
_HALVINGS_UNDER_STALLS = 24


class Clocks(NamedTuple):
    """The conversions between the time that passes and the work that stalls leave each node.

    `work_by` takes times of shape (trials, 1), and gives the seconds of work that each node has
    had by then. `time_for` is its inverse, for each node's own amount of work.
    """

    work_by: Callable[[np.ndarray], np.ndarray]
    time_for: Callable[[np.ndarray], np.ndarray]
    stalled: bool


def queue_counts(
    first_s: np.ndarray, next_s: np.ndarray, chunks: int, clocks: Clocks
) -> np.ndarray:
    """How many of `chunks` each node takes. Its first takes `first_s`, and the others `next_s`."""

    def taken_by(time: np.ndarray) -> np.ndarray:
        return 1 + np.maximum((clocks.work_by(time) - first_s) // next_s + 1, 0)

    enough = first_s + chunks / (1 / next_s).sum(axis=1, keepdims=True)
    latest = np.minimum(
        clocks.time_for(enough).max(axis=1, keepdims=True),
        clocks.time_for(first_s + chunks * next_s).min(axis=1, keepdims=True),
    )
    halvings = _HALVINGS_UNDER_STALLS if clocks.stalled else chunks.bit_length() + 1
    time = _last_time(lambda t: taken_by(t).sum(axis=1) <= chunks, 0 * latest, latest, halvings)
    counts = np.where(time > 0, taken_by(time), 1)
    # The last few go one by one, or together to nodes that fall free at the same moment.
    while (left := chunks - counts.sum(axis=1, keepdims=True)).any():
        free = clocks.time_for(first_s + (counts - 1) * next_s)
        soonest = free == free.min(axis=1, keepdims=True)
        counts += soonest & (soonest.cumsum(axis=1) <= left)
    return counts


def balanced_delays(
    row_s: np.ndarray, fixed_s: np.ndarray, rows: int, clocks: Clocks
) -> np.ndarray:
    """When nodes that begin after `fixed_s` have done `rows` between them, shape (trials,)."""
    speeds = working = 1 / np.maximum(row_s, LEAST_S)
    while True:
        time = ((rows + (working * fixed_s).sum(axis=1)) / working.sum(axis=1))[:, np.newaxis]
        too_late = (working > 0) & (fixed_s > time * (1 + 1e-12))
        if not too_late.any():
            break
        working = working * ~too_late
    if clocks.stalled:

        def unfinished(t: np.ndarray) -> np.ndarray:
            return (speeds * np.maximum(clocks.work_by(t) - fixed_s, 0)).sum(axis=1) < rows

        latest = clocks.time_for(np.broadcast_to(time, speeds.shape)).max(axis=1, keepdims=True)
        time = _last_time(unfinished, time, latest, _HALVINGS_UNDER_STALLS)
    # Rounding must not put it above a plan that is itself perfect.
    return time[:, 0] * (1 - 1e-12)


class PooledWorkers:
    """A lower bound on a round in which several masters divide the same workers.

    Each master's rows are weighted by the inverse of its total speed. However a worker is divided,
    it does no more weighted rows a second than for the master that suits it best.
    """

    def __init__(self, workers: int, trials: int) -> None:
        self._best = np.zeros((trials, workers))
        self._work, self._own_speed = np.zeros((2, trials))

    def add_master(self, row_s: np.ndarray, rows: int) -> None:
        """`row_s` has the workers' times per row, and then the master's own if it computes."""
        speeds, workers = 1 / np.maximum(row_s, LEAST_S), self._best.shape[1]
        weight = 1 / speeds.sum(axis=1)
        np.maximum(self._best, speeds[:, :workers] * weight[:, np.newaxis], out=self._best)
        self._own_speed += speeds[:, workers:].sum(axis=1) * weight
        self._work += rows * weight

    def delays(self) -> np.ndarray:
        return self._work / (self._best.sum(axis=1) + self._own_speed) * (1 - 1e-12)


def _last_time(
    holds: Callable[[np.ndarray], np.ndarray], early: np.ndarray, late: np.ndarray, halvings: int
) -> np.ndarray:
    """By bisection, nearly the last time at which `holds`, shape (trials, 1)."""
    for _ in range(halvings):
        middle = (early + late) / 2
        still = holds(middle)[:, np.newaxis]
        early, late = np.where(still, middle, early), np.where(still, late, middle)
    return early
