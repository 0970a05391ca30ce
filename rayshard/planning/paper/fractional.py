"""Algorithm 4: even out a dedicated assignment by sharing workers."""

import numpy as np

BALANCED = 1e-3
# Shares on a binary grid add up without rounding, so no worker is ever promised above 1.
SHARE_STEP = 2.0**-48


def balance_shares(values: np.ndarray, start: np.ndarray, max_masters: int | None) -> np.ndarray:
    """Each master's share of each node, from the shares `start`. All are (masters, 1 + workers).

    Computing power and bandwidth move together, so a node's value is in proportion to its share.
    """
    shares = start.copy()
    while _help_worst_master(values, shares, max_masters or len(values)):
        pass
    return shares


def _help_worst_master(values: np.ndarray, shares: np.ndarray, max_masters: int) -> bool:
    """Make one move, from the best-off master that has a worker to give. False if none is left."""
    totals = (values * shares).sum(axis=1)
    taker = totals.argmin()
    has_room = np.count_nonzero(shares, axis=0) < max_masters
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
            return True
    return False
