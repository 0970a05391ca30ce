"""The chance that each chunk of one node is ready by a given time, without sampling.

By the chunk rule, chunk j is ready at max(j·s + c, s + j·c), where s and c are the times to send
and to compute one chunk. A resident shard's is ready at s + j·c, with s the time of one row.
"""

import math

import numpy as np
from scipy.special import exprel

from rayshard.model.plan import NodePlan, Plan

MAX_DISTINCT_SAMPLES = 256
MAX_TERMS_AT_ONCE = 1 << 20


class Arrivals:
    """The chunks of `node`, which is one of the nodes of a master of `plan`."""

    def __init__(self, plan: Plan, master_index: int, node: NodePlan) -> None:
        law = plan.scenario.law(master_index, node.node)
        chunk_rows = node.chunk_blocks * plan.masters[master_index].block_rows
        shipped = plan.mode == "ship"
        send_rows = (chunk_rows if shipped else 1) / node.bandwidth_share
        self._latency = law.latency
        self._send = _Stage(0.0, law.link_rate, law.link_samples, send_rows)
        self._work = _Stage(law.shift, law.rate, law.samples, chunk_rows / node.compute_share)
        self._works = np.arange(1.0, node.chunks + 1)
        # Chunk j is ready once both `sends`·s + c and s + `works`·c have passed.
        self._sends = self._works if shipped else np.ones(node.chunks)

    def ready_by(self, seconds: np.ndarray) -> np.ndarray:
        """Probabilities of shape (times, chunks), for `seconds` of shape (times,)."""
        left = (seconds - self._latency)[:, np.newaxis]
        send, work = self._send, self._work
        if send.values is None and work.values is None:
            return self._both_exponential(left)
        if send.values is not None:
            return _average_over(send, self._sends, work, self._works, left)
        return _average_over(work, self._works, send, self._sends, left)

    def _both_exponential(self, left: np.ndarray) -> np.ndarray:
        """Integrate over c. Below `corner` the first bound limits s, and above it the second."""
        sends, works, shift = self._sends, self._works, self._work.shift
        most = np.maximum(left / works, shift)
        corner = np.clip(np.where(sends > 1, left / (works + 1), 0.0), shift, most)

        def link_late(
            start: np.ndarray | float,
            end: np.ndarray,
            weight: np.ndarray | float,
            count: np.ndarray | float,
        ) -> np.ndarray:
            """P[start < c < end and count·s + weight·c > left]."""
            first, last = (
                self._work.rate * (c - shift)
                + self._send.rate * np.maximum(left - weight * c, 0) / count
                for c in (start, end)
            )
            mean_density = np.exp(-np.minimum(first, last)) * exprel(-np.abs(last - first))
            return self._work.rate * (end - start) * mean_density

        late = link_late(shift, corner, 1.0, sends) + link_late(corner, most, works, 1.0)
        return np.maximum(self._work.cdf(most) - late, 0)


class _Stage:
    """The time to send or to compute `rows` rows: shifted-exponential, or one of `values`."""

    def __init__(self, shift: float, rate: float, samples: tuple[float, ...], rows: float) -> None:
        self.shift, self.rate = shift * rows, rate / rows
        self.values = None
        if samples or math.isinf(rate):
            self.values = np.sort(samples or (shift,)) * rows
            self.points, self.weights = _distinct(self.values)

    def cdf(self, seconds: np.ndarray) -> np.ndarray:
        if self.values is not None:
            return np.searchsorted(self.values, seconds, side="right") / len(self.values)
        return -np.expm1(-self.rate * np.maximum(seconds - self.shift, 0))


def _average_over(
    listed: _Stage, listed_count: np.ndarray, other: _Stage, count: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """The chance that `other` leaves both bounds met, averaged over the values of `listed`."""
    total = np.zeros((len(left), len(count)))
    step = max(1, MAX_TERMS_AT_ONCE // max(total.size, 1))
    for start in range(0, len(listed.points), step):
        value = listed.points[start : start + step, np.newaxis, np.newaxis]
        room = np.minimum(left - listed_count * value, (left - value) / count)
        total += np.tensordot(listed.weights[start : start + step], other.cdf(room), 1)
    return total


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted samples as points and weights. A long trace is grouped, and each group keeps its mean.

    Groups are narrow both in probability and in ratio, so that a rare long delay stays apart.
    """
    starts = np.unique(values, return_index=True)[1]
    if len(starts) > MAX_DISTINCT_SAMPLES:
        half = MAX_DISTINCT_SAMPLES // 2
        by_ratio = np.searchsorted(values, np.geomspace(values[starts[1]], values[-1], half))
        starts = np.union1d(by_ratio, np.arange(half) * len(values) // half)
    counts = np.diff(starts, append=len(values))
    return np.add.reduceat(values, starts) / counts, counts / len(values)
