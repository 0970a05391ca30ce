"""Learning from live rounds how many times slower than expected each node now is.

A round shows only that a node's time lay in an interval: overhead blurs it, and cancelled work has
no upper end. A Bayesian filter on a grid of slowdowns takes such intervals as they are, allows for
a sudden change in any round, and learns how far the node strays from its law.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rayshard.model.delays import Mode
from rayshard.model.rounds import MasterRecord, NodeRecord

# Logarithms of times and slowdowns are whole multiples of STEP. Slowdowns run from 1/11 to 120.
STEP = 0.08
SLOWDOWN_STEPS = np.arange(-30, 61)
REACH = 150
# The ways in which a node may stray from its law: logistic noise of some scale in log time, and a
# chance of a wild round. With the latter, no single round is proof.
NOISE_SCALES = np.array([0.04, 0.12, 0.3, 0.6, 0.15])
WILD_CHANCES = np.array([0.06, 0.06, 0.06, 0.06, 0.4])
WILD_SCALE = 2.0
CHANGE_CHANCE = 3e-4


class Observation(NamedTuple):
    """An observation that a node took from `least_s` to `most_s` over its first `chunks` chunks."""

    record: NodeRecord
    chunks: int
    least_s: float
    most_s: float

    @property
    def rows(self) -> float:
        return self.record.rows * self.chunks / self.record.planned_chunks


def observations(record: MasterRecord, mode: Mode) -> Iterator[Observation]:
    """What the master saw of each node's own shard, less the usual time that messages took."""
    nodes = [n for n in record.nodes if n.copy_of is None and n.status != "corrupt" and n.rows]
    transits = [
        max(n.chunks[-1].arrived_s - (n.dispatched_s or 0) - n.chunks[-1].ready_s, 0)
        for n in nodes
        if n.chunks
    ] or [0.0]
    usual, longest = median_low(transits), max(transits)
    for node in nodes:
        start = node.dispatched_s or 0
        if node.chunks:
            last = node.chunks[-1]
            elapsed = last.arrived_s - start
            # Shipping may end before the node's clock starts. Otherwise the rest is queueing.
            least = max(last.ready_s, elapsed - 2 * usual if mode == "ship" else 0)
            yield Observation(node, len(node.chunks), least, max(last.ready_s, elapsed - usual))
        else:
            waited = record.delay_s - record.decode_s - start
            yield Observation(node, 1, waited - max(2 * usual, longest), math.inf)


class Expectation:
    """The times expected of a node that has not changed, given as equally likely values."""

    def __init__(self, times: np.ndarray) -> None:
        self._typical = float(np.median(times))
        logs = np.log(np.maximum(times / self._typical, 1e-9)) / STEP
        values, counts = np.unique(np.rint(logs), return_counts=True)
        edges = np.arange(REACH - SLOWDOWN_STEPS[0], -REACH - SLOWDOWN_STEPS[-1] - 1, -1)
        scales = np.append(NOISE_SCALES, WILD_SCALE)[:, np.newaxis, np.newaxis]
        gaps = (edges[:, np.newaxis] - 0.5 - values) * STEP
        below = (0.5 + 0.5 * np.tanh(gaps / scales / 2)) @ (counts / len(times))
        below = below[:-1] + WILD_CHANCES[:, np.newaxis] * (below[-1] - below[:-1])
        # Entry [REACH + i, noise, slowdown] is the chance of a time that rounds to under i steps.
        self._below = sliding_window_view(below, len(SLOWDOWN_STEPS), axis=1).swapaxes(0, 1)[::-1]

    def likelihood(self, intervals: Sequence[tuple[float, float]]) -> np.ndarray:
        """The chance of a time in each interval, shape (intervals, noise scales, slowdowns)."""
        lows = [self._step(least) for least, _ in intervals]
        highs = [self._step(most) + 1 for _, most in intervals]
        return self._below[highs] - self._below[lows]

    def _step(self, time: float) -> int:
        steps = math.log(time / self._typical) / STEP if time > 0 else -REACH
        return REACH + round(min(max(steps, -REACH), REACH - 1))


class SpeedFilter:
    """A Bayesian filter for the slowdown of each of `nodes` nodes, in constant memory."""

    def __init__(self, nodes: int) -> None:
        # Small changes are likelier than large ones, and no change, or a recovery, likeliest.
        changed = np.exp(-np.abs(SLOWDOWN_STEPS) * STEP)
        prior = changed / changed.sum() + (SLOWDOWN_STEPS == 0)
        self._prior = np.tile(prior / prior.sum() / len(NOISE_SCALES), (len(NOISE_SCALES), 1))
        self._belief = np.tile(self._prior, (nodes, 1, 1))

    def update(self, nodes: Sequence[int], likelihood: np.ndarray) -> None:
        """Take in one observation of each of `nodes`, which are distinct."""
        belief = self._belief[nodes]
        belief += CHANGE_CHANCE * self._prior
        belief *= likelihood
        belief /= belief.sum(axis=(1, 2), keepdims=True)
        self._belief[nodes] = belief

    def forget(self, nodes: np.ndarray) -> None:
        self._belief[nodes] = self._prior

    def slowdowns(self, *levels: float) -> np.ndarray:
        """These quantiles of each node's slowdown, shape (levels, nodes)."""
        below = self._belief.sum(axis=1).cumsum(axis=1)[:, :-1]
        steps = (below < np.reshape(levels, (-1, 1, 1))).sum(axis=2)
        return np.exp(SLOWDOWN_STEPS[steps] * STEP)
