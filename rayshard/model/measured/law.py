"""From timed tasks at several loads to a delay law: the fixed cost, and the cost per row."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from rayshard.model.delays import DelayLaw
from rayshard.model.fitting import estimate_shift_and_rate

# A time per row cannot be zero, though noise can make it look so.
_LEAST_S = 1e-12
# Waking a process may take this long on a machine that is doing well.
_WAKE_UP_S = 1.5e-3
# Of fewer, only the quickest can be trusted to have met no stall.
_ENOUGH_TIMINGS = 20


@dataclass(frozen=True)
class Timing:
    """One task. `total_s` is a span on the master's clock and `compute_s` a span on the node's.

    Only spans are ever subtracted, so the two clocks need not agree.
    """

    rows: int
    total_s: float
    compute_s: float

    def per_row(self, latency_s: float, shipped: bool) -> tuple[float | None, float]:
        """The link and compute time per row. With no rows shipped, any wait counts as compute."""
        if not shipped:
            return None, max(self.compute_s, self.total_s - latency_s, _LEAST_S) / self.rows
        link_s = self.total_s - self.compute_s - latency_s
        return max(link_s, _LEAST_S) / self.rows, max(self.compute_s, _LEAST_S) / self.rows


def allowance_s(timings: Sequence[Timing]) -> float:
    """The time beyond which a task like these has met a stall.

    It rests on the quickest quarter, as most may have met one. It is twice their time at least,
    and more if they vary as an exponential law does, of which it cuts off under 1%.
    """
    totals = [timing.total_s for timing in timings]
    if len(totals) < _ENOUGH_TIMINGS:
        return 2.5 * min(totals) + _WAKE_UP_S
    quickest, quick = np.quantile(totals, [0.05, 0.25])
    return float(quick + max(quick + _WAKE_UP_S, 20 * (quick - quickest)))


def without_stalls(timings: Sequence[Timing], slowest: float = np.inf) -> list[Timing]:
    """The tasks that met no stall, nor computed `slowest` times as long as the quick ones."""
    steady = []
    for rows in sorted({timing.rows for timing in timings}):
        alike = [timing for timing in timings if timing.rows == rows]
        most_s = allowance_s(alike)
        alike = [timing for timing in alike if timing.total_s <= most_s]
        quick = max(np.quantile([timing.compute_s for timing in alike], 0.25), _LEAST_S)
        steady += [timing for timing in alike if timing.compute_s <= slowest * quick]
    return steady


def law_from(single_rows: Sequence[Timing], loads: Sequence[Timing], shipped: bool) -> DelayLaw:
    """Tasks of a single row give the fixed cost, and the larger `loads` the samples per row."""
    latency_s = max(0.0, median(timing.total_s - timing.compute_s for timing in single_rows))
    per_row = [timing.per_row(latency_s, shipped) for timing in loads]
    link = tuple(seconds for seconds, _ in per_row if seconds is not None)
    compute = tuple(seconds for _, seconds in per_row)
    link_rate = 1 / fmean(link) if link else float("inf")
    return DelayLaw(*estimate_shift_and_rate(compute), link_rate, latency_s, compute, link)
