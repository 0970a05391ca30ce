"""Timing, and a fixed piece of work by which a benchmark with no peer compares with the docs."""

import time
from collections.abc import Callable
from statistics import median

import numpy as np

# On the machine that the docs' figures are from.
_REFERENCE_S = 0.045
_TURNS = 9


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def slowness() -> float:
    """How many times as long as on the reference machine some Python and NumPy take here, now."""
    return median(_fixed_work_s() for _ in range(_TURNS)) / _REFERENCE_S


def _fixed_work_s() -> float:
    random, draws = np.random.default_rng(0), np.zeros(100_000)
    start = time.process_time()
    for _ in range(25):
        random.standard_exponential(out=draws).cumsum(out=draws)
        sum({number: number % 7 for number in range(10_000)}.values())
    return time.process_time() - start
