"""A queue at one server: a master that takes in results, or the cores that nodes share."""

import numpy as np


def served_in_turn(
    due: np.ndarray,
    begin: np.ndarray,
    service: np.ndarray,
    lag: float = 0.0,
    freed: np.ndarray | None = None,
) -> np.ndarray:
    """When one server ends jobs that it takes in the order of `due`, and none before it is due.

    A job can be served from `begin`, for `service`. All have shape (trials, jobs). Its end is
    seen `lag` late, or as soon as a core is free. One is, once the jobs that are left before the
    server's next rest have `freed` less than 1 in all.
    """
    order = np.argsort(due, axis=1)
    begin, service = (np.take_along_axis(values, order, axis=1) for values in (begin, service))
    total = service.cumsum(axis=1)
    ends = np.empty_like(due)
    idle = np.maximum.accumulate(begin - (total - service), axis=1)
    seen = total + idle
    if lag and freed is not None:
        gone = np.take_along_axis(freed, order, axis=1).cumsum(axis=1)
        in_use = _next_where(np.diff(idle, axis=1, append=np.inf) > 0, gone) - gone
        seen = np.minimum(seen + lag, _next_where(in_use < 1, seen))
    np.put_along_axis(ends, order, seen, axis=1)
    return np.maximum(ends, due)


def _next_where(marked: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """For each place in a row, the value of `rising` at the first `marked` place from it on."""
    return np.minimum.accumulate(np.where(marked, rising, np.inf)[:, ::-1], axis=1)[:, ::-1]
