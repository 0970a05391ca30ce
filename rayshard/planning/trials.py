"""Judging candidate plans on the same sampled rounds."""

from collections.abc import Iterable, Sequence

import numpy as np

from rayshard.model.clock.moments import Moments, random_starts
from rayshard.model.clock.round import SimulatedRound
from rayshard.model.plan import MasterPlan, Plan
from rayshard.model.scenario import Scenario
from rayshard.planning.options import Objective, PlanOptions

QUANTILES: dict[Objective, float] = {"p95": 0.95, "p99": 0.99}
TRIALS: dict[Objective, int] = {"mean": 1200, "p95": 3000, "p99": 6000}
# A quantile alone would give the mean away for nothing.
MEAN_WEIGHT = 0.05
# Beyond this many nodes, delays vary less and each trial costs more, so there are fewer.
FULL_TRIALS_NODES = 200


class Trials:
    """Seeded draws for every master and node, made when first needed.

    Under stalls each round starts at a random moment, as a program's next product may.
    """

    def __init__(self, scenario: Scenario, options: PlanOptions) -> None:
        self.scenario, self.options = scenario, options
        nodes = len(scenario.masters) + len(scenario.workers)
        self.count = int(TRIALS[options.objective] * np.clip(FULL_TRIALS_NODES / nodes, 0.25, 1))
        self._numbers = {worker.name: n + 1 for n, worker in enumerate(scenario.workers)}
        self._draws: dict[tuple[int, str], tuple[np.ndarray, np.ndarray]] = {}
        self._message_s = options.given_message_s(scenario)
        self.moments = None
        if scenario.keeps_time:
            rng, timelines = np.random.default_rng(options.seed), scenario.timelines(options.seed)
            starts = random_starts(timelines, rng, self.count)
            self.moments = Moments(timelines, starts, rng.random(self.count))

    def draws(self, master_index: int, nodes: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        """Link and compute times per row at full shares, each of shape (trials, nodes)."""
        link, compute = zip(*(self._draw(master_index, node) for node in nodes), strict=True)
        return np.array(link).T, np.array(compute).T

    def round(self, master_index: int, master: MasterPlan) -> SimulatedRound:
        masters, message_s = (master,) * (master_index + 1), self._message_s
        plan = Plan(self.scenario, "", masters, self.options.mode, given_message_s=message_s)
        draws = self.draws(master_index, (node.node for node in master.nodes))
        return SimulatedRound(plan, master_index, *draws, self.moments)

    def delays(self, master_index: int, master: MasterPlan) -> np.ndarray:
        simulated = self.round(master_index, master)
        return simulated.delays(simulated.play())

    def stretch(self, nodes: Iterable[str], work_s: float) -> np.ndarray | float:
        """How many times longer stalls make `work_s` of work take, shape (trials, nodes)."""
        if not self.moments or not self.moments.timelines:
            return 1.0
        work = np.full((self.count, 1), work_s)
        return np.hstack([self.moments.time_for(node, work) for node in nodes]) / work_s

    def score(self, delays: Sequence[np.ndarray]) -> float:
        """The objective of a round, from each master's sampled delays.

        Masters are independent, so their distributions are multiplied. That is far less noisy
        than the maximum of each trial.
        """
        times = np.sort(np.concatenate(delays))
        done = np.prod([np.searchsorted(np.sort(d), times, "right") / len(d) for d in delays], 0)
        return self._statistic(times, done)

    def score_alone(self, delays: np.ndarray) -> float:
        """The objective of a round in which every master fares like this one."""
        done = np.arange(1, len(delays) + 1) / len(delays)
        return self._statistic(np.sort(delays), done ** len(self.scenario.masters))

    def best(self, candidates: Iterable[tuple[MasterPlan, ...]]) -> tuple[MasterPlan, ...]:
        return min(candidates, key=lambda c: self.score([self.delays(*m) for m in enumerate(c)]))

    def _statistic(self, times: np.ndarray, done: np.ndarray) -> float:
        mean = float(times @ np.diff(done, prepend=0))
        if self.options.objective == "mean":
            return mean
        quantile = times[np.searchsorted(done, QUANTILES[self.options.objective])]
        return float(quantile) + MEAN_WEIGHT * mean

    def _draw(self, master_index: int, node: str) -> tuple[np.ndarray, np.ndarray]:
        key = master_index, node
        if key not in self._draws:
            seed = [self.options.seed, master_index, self._numbers.get(node, 0)]
            law = self.scenario.law(master_index, node)
            self._draws[key] = law.draw(np.random.default_rng(seed), self.count)
        return self._draws[key]
