"""Plans that need no delay law: any `tolerate` failure domains may stay silent."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from statistics import median_low

import numpy as np

from rayshard.errors import InputError
from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.model.rounds import MasterRecord
from rayshard.model.speeds import Expectation, SpeedFilter, sightings
from rayshard.model.timing import time_to_collect

# Encoding, decoding and checking all grow with the number of blocks, so take the coarsest code
# that is within this factor of the finest one's time.
ROUNDING_ALLOWANCE = 1.05
MOST_BLOCKS_PER_WORKER = 32

# A worker's own clock may show this much that is not work.
NODE_OVERHEAD_S = 2e-4
# Studying a product takes time, so most are skipped, unless they run late or a move is in sight.
STUDY_ONE_IN = 12
LATE_FACTOR, LATE_ROUNDS = 1.5, 3
STUDIES_BETWEEN_LOOKS = 3
# A gain must be this part of a product's delay, and last this many looks. The number of looks
# doubles with every move in the last CALM_ROUNDS rounds.
LEAST_GAIN = 0.15
LOOKS_BEFORE_MOVE = 3
CALM_ROUNDS = 2000
# How much a plan is judged by the rounds in which it must wait for its slowest worker.
FAILURE_WEIGHT = 0.2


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


class OperatorAdapter:
    """Learns the workers' speeds from the products of a `tolerant_plan`, and moves load to match.

    Each worker is compared with the others in the same product, so a wider batch or a busy
    machine that slows them all alike changes nothing.
    """

    def __init__(
        self,
        name: str,
        rows: int,
        workers: Sequence[str],
        tolerate: int,
        hosts: Sequence[str] | None = None,
    ) -> None:
        self._plan_for = partial(tolerant_plan, name, rows, workers, tolerate, hosts=hosts)
        self.plan = self._plan_for()
        self._numbers = {worker: number for number, worker in enumerate(workers)}
        self._filter = SpeedFilter(len(workers))
        self._like_the_others = Expectation(np.ones(1))
        self._weighed, self._candidate = np.ones(len(workers)), self.plan
        self._recent: deque[tuple[float, float]] = deque(maxlen=15)
        self._looks: deque[np.ndarray] = deque(maxlen=2)
        self._moves: deque[int] = deque(maxlen=8)
        self._row_s = self._delay_s = 0.0
        self._rounds = self._late_rounds = self._new_studies = self._gainful_looks = 0

    def observe(self, record: MasterRecord) -> None:
        """Take in one product."""
        self._rounds += 1
        late = record.delay_s > LATE_FACTOR * self._delay_s
        self._late_rounds = self._late_rounds + 1 if late else 0
        if (
            self._late_rounds >= LATE_ROUNDS
            or self._gainful_looks
            or not self._rounds % STUDY_ONE_IN
        ):
            self._study(record)

    def revise(self, move_cost_s: float) -> MasterPlan | None:
        """A plan that is worth `move_cost_s` seconds, or None. It becomes the current one.

        The operator is taken to run for as many products again as it has since its last move.
        """
        if self._new_studies < STUDIES_BETWEEN_LOOKS:
            return None
        self._new_studies = 0
        gain_s = self._gain_s()
        self._gainful_looks = self._gainful_looks + 1 if gain_s else 0
        recent_moves = sum(self._rounds - move < CALM_ROUNDS for move in self._moves)
        horizon = self._rounds - (self._moves[-1] if self._moves else 0)
        if (
            self._gainful_looks < LOOKS_BEFORE_MOVE << recent_moves
            or gain_s * horizon <= move_cost_s
        ):
            return None
        self._moves.append(self._rounds)
        self.plan, self._gainful_looks = self._candidate, 0
        return self.plan

    def _study(self, record: MasterRecord) -> None:
        seen = [s for s in sightings(record, "resident") if s.record.node in self._numbers]
        paces = [s.least_s / s.rows for s in seen if s.record.chunks and s.least_s > 0]
        if not paces:
            return
        usual = median_low(paces)
        intervals = [
            ((s.least_s - NODE_OVERHEAD_S) / (usual * s.rows), s.most_s / (usual * s.rows))
            for s in seen
        ]
        numbers = [self._numbers[s.record.node] for s in seen]
        self._filter.update(numbers, self._like_the_others.likelihood(intervals))
        self._recent.append((usual, record.delay_s))
        self._row_s, self._delay_s = map(median_low, zip(*self._recent, strict=True))
        self._new_studies += 1

    def _gain_s(self) -> float:
        """What the best plan would save in a product, or 0 if that is too little to trust."""
        # One worker's passing bad spell must not be built into a move made for another's sake.
        self._looks.append(self._filter.slowdowns(0.5)[0])
        slowdowns = np.min(self._looks, axis=0)
        # Every worker must earn a block, or its recovery would go unseen.
        capped = np.minimum(slowdowns, slowdowns.min() * MOST_BLOCKS_PER_WORKER / 2)
        if np.abs(np.log(capped / self._weighed)).max() > 0.2:
            self._weighed = capped
            self._candidate = self._plan_for(speeds=(1 / capped).tolist())
        if self._candidate is self.plan:
            return 0.0
        rows_saved = self._time(self.plan, slowdowns) - self._time(self._candidate, slowdowns)
        gain_s = rows_saved * self._row_s
        return gain_s if gain_s > LEAST_GAIN * self._delay_s else 0.0

    def _time(self, plan: MasterPlan, slowdowns: np.ndarray) -> float:
        """The time of a product, counted in rows of the usual worker."""
        blocks = np.array([len(node.blocks) for node in plan.nodes])
        times = blocks * slowdowns[[self._numbers[node.node] for node in plan.nodes]]
        enough = time_to_collect(times[np.newaxis], blocks, plan.plain_blocks)[0]
        return float(enough + FAILURE_WEIGHT * (times.max() - enough)) * plan.block_rows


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
    for most in range(1, max(MOST_BLOCKS_PER_WORKER, int(np.bincount(domains).max())) + 1):
        loads = np.rint(ideal * most).astype(int)
        needed = int(np.sort(np.bincount(domains, loads))[:survivors].sum())
        if needed and loads[deserving].all():
            codes.append(((loads / speed).max() / needed, loads, needed))
    good_enough = ROUNDING_ALLOWANCE * min(time for time, _, _ in codes)
    return next((loads, needed) for time, loads, needed in codes if time <= good_enough)
