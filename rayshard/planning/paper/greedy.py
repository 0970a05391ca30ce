"""Dedicated assignments in one pass. Each returns the master that every worker serves."""

import numpy as np


def uniform_assignment(values: np.ndarray) -> np.ndarray:
    """Deal the workers out in turn. If they are too few, masters that cannot compute come first."""
    masters, workers = len(values), values.shape[1] - 1
    if workers < masters:
        return np.argsort(values[:, 0] > 0, kind="stable")[:workers]
    return np.arange(workers) % masters


def simple_greedy(values: np.ndarray) -> np.ndarray:
    """Algorithm 2: the master that is worst off takes the free worker worth most to it.

    `values` is the paper's v, shape (masters, 1 + workers), with the masters' own in column 0.
    """
    totals = values[:, 0].copy()
    free = values[:, 1:].copy()
    owners = np.zeros(free.shape[1], dtype=int)
    for _ in owners:
        master = totals.argmin()
        worker = free[master].argmax()
        owners[worker] = master
        totals[master] += free[master, worker]
        free[:, worker] = -np.inf
    return owners
