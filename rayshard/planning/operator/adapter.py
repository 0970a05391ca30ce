"""Moving an operator's load toward the workers that prove faster."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from statistics import median_low

import numpy as np

from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import MasterRecord
from rayshard.model.speeds import Expectation, SpeedFilter, observations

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


class OperatorAdapter:
    """A learner of the workers' speeds. It calls `respread` (plan, speeds) for a plan to match.

    Each worker is compared with the others in the same product, so a wider batch or a busy
    machine that slows them all alike changes nothing. The first `plan` was made for `speeds`.
    """

    def __init__(
        self,
        plan: MasterPlan,
        workers: Sequence[str],
        respread: Callable[[MasterPlan, dict[str, float]], MasterPlan],
        speeds: Mapping[str, float] | None = None,
    ) -> None:
        self.plan = plan
        self._respread = respread
        self._numbers = {worker: number for number, worker in enumerate(workers)}
        self._filter = SpeedFilter(len(workers))
        self._like_the_others = Expectation(np.ones(1))
        paces = [1 / (speeds or {}).get(worker, 1) for worker in workers]
        self._weighed, self._candidate = np.array(paces) / median_low(paces), self.plan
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
        seen = [s for s in observations(record, "resident") if s.record.node in self._numbers]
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
        if np.abs(np.log(slowdowns / self._weighed)).max() > 0.2:
            self._weighed = slowdowns
            speeds = dict(zip(self._numbers, (1 / slowdowns).tolist(), strict=True))
            self._candidate = self._respread(self.plan, speeds)
        if self._candidate is self.plan:
            return 0.0
        rows_saved = self._time(self.plan, slowdowns) - self._time(self._candidate, slowdowns)
        gain_s = rows_saved * self._row_s
        return gain_s if gain_s > LEAST_GAIN * self._delay_s else 0.0

    def _time(self, plan: MasterPlan, slowdowns: np.ndarray) -> float:
        """The time of a product, counted in rows of the usual worker."""
        paces = [(len(node.blocks), slowdowns[self._numbers[node.node]]) for node in plan.nodes]
        times = np.concatenate([pace * np.arange(1, blocks + 1) for blocks, pace in paces])
        enough = np.sort(times)[plan.plain_blocks - 1]
        return float(enough + FAILURE_WEIGHT * (times.max() - enough)) * plan.block_rows
