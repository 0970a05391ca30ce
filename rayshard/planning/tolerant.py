"""Plans that need no delay law: any `tolerate` failure domains may stay silent."""

from collections.abc import Sequence

import numpy as np

from rayshard.errors import InputError
from rayshard.model.plan import MasterPlan, NodePlan

# Encoding, decoding and checking all grow with the number of blocks, so take the coarsest code
# that is within this factor of the finest one's time.
ROUNDING_ALLOWANCE = 1.05
MOST_BLOCKS_PER_WORKER = 32


def tolerant_plan(
    name: str,
    rows: int,
    workers: Sequence[str],
    tolerate: int,
    *,
    hosts: Sequence[str] | None = None,
    speeds: Sequence[float] | None = None,
) -> MasterPlan:
    """One shard per worker, enough to decode with any `tolerate` failure domains silent.

    A domain is a worker or, with `hosts` (one per worker), all the workers of one host. Loads
    follow `speeds`, in any unit. A worker too slow to earn one block is left out.
    """
    domains = _failure_domains(workers, tolerate, hosts)
    speed = np.ones(len(workers)) if speeds is None else np.asarray(speeds, dtype=float)
    if speed.shape != (len(workers),) or not np.all(np.isfinite(speed) & (speed > 0)):
        raise InputError(f"speeds must be {len(workers)} positive numbers, one per worker")

    loads, needed = _coarsest_loads(speed, domains, tolerate)
    # Blocks are numbered in order of arrival, so that the plain ones come first.
    order = np.argsort(loads / speed, kind="stable")
    ends = np.cumsum(loads[order])[np.argsort(order)]
    nodes = tuple(
        NodePlan(worker, tuple(range(end - load, end)))
        for worker, load, end in zip(workers, loads, ends, strict=True)
        if load
    )
    return MasterPlan(name, rows, max(1, -(-rows // needed)), nodes)


def _failure_domains(
    workers: Sequence[str], tolerate: int, hosts: Sequence[str] | None
) -> np.ndarray:
    """Each worker's domain, numbered from 0."""
    if hosts is not None and len(hosts) != len(workers):
        raise InputError(f"hosts must name one host per worker: {len(workers)}, not {len(hosts)}")
    names, domains = np.unique(list(workers if hosts is None else hosts), return_inverse=True)
    if tolerate < 0:
        raise InputError(f"tolerate must be 0 or more, not {tolerate}")
    if tolerate >= len(names):
        kind = "workers" if hosts is None else "hosts"
        raise InputError(
            f"tolerate={tolerate} needs at least {tolerate + 1} {kind}, and the cluster has "
            f"{len(names)}: add {kind} or lower tolerate"
        )
    return domains


def _coarsest_loads(
    speed: np.ndarray, domains: np.ndarray, tolerate: int
) -> tuple[np.ndarray, int]:
    """Blocks per worker, and how many of them outlive the worst failure."""
    domain_speed = np.bincount(domains, speed)
    survivors = len(domain_speed) - tolerate
    # The worst failure takes the largest loads, so load above the best survivor's buys nothing.
    ceiling = np.sort(domain_speed)[survivors - 1]
    ideal = speed * np.minimum(1, ceiling / domain_speed)[domains]
    ideal /= ideal.max()
    # A slow worker keeps a block if it can: without one, its recovery would go unseen.
    deserving = ideal * MOST_BLOCKS_PER_WORKER >= 1

    codes = []
    for most in range(1, max(MOST_BLOCKS_PER_WORKER, np.bincount(domains).max()) + 1):
        loads = np.rint(ideal * most).astype(int)
        needed = int(np.sort(np.bincount(domains, loads))[:survivors].sum())
        if needed and loads[deserving].all():
            codes.append(((loads / speed).max() / needed, loads, needed))
    good_enough = ROUNDING_ALLOWANCE * min(time for time, _, _ in codes)
    return next((loads, needed) for time, loads, needed in codes if time <= good_enough)
