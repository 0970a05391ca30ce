"""Algorithm 1: iterated greedy search for a dedicated assignment."""

import numpy as np

from rayshard.planning.progress import counted

MAX_ITERATIONS = 200
PATIENCE = 30
EXPLORED_FRACTION = 0.2


def iterated_greedy(values: np.ndarray, seed: int) -> np.ndarray:
    """The master that each worker serves, in the fairest assignment seen.

    `values` is the paper's v, shape (masters, 1 + workers), with the masters' own in column 0.
    """
    workers = values.shape[1] - 1
    rng = np.random.default_rng(seed)
    by_worker = values[:, 1:].T.copy()
    owners = _favourites(values[:, 1:], rng)
    best, best_totals, best_iteration = owners, [-np.inf], 0
    for iteration in counted(range(MAX_ITERATIONS), "iterations"):
        _insert(values, owners)
        _interchange(values, by_worker, owners)
        totals = sorted(_totals(values, owners))
        # Sorted totals compare by the worst master first, and break ties by the next.
        if totals > best_totals:
            best, best_totals, best_iteration = owners.copy(), totals, iteration
        elif iteration - best_iteration >= PATIENCE:
            break
        removed = rng.random(workers) < max(EXPLORED_FRACTION, 2 / max(workers, 4))
        owners[removed] = _favourites(values[:, 1:], rng)[removed]
    return best


def _favourites(worth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The master to which each worker is worth most. Ties, the rule on real machines, are drawn."""
    return np.where(worth == worth.max(axis=0), rng.random(worth.shape), -1).argmax(axis=0)


def _totals(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The paper's V."""
    held = values[owners, 1 + np.arange(len(owners))]
    return values[:, 0] + np.bincount(owners, held, len(values))


def _insert(values: np.ndarray, owners: np.ndarray) -> None:
    """Move each worker to the worst-off master, if its own master stays better off than that."""
    totals = _totals(values, owners)
    for worker, giver in enumerate(owners):
        taker = totals.argmin()
        # Most moves fail by far more than rounding, and need no sums.
        if totals[giver] * (1 + 1e-9) - values[giver, 1 + worker] < totals[taker]:
            continue
        owners[worker] = taker
        # Summed afresh: subtracting a far faster worker would leave no digit of the rest.
        moved = _totals(values, owners)
        # Testing the giver, not the new minimum, also makes progress when masters tie for last.
        if moved[giver] > totals[taker] * (1 + 1e-12):
            totals = moved
        else:
            owners[worker] = giver


def _interchange(values: np.ndarray, by_worker: np.ndarray, owners: np.ndarray) -> None:
    """Swap two workers if that adds value and leaves both masters above the minimum.

    `by_worker` is the workers' values again, a row to a worker, which is far quicker to read.
    """
    worth, totals = values[:, 1:], _totals(values, owners)
    held = worth[owners, np.arange(len(owners))]
    for worker, master in enumerate(owners):
        gain_here = worth[master] - held[worker]
        gain_there = by_worker[worker][owners] - held
        new_least = np.minimum(totals[master] + gain_here, totals[owners] + gain_there)
        gain = np.where(new_least > totals.min(), gain_here + gain_there, 0.0)
        other = gain.argmax()
        if gain[other] > 0:
            pair = np.array([worker, other])
            owners[pair] = owners[other], master
            held[pair] = worth[owners[pair], pair]
            totals = _totals(values, owners)
