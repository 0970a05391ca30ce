"""`direct`: shares and whole-shard loads that minimise the true delay (the paper's P1)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rayshard.model.delays import DelayLaw
from rayshard.model.loads.numbering import number_blocks
from rayshard.model.plan import MasterPlan
from rayshard.model.scenario import Scenario
from rayshard.planning.blocks import apportion
from rayshard.planning.budget import Budget, redundancy_cap
from rayshard.planning.options import Allocation, PlanOptions
from rayshard.planning.pace import finish_time, row_times, rows_by_speed
from rayshard.planning.searches.balance import MasterNodes, NodeSpeeds, polish, refill
from rayshard.planning.searches.baselines import plain_plan
from rayshard.planning.searches.shards import LUCK_LEVELS, PACE_POINTS, CodedLoads, Goal
from rayshard.planning.trials import Trials

MOST_SPREAD_PAIRS = 40
# The convolution holds nodes × units × times numbers. Larger teams keep their first loads, which
# tend to the optimum as a team grows.
LARGEST_SEARCHED_TEAM = 150
# With up to this many nodes, it matters just which sets of shards are enough to decode.
SMALL_TEAM = 10
SPARE_FRACTIONS = (0, 0.03, 0.07, 0.12, 0.2, 0.3, 0.45, 0.7, 1, 2, 4)
DEDICATED = 8
STARTS = 4
FINALISTS = 3
UNAWAITED_PARTS = (0, 0.05, 0.1, 1 / 6, 0.25, 1 / 3, 0.4, 0.5, 2 / 3)


def direct(scenario: Scenario, options: PlanOptions) -> Allocation:
    """Search from the shares that are best in expectation, from even ones and from whole ones."""
    levels = (np.arange(64) + 0.5) / 64
    # A load that arrives with chance q is handed out 1/q times over.
    usable = levels >= min(1 / redundancy_cap(options), 0.9)

    def expected_speed(law: DelayLaw) -> float:
        return float((levels / row_times(law, options.mode, len(levels)))[usable].max())

    pool = NodeSpeeds(scenario, options, expected_speed)
    first_shares = [pool.balanced(), *pool.spread(MOST_SPREAD_PAIRS), *pool.dedicated(DEDICATED)]
    return Allocation(whole_shards(pool, Trials(scenario, options), first_shares))


def whole_shards(
    pool: NodeSpeeds, trials: Trials, first_shares: Sequence[np.ndarray]
) -> tuple[MasterPlan, ...]:
    """The best plan found, one chunk to a node, from any of `first_shares`."""
    searches = [_Search(pool, trials, shares) for shares in first_shares]
    tried = [(search, candidate) for search in searches for candidate in search.candidates()]
    finalists = sorted(tried, key=lambda pair: pair[1].score)[:FINALISTS]
    found = [(search, search.converge(candidate)) for search, candidate in finalists]
    if pool.scenario.keeps_time:
        # The search takes nodes to be independent and cores to be free. Sampled rounds know better.
        plans = [search.plans(candidate) for search, candidate in found + tried]
        return trials.best([*plans, *searches[0].equal_shards()])
    search, best = min(found, key=lambda pair: pair[1].score)
    return search.plans(best)


@dataclass(frozen=True)
class _Candidate:
    """A choice of shares and of each master's loads, with its score."""

    shares: np.ndarray
    shards: tuple[CodedLoads, ...]
    score: float


class _Search:
    """A search that improves the loads and the shares of fixed teams in turn."""

    def __init__(self, pool: NodeSpeeds, trials: Trials, shares: np.ndarray) -> None:
        self.pool, self.options, self.first_shares = pool, pool.options, shares
        self.teams = pool.teams(shares)
        self.paces = [
            [row_times(law, self.options.mode, PACE_POINTS) for law in team.laws]
            for team in self.teams
        ]
        typical = max(
            finish_time(self._speeds(team, shares, 0.5), team.fixed, team.rows)
            for team in self.teams
        )
        self.goal = Goal(self.options.objective, 1.2 * float(typical))
        self.working = [
            [self._working(trials, *node) for node in zip(team.names, team.fixed, strict=True)]
            for team in self.teams
        ]

    def _working(self, trials: Trials, node: str, fixed: float) -> np.ndarray:
        """The time that a node has had for its rows by each time of the goal."""
        times, moments = self.goal.times, trials.moments
        if moments and (timeline := moments.timelines.get(node)):
            starts = moments.starts[:, np.newaxis]
            had = timeline.work_by(starts + times) - timeline.work_by(starts)
            times = np.quantile(had, LUCK_LEVELS, axis=0)
        return np.maximum(times - fixed, 0)

    def equal_shards(self) -> Iterator[tuple[MasterPlan, ...]]:
        """Plans that need not wait for some part of each team, as when that part stalls at once."""
        cap, block = redundancy_cap(self.options), self.options.block_rows or 1
        for part in UNAWAITED_PARTS:
            coded, plain = [], []
            for team, working in zip(self.teams, self.working, strict=True):
                nodes, paces = len(team.names), self.paces[team.master_index]
                awaited = max(1, round(nodes * (1 - part)))
                budget = Budget.of(team.rows, -(-team.rows // (awaited * block)) * block, cap)
                stalls = [self.pool.scenario.stalls.get(name) for name in team.names]
                rank = np.argsort(np.argsort([s.lost if s else 0 for s in stalls], kind="stable"))
                # Either the least steady nodes hold parity, or they rest.
                coded.append(
                    CodedLoads(paces, working, budget, (rank < budget.allowed).astype(int))
                )
                plain.append(CodedLoads(paces, working, budget, (rank < budget.needed).astype(int)))
            for shards in coded, plain:
                if all(
                    s.budget.block_rows <= t.rows for s, t in zip(shards, self.teams, strict=True)
                ):
                    yield self.plans(_Candidate(self.first_shares, tuple(shards), 0.0))

    def candidates(self) -> list[_Candidate]:
        """The most promising first loads, each improved once."""
        ranked = [self._ranked_starts(team, self.first_shares) for team in self.teams]
        small = min(len(team.names) for team in self.teams) <= SMALL_TEAM
        starts = [
            self._candidate(self.first_shares, [r[min(i, len(r) - 1)] for r in ranked])
            for i in range(min(STARTS, max(map(len, ranked))) if small else 1)
        ]
        return [self._improve(start, 8) for start in starts]

    def plans(self, candidate: _Candidate) -> tuple[MasterPlan, ...]:
        shares = candidate.shares.copy()
        for team, shards in zip(self.teams, candidate.shards, strict=True):
            shares[team.master_index, team.columns[shards.loads == 0]] = 0
        teams = self.pool.teams(refill(shares))
        return tuple(self._plan(*pair) for pair in zip(teams, candidate.shards, strict=True))

    def _plan(self, team: MasterNodes, shards: CodedLoads) -> MasterPlan:
        scenario, options = self.pool.scenario, self.options
        loads, unit_rows = shards.loads[shards.loads > 0], shards.budget.block_rows
        if loads.sum() == shards.budget.needed:
            return plain_plan(scenario, team, loads, options)
        block_rows = min(options.block_rows or unit_rows, unit_rows)
        blocks = team.block_loads(loads * (unit_rows // block_rows))
        return number_blocks(scenario, team.master_index, blocks, block_rows, options.mode)

    def converge(self, candidate: _Candidate) -> _Candidate:
        for _ in range(4):
            before, candidate = candidate, self._improve(candidate, 12)
            if candidate.score > before.score * 0.9995:
                break
        return candidate

    def _improve(self, candidate: _Candidate, share_steps: int) -> _Candidate:
        if any(len(team.names) > LARGEST_SEARCHED_TEAM for team in self.teams):
            return candidate
        shards = list(candidate.shards)
        shares = polish(candidate.shares, lambda s: self._cost(s, shards), share_steps)
        done = self._done(shares, shards)
        for m, team in enumerate(self.teams):
            own, others = shares[m, team.columns], _others(done, m)
            shards[m] = shards[m].nudged(own, others, self.goal)
            if shards[m].loads.sum() in (shards[m].budget.needed, shards[m].budget.allowed):
                shards[m] = shards[m].traded(own, others, self.goal)
            done[m] = shards[m].done(own)
        return _Candidate(shares, tuple(shards), self._score(done))

    def _cost(self, shares: np.ndarray, shards: Sequence[CodedLoads]) -> tuple[float, np.ndarray]:
        done, slopes = self._done(shares, shards), np.zeros_like(shares)
        for m, team in enumerate(self.teams):
            own = shares[m, team.columns]
            slopes[m, team.columns] = shards[m].slopes(own, _others(done, m), self.goal)
        return self._score(done), slopes

    def _candidate(self, shares: np.ndarray, shards: Sequence[CodedLoads]) -> _Candidate:
        return _Candidate(shares, tuple(shards), self._score(self._done(shares, shards)))

    def _done(self, shares: np.ndarray, shards: Sequence[CodedLoads]) -> np.ndarray:
        return np.array([shards[m].done(shares[m, t.columns]) for m, t in enumerate(self.teams)])

    def _score(self, done: np.ndarray) -> float:
        return float(self.goal(done.prod(axis=0, keepdims=True))[0])

    def _ranked_starts(self, team: MasterNodes, shares: np.ndarray) -> list[CodedLoads]:
        """For each size of unit, the best loads in proportion to speed. The best come first."""
        working = self.working[team.master_index]
        own = shares[team.master_index, team.columns]
        best = []
        for budget in self._budgets(team):
            starts = [
                CodedLoads(self.paces[team.master_index], working, budget, np.array(loads))
                for loads in dict.fromkeys(self._loads(team, shares, budget))
            ]
            scores = self.goal(np.array([start.done(own) for start in starts]) ** len(self.teams))
            best.append((scores.min(), starts[scores.argmin()]))
        return [start for _, start in sorted(best, key=lambda pair: pair[0])]

    def _budgets(self, team: MasterNodes) -> list[Budget]:
        nodes = len(team.names)
        counts = [min(max(100, 30 * nodes), max(500, 2 * nodes))]
        if nodes <= LARGEST_SEARCHED_TEAM:
            counts += range(max(1, nodes // 2), nodes + 1, -(-nodes // 16))
        if nodes <= SMALL_TEAM:
            counts += [*range(1, 2 * nodes + 1), 3 * nodes, 5 * nodes]
        block = min(self.options.block_rows or 1, team.rows)
        unit_rows = sorted({-(-team.rows // (count * block)) * block for count in counts})
        return [Budget.of(team.rows, rows, redundancy_cap(self.options)) for rows in unit_rows]

    def _loads(
        self, team: MasterNodes, shares: np.ndarray, budget: Budget
    ) -> Iterator[tuple[int, ...]]:
        totals = {min(round(budget.needed * (1 + f)), budget.allowed) for f in SPARE_FRACTIONS}
        surest = 1 - 0.5 / (1 + np.count_nonzero(shares))
        for total in sorted(totals):
            # By the speed that is reached often enough for this total, and by the usual speed.
            for level in min(budget.needed / total, surest), 0.5:
                rows = rows_by_speed(self._speeds(team, shares, level), team.fixed, team.rows)
                yield tuple(np.minimum(apportion(rows, total), budget.needed))

    def _speeds(self, team: MasterNodes, shares: np.ndarray, level: float) -> np.ndarray:
        """The speed that each node reaches with chance `level`."""
        paces = [pace[int(level * PACE_POINTS)] for pace in self.paces[team.master_index]]
        return shares[team.master_index, team.columns] / paces


def _others(done: np.ndarray, master_index: int) -> np.ndarray:
    return np.delete(done, master_index, axis=0).prod(axis=0)
