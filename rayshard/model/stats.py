"""The summary of a delay distribution that every command reports."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Stats:
    """The mean and three quantiles of a delay, in seconds."""

    mean_s: float
    p50_s: float
    p95_s: float
    p99_s: float

    @classmethod
    def of(cls, delays: ArrayLike) -> "Stats":
        values = np.asarray(delays, dtype=float)
        return cls(float(values.mean()), *map(float, np.quantile(values, [0.5, 0.95, 0.99])))
