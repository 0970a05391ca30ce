"""Algorithm 4: even out a dedicated assignment by sharing workers."""

import numpy as np

from rayshard.planning.progress import stage

BALANCED = 1e-3
# Shares on a binary grid add up without rounding, so no worker is ever promised above 1.
SHARE_STEP = 2.0**-48


def balance_shares(values: np.ndarray, start: np.ndarray, max_masters: int | None) -> np.ndarray:
    """Each master's share of each node, from the shares `start`. All are (masters, 1 + workers).

    Computing power and bandwidth move together, so a node's value is in proportion to its share.
    """
    shares = start.copy()
    totals = (values * shares).sum(axis=1)
    served = np.count_nonzero(shares, axis=0)
    with stage("sharing workers"):
        while move := _help_worst_master(
            values, shares, totals, served < (max_masters or len(values))
        ):
            masters, column = move
            totals[masters] = (values[masters] * shares[masters]).sum(axis=1)
            served[column] = np.count_nonzero(shares[:, column])
    return shares


def _help_worst_master(
    values: np.ndarray, shares: np.ndarray, totals: np.ndarray, has_room: np.ndarray
) -> tuple[list[int], int] | None:
    """Make one move, from the best-off master that has a worker to give.

    Returns the two masters and the worker's column, or None if no move is left.
    """
    taker = int(totals.argmin())
    for giver in np.argsort(-totals, kind="stable"):
        gap = totals[giver] - totals[taker]
        if gap <= BALANCED * totals[giver]:
            break
        levelling = np.floor(gap / (values[giver, 1:] + values[taker, 1:]) / SHARE_STEP)
        held = shares[giver, 1:]
        # However fast the taker would be, it needs some share.
        moved = np.minimum(np.maximum(levelling, held > SHARE_STEP) * SHARE_STEP, held)
        movable = (moved > 0) & (shares[taker, 1:] == 0) & (has_room[1:] | (moved == held))
        if movable.any():
            worker = np.where(movable, values[taker, 1:] * held, -1).argmax()
            shares[giver, 1 + worker] -= moved[worker]
            shares[taker, 1 + worker] = moved[worker]
            return [giver, taker], 1 + int(worker)
    return None
