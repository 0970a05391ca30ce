"""`stream`: results return chunk by chunk, and the master decodes from the first that suffice.

With small chunks, a master's rows flow in at the sum of its nodes' speeds. That fluid picture
gives the shares, the loads and the shape of the chunks. Sampled rounds, timed by the true rule and
charged for messages and decoding, then settle the redundancy, the chunk size and the block size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from operator import attrgetter

import numpy as np

from rayshard.model.clock.costs import solve_s
from rayshard.model.clock.round import pace
from rayshard.model.delays import DelayLaw
from rayshard.model.loads.numbering import number_blocks
from rayshard.model.plan import MasterPlan
from rayshard.model.scenario import Scenario
from rayshard.planning import costs
from rayshard.planning.blocks import apportion
from rayshard.planning.budget import Budget, fit_blocks, redundancy_cap
from rayshard.planning.options import Allocation, PlanOptions
from rayshard.planning.pace import finish_time, row_times, rows_by_speed
from rayshard.planning.progress import counted
from rayshard.planning.searches.balance import MasterNodes, NodeSpeeds, polish
from rayshard.planning.searches.direct import whole_shards
from rayshard.planning.trials import QUANTILES, Trials

MOST_SPREAD_PAIRS = 256
REDUNDANCIES = (1, 1.03, 1.06, 1.1, 1.15, 1.22, 1.3, 1.4, 1.55, 1.75, 2, 2.5, 3, 4, 6, 10)
CHUNK_SCALES = (0.5, 0.7, 1, 1.4, 2, 3, 5)
BLOCK_COUNTS = (10, 25, 50, 100, 160, 250, 400, 500, 1000, 2000, 4000, 8000, 16000, 32000)
# The slowest master is found by a norm of this power, which is smooth where a maximum is not.
SOFT_MAXIMUM = 40
SHARE_STEPS = 40
# Smaller teams are tried while a task and a result per node cost this part of the delay.
NOTABLE_OVERHEAD = 0.1
# With fewer chunks to a node than this, the fluid picture is poor and whole shards may do better.
FEW_CHUNKS = 2.5


@dataclass(frozen=True)
class _Choice:
    """A master's plan, and its sampled delays with all costs added."""

    plan: MasterPlan
    delays: np.ndarray


def stream(scenario: Scenario, options: PlanOptions) -> Allocation:
    """Shares, loads, chunks and blocks that minimise the delay with its real costs."""

    def flow(law: DelayLaw) -> float:
        # Where the shift is 0, the mean speed is unbounded, but a load is not.
        row_s = row_times(law, options.mode, 32, overlap=True)
        speeds = 1 / np.maximum(row_s, 1e-3 * law.compute.typical)
        return float(np.minimum(speeds, 3 * speeds[len(speeds) // 2]).mean())

    pool, trials = NodeSpeeds(scenario, options, flow), Trials(scenario, options)
    starts = [pool.balanced(), *pool.spread(MOST_SPREAD_PAIRS)]
    best = min((_Layout(pool, trials, shares) for shares in starts), key=attrgetter("score"))
    # On a quick job, a node can cost more in messages than it saves.
    nodes = np.count_nonzero(best.shares, axis=1).max()
    message_s = costs.message_s(scenario, options)
    while nodes > 1 and 2 * nodes * message_s > NOTABLE_OVERHEAD * best.score:
        nodes = nodes * 3 // 4
        fewer = _Layout(pool, trials, pool.fastest(best.shares, nodes))
        best = min(best, fewer, key=attrgetter("score"))

    choices = [tuner.best() for tuner in counted(best.tuners, "tuning masters")]
    if np.mean([node.chunks for choice in choices for node in choice.plan.nodes]) < FEW_CHUNKS:
        whole = [
            _charge(trials, *master)
            for master in enumerate(whole_shards(pool, trials, [best.shares]))
        ]
        choices = min(choices, whole, key=lambda plans: trials.score([c.delays for c in plans]))
    return Allocation(tuple(choice.plan for choice in choices))


class _Layout:
    """The best shares near `shares`, scored by each master's first guess at the rest."""

    def __init__(self, pool: NodeSpeeds, trials: Trials, shares: np.ndarray) -> None:
        cost = _FluidCost(pool, shares, trials)
        self.shares = pool.without_crumbs(polish(shares, cost, SHARE_STEPS))
        self.tuners = [_Tuner(team, trials) for team in pool.teams(self.shares)]
        self.score = trials.score([tuner.first().delays for tuner in self.tuners])


def _sampled_speeds(team: MasterNodes, trials: Trials) -> np.ndarray:
    """Rows a second between chunks at full shares, stalls included, shape (trials, nodes)."""
    link, compute = trials.draws(team.master_index, team.names)
    row_s = pace(link, compute, trials.options.mode)
    usual = row_s.mean(axis=0)
    stretch = trials.stretch(team.names, team.rows / (team.shares / usual).sum())
    return 1 / (np.maximum(row_s, 1e-3 * usual) * stretch)


class _FluidCost:
    """The objective with endless loads and tiny chunks, as a function of the shares."""

    def __init__(self, pool: NodeSpeeds, shares: np.ndarray, trials: Trials) -> None:
        self.teams = pool.teams(shares)
        self.speeds = [_sampled_speeds(team, trials) for team in self.teams]
        # The mean of a tail twice as likely stands in for a quantile, and is smoother.
        level = QUANTILES.get(pool.options.objective, 0.5)
        self.tail = round(2 * (1 - level) * trials.count)

    def __call__(self, shares: np.ndarray) -> tuple[float, np.ndarray]:
        flows = [s * shares[m, self.teams[m].columns] for m, s in enumerate(self.speeds)]
        times = np.array(
            [finish_time(flow, t.fixed, t.rows) for flow, t in zip(flows, self.teams, strict=True)]
        )
        slowest = times.max(axis=0)
        rounds = slowest * np.linalg.norm(times / slowest, SOFT_MAXIMUM, axis=0)
        worst = np.argsort(rounds)[-self.tail :]
        blame = (times[:, worst] / rounds[worst]) ** (SOFT_MAXIMUM - 1) / self.tail
        slopes = np.zeros_like(shares)
        for m, team in enumerate(self.teams):
            working = np.maximum(times[m, worst, np.newaxis] - team.fixed, 0)
            flow = (flows[m][worst] * (working > 0)).sum(axis=1)
            slopes[m, team.columns] = -(blame[m] / flow) @ (self.speeds[m][worst] * working)
        return float(rounds[worst].mean()), slopes


class _Tuner:
    """A search among one master's plans, by steps in redundancy, chunk size and block count."""

    def __init__(self, team: MasterNodes, trials: Trials) -> None:
        self.team, self.trials, self.options = team, trials, trials.options
        flows = _sampled_speeds(team, trials) * team.shares
        # Row i holds the rows that each node would deliver in its i-th worst round.
        self.demand = np.sort(rows_by_speed(flows, team.fixed, team.rows), axis=0)
        self.chunk_rows = self._ideal_chunk_rows(finish_time(flows, team.fixed, team.rows).mean())

        most = min(redundancy_cap(self.options), 1.1 * self.demand[-1].sum() / team.rows)
        self.redundancies = [*(r for r in REDUNDANCIES if r < most), most]
        messages = (self.demand.mean(axis=0) / self.chunk_rows).sum()
        blocks = min(max(2 * messages, 8 * len(team.names)), max(250, 2 * len(team.names)))
        self.start = (
            len(self.redundancies) - 1,
            CHUNK_SCALES.index(1),
            int(np.searchsorted(BLOCK_COUNTS[:-1], blocks)),
        )
        self.choice = cache(self._choice)

    def first(self) -> _Choice:
        return self.choice(self.start)

    def best(self) -> _Choice:
        sizes = len(self.redundancies), len(CHUNK_SCALES), len(BLOCK_COUNTS)
        steps = _descend(
            lambda s: self.trials.score_alone(self.choice(s).delays), self.start, sizes
        )
        return self.choice(steps)

    def _ideal_chunk_rows(self, delay: float) -> np.ndarray:
        """The chunk sizes at which the messages cost as much as the rows caught in unsent chunks.

        At the end, half a chunk is unsent on each node. Shipping loses as much again at the start.
        """
        lost_chunks = 1.0 if self.options.mode == "ship" else 0.5
        working_s = delay - self.team.fixed.min()
        row_s = working_s / self.team.rows
        message_s = max(
            costs.message_s(self.trials.scenario, self.options),
            lost_chunks * working_s / (len(self.team.names) * costs.FREE_CHUNKS**2),
        )
        rows = np.sqrt(message_s * self.demand.mean(axis=0) / (lost_chunks * row_s))
        return np.maximum(rows, 1)

    def _choice(self, steps: tuple[int, ...]) -> _Choice:
        team, options = self.team, self.options
        budget = fit_blocks(team.rows, BLOCK_COUNTS[steps[2]], options)
        rows = self.redundancies[steps[0]] * team.rows
        total = int(np.clip(round(rows / budget.block_rows), budget.needed, budget.allowed))
        # Every node runs out of work in the same fraction of rounds.
        loads = self.demand[np.searchsorted(self.demand[:-1].sum(axis=1), rows)]
        chunk_blocks = self.chunk_rows * CHUNK_SCALES[steps[1]] / budget.block_rows
        blocks = team.block_loads(*_equal_chunks(apportion(loads, total), chunk_blocks, budget))
        plan = number_blocks(
            self.trials.scenario, team.master_index, blocks, budget.block_rows, options.mode
        )
        return _charge(self.trials, team.master_index, plan)


def _equal_chunks(
    wanted: np.ndarray, chunk_blocks: np.ndarray, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Blocks and chunks per node, near those wanted, with equal chunks and a total in budget."""
    blocks, chunks = np.zeros_like(wanted), np.ones_like(wanted)
    *smaller, largest = np.argsort(wanted, kind="stable")
    owed = 0

    def round_to_chunks(node: int) -> None:
        target = wanted[node] + owed
        size = max(round(target / max(round(target / chunk_blocks[node]), 1)), 1)
        chunks[node] = max(round(target / size), 0)
        blocks[node] = size * chunks[node]

    for node in smaller:
        if wanted[node]:
            round_to_chunks(node)
            owed += wanted[node] - blocks[node]
    round_to_chunks(largest)
    if not budget.needed <= blocks.sum() <= budget.allowed:
        blocks[largest] = count = wanted[largest] + owed
        sizes = np.flatnonzero(count % np.arange(1, count + 1) == 0) + 1
        chunks[largest] = count // sizes[np.abs(np.log(sizes / chunk_blocks[largest])).argmin()]
    return blocks, chunks


def _charge(trials: Trials, master_index: int, plan: MasterPlan) -> _Choice:
    simulated = trials.round(master_index, plan)
    ending = simulated.play()
    delays = simulated.delays(ending)
    # Where messages take time, so does decoding. A scenario's own costs include it already.
    if not trials.scenario.costs and costs.message_s(trials.scenario, trials.options):
        delays = delays + solve_s(plan.plain_blocks, float(np.mean(ending.parity_blocks())))
    price = costs.price_factor(plan.total_rows / plan.rows, plan.plain_blocks, len(plan.nodes))
    return _Choice(plan, delays * price)


def _descend(
    cost: Callable[[tuple[int, ...]], float], start: tuple[int, ...], sizes: Sequence[int]
) -> tuple[int, ...]:
    """Walk along each ladder in turn. Rounding makes the cost bumpy, so look two steps ahead."""
    best = start
    for ladder, size in enumerate(sizes):
        for direction in -1, 1:
            step = best[ladder] + direction
            while 0 <= step < size and abs(step - best[ladder]) <= 2:
                best = min(best, (*best[:ladder], step, *best[ladder + 1 :]), key=cost)
                step += direction
    return best
