"""The paper's brute-force benchmark: the best shares for P7, found without the grid search.

At a fixed ratio of bandwidth to computing power, a worker's value is linear in its share. So P7
is a linear program with one column per master, worker and ratio. Its dual prices name the best
ratio for each pair, and columns are added until none would help.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rayshard.errors import InputError
from rayshard.planning.paper.parameters import Parameters, Shares

MAX_PAIRS = 5000
MAX_ROUNDS = 50
MAX_RATIO = 1e3
TOLERANCE = 1e-6
# Beyond this, the share that a master needs would be lost in the solver's tolerance.
MAX_VALUE = 1e4


def best_shares(parameters: Parameters, max_masters: int | None) -> Shares:
    """The shares that maximise the least master's sum of 1 / 4Lθ."""
    masters, workers = parameters.shift[:, 1:].shape
    if masters * workers > MAX_PAIRS:
        raise InputError(
            f"brute-force takes at most {MAX_PAIRS:,} pairs of master and worker, and this "
            f"scenario has {masters * workers:,}. Use fractional+sca."
        )
    shares = Shares(parameters.usable.astype(float), parameters.usable.astype(float))
    for share, used in zip((shares.compute, shares.bandwidth), _solve(parameters), strict=True):
        share[:, 1:] = used / np.maximum(used.sum(axis=0) * (1 + 1e-12), 1)
    most = np.count_nonzero(shares.compute[:, 1:], axis=0).max(initial=0)
    if max_masters and most > max_masters:
        raise InputError(
            f"brute-force shares a worker among {most} masters and cannot keep to a limit of "
            f"{max_masters}. Drop the limit, or use fractional+sca."
        )
    return shares


def _solve(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The workers' compute and bandwidth shares, each (masters, workers)."""
    masters, workers = parameters.shift[:, 1:].shape
    values = parameters.values(1 / parameters.mean_time)
    unit = values.sum(axis=1).min() or 1.0
    own = np.minimum(values[:, 0] / unit, MAX_VALUE)
    # Times per row, in units that bring the values near 1.
    scale = (np.minimum(values / unit, MAX_VALUE) * parameters.mean_time)[:, 1:]
    compute = ((parameters.shift + 1 / parameters.rate)[:, 1:] / scale).ravel()
    link = (1 / parameters.link_rate[:, 1:] / scale).ravel()
    master_of, worker_of = np.indices((masters, workers)).reshape(2, -1)

    pairs, ratios = np.arange(masters * workers), np.ones(masters * workers)
    for _ in range(MAX_ROUNDS):
        value = 1 / (compute[pairs] + link[pairs] / ratios)
        used, prices = _solve_columns(
            own, workers, master_of[pairs], worker_of[pairs], value, ratios
        )
        solved = pairs, ratios
        master_price = prices[master_of]
        compute_price, link_price = prices[masters:].reshape(2, workers)[:, worker_of]
        ratio = np.sqrt(compute_price * link / (link_price * compute))
        ratio = np.clip(ratio, 1 / MAX_RATIO, MAX_RATIO)
        profit = master_price / (compute + link / ratio) - compute_price - link_price * ratio
        better = np.flatnonzero(profit > TOLERANCE / max(workers, 1))
        if not len(better):
            break
        pairs, ratios = np.append(pairs, better), np.append(ratios, ratio[better])

    pairs, ratios = solved
    used = np.where(used > 1e-9, used, 0.0)
    return (
        np.bincount(pairs, used).reshape(masters, workers),
        np.bincount(pairs, used * ratios).reshape(masters, workers),
    )


def _solve_columns(
    own: np.ndarray,
    workers: int,
    master: np.ndarray,
    worker: np.ndarray,
    value: np.ndarray,
    ratio: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's compute share, and the prices of the masters, computing power and links."""
    masters, columns = len(own), len(value)
    rows = np.concatenate([master, masters + worker, masters + workers + worker, range(masters)])
    at = np.concatenate([np.tile(np.arange(columns), 3), np.full(masters, columns)])
    entries = np.concatenate([-value, np.ones(columns), ratio, np.ones(masters)])
    result = linprog(
        np.append(np.zeros(columns), -1.0),
        A_ub=sparse.csr_array((entries, (rows, at)), shape=(masters + 2 * workers, columns + 1)),
        b_ub=np.append(own, np.ones(2 * workers)),
    )
    if not result.success:
        raise InputError(f"brute-force found no shares ({result.message}). Use fractional+sca.")
    return result.x[:-1], np.maximum(-result.ineqlin.marginals, 1e-15)
