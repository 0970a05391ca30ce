"""Algorithm 1: iterated greedy search for a dedicated assignment."""

import numpy as np

MAX_ITERATIONS = 500
PATIENCE = 100
EXPLORED_FRACTION = 0.2


def iterated_greedy(values: np.ndarray, seed: int) -> np.ndarray:
    """The master that each worker serves, in the fairest assignment seen.

    `values` is the paper's v, shape (masters, 1 + workers), with the masters' own in column 0.
    """
    own, worth = values[:, 0], values[:, 1:]
    workers = worth.shape[1]
    rng = np.random.default_rng(seed)
    favourite = worth.argmax(axis=0)
    owners = favourite.copy()
    best, best_totals, best_iteration = favourite, [-np.inf], 0
    for iteration in range(MAX_ITERATIONS):
        totals = own + np.bincount(owners, worth[owners, np.arange(workers)], len(own))
        _insert(worth, owners, totals)
        _interchange(worth, owners, totals)
        # Sorted totals compare by the worst master first, and break ties by the next.
        if sorted(totals) > best_totals:
            best, best_totals, best_iteration = owners.copy(), sorted(totals), iteration
        elif iteration - best_iteration >= PATIENCE:
            break
        removed = rng.random(workers) < max(EXPLORED_FRACTION, 2 / max(workers, 4))
        owners[removed] = favourite[removed]
    return best


def _insert(worth: np.ndarray, owners: np.ndarray, totals: np.ndarray) -> None:
    """Move each worker to the worst-off master, if its own master stays better off than that."""
    for worker, giver in enumerate(owners):
        taker = totals.argmin()
        # Testing the giver, not the new minimum, also makes progress when masters tie for last.
        left = totals[giver] - worth[giver, worker]
        if left > totals[taker] + 1e-12 * totals[giver]:
            totals[giver] = left
            totals[taker] += worth[taker, worker]
            owners[worker] = taker


def _interchange(worth: np.ndarray, owners: np.ndarray, totals: np.ndarray) -> None:
    """Swap two workers if that adds value and leaves both masters above the minimum."""
    held = worth[owners, np.arange(len(owners))]
    for worker, master in enumerate(owners):
        gain_here = worth[master] - held[worker]
        gain_there = worth[owners, worker] - held
        new_least = np.minimum(totals[master] + gain_here, totals[owners] + gain_there)
        gain = np.where(new_least > totals.min(), gain_here + gain_there, 0.0)
        other = gain.argmax()
        if gain[other] > 0:
            totals[master] += gain_here[other]
            totals[owners[other]] += gain_there[other]
            pair = np.array([worker, other])
            owners[pair] = owners[other], master
            held[pair] = worth[owners[pair], pair]
