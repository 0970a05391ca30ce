"""What engineers do about stragglers without coding. These plans hold only plain blocks."""

import math
from dataclasses import replace

import numpy as np

from rayshard.errors import InputError
from rayshard.model.delays import DelayLaw
from rayshard.model.loads.numbering import MAX_PLAIN_BLOCKS, number_blocks
from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.model.rules import Queue, Speculation
from rayshard.model.scenario import Scenario
from rayshard.planning.blocks import apportion
from rayshard.planning.budget import fit_blocks, redundancy_cap
from rayshard.planning.costs import message_s, price_factor
from rayshard.planning.options import Allocation, PlanOptions
from rayshard.planning.pace import rows_by_speed
from rayshard.planning.searches.balance import MasterNodes, NodeSpeeds, refill
from rayshard.planning.trials import Trials

MOST_SPREAD_PAIRS = 64
LEAST_BLOCKS_A_NODE = 8
# When to start copying: once a round would, with this chance, have ended without copies.
SPECULATION_LEVELS = (0.0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.8)
# On shared cores a needless copy slows the round, so later times are worth trying too.
SHARED_CORES_LEVELS = (0.4, 0.65, 0.9, 0.95, 0.99)
# A queue's chunks for each node. With less than one, the slowest nodes rest.
QUEUE_CHUNKS = (0.125, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 100)
# A node rests through each chunk's round trip, which grows on a busy machine. So where messages
# cost anything, a queue takes the fewest chunks that come this near to the least delay.
QUEUE_SLACK = 1.02


def uncoded_balanced(scenario: Scenario, options: PlanOptions) -> Allocation:
    """Workers are divided so that the masters finish together, and loads follow mean speed."""
    pool = by_mean_speed(scenario, options)
    return Allocation(tuple(_balanced_loads(pool, team) for team in pool.teams(pool.balanced())))


def replicated(scenario: Scenario, options: PlanOptions) -> Allocation:
    """Nodes of like speed pair up. Both compute the pair's shard, and the first result wins."""
    if redundancy_cap(options) < 2:
        raise InputError(
            f"replicated hands out every row twice, so max_redundancy = {options.max_redundancy} "
            "is too low. Use 2 or more, or the policy uncoded-balanced."
        )
    pool, trials = by_mean_speed(scenario, options), Trials(scenario, options)
    masters = trials.best(
        tuple(_in_pairs(pool, team, trials) for team in pool.teams(_even_teams(pool, shares)))
        for shares in (pool.balanced(), *pool.spread(MOST_SPREAD_PAIRS))
    )
    alone = [master.name for master in masters if len(master.nodes) == 1]
    return Allocation(masters, tuple(f"{name} has one node, so no second copy." for name in alone))


def speculative(scenario: Scenario, options: PlanOptions) -> Allocation:
    """Balanced loads. From a time found by simulation, idle nodes repeat the late shards."""
    pool, trials = by_mean_speed(scenario, options), Trials(scenario, options)
    return Allocation(
        trials.best(
            tuple(_with_speculation(pool, team, trials) for team in pool.teams(shares))
            for shares in (pool.balanced(), *pool.spread(MOST_SPREAD_PAIRS))
        )
    )


def work_queue(scenario: Scenario, options: PlanOptions) -> Allocation:
    """Equal chunks go to whoever is free. Simulation weighs their size against their messages."""
    pool, trials = by_mean_speed(scenario, options), Trials(scenario, options)
    return Allocation(
        trials.best(
            tuple(_queued(pool, team, trials) for team in pool.teams(shares))
            for shares in (pool.balanced(), *pool.spread(MOST_SPREAD_PAIRS))
        )
    )


def plain_plan(
    scenario: Scenario, team: MasterNodes, loads: np.ndarray, options: PlanOptions
) -> MasterPlan:
    """The uncoded plan whose shards are in proportion to `loads`."""
    budget = fit_blocks(team.rows, _plain_block_count(scenario, team), options)
    blocks = team.block_loads(apportion(loads, budget.needed))
    return number_blocks(scenario, team.master_index, blocks, budget.block_rows, options.mode)


def _plain_block_count(scenario: Scenario, team: MasterNodes) -> int:
    """Plain blocks cost nothing to encode, so they are small enough for rounding not to matter.

    If each has a stated cost, a node's blocks cost as much as its rounding by half of one.
    """
    nodes = len(team.names)
    count = max(500 * min(-(-nodes // 5), 20), min(50 * nodes, MAX_PLAIN_BLOCKS))
    if not scenario.costs or not scenario.costs.block:
        return count
    speed = sum(1 / scenario.law(team.master_index, name).compute.typical for name in team.names)
    each = math.sqrt(team.rows / speed / (2 * scenario.costs.block))
    return min(count, nodes * max(round(each), LEAST_BLOCKS_A_NODE))


def by_mean_speed(scenario: Scenario, options: PlanOptions) -> NodeSpeeds:
    def mean_speed(law: DelayLaw) -> float:
        return 1 / (law.compute.typical + (law.link.typical if options.mode == "ship" else 0))

    return NodeSpeeds(scenario, options, mean_speed)


def _balanced_loads(pool: NodeSpeeds, team: MasterNodes) -> MasterPlan:
    speed = pool.speed[team.master_index, team.columns] * team.shares
    return plain_plan(
        pool.scenario, team, rows_by_speed(speed, team.fixed, team.rows), pool.options
    )


def _row_times(team: MasterNodes, trials: Trials) -> np.ndarray:
    """Sampled times per row at the team's shares and with stalls, shape (trials, nodes)."""
    link, compute = trials.draws(team.master_index, team.names)
    times = (compute + link if trials.options.mode == "ship" else compute) / team.shares
    return times * trials.stretch(team.names, team.rows / (1 / times.mean(axis=0)).sum())


def _even_teams(pool: NodeSpeeds, shares: np.ndarray) -> np.ndarray:
    """`shares` after lone nodes have been given company, and odd ones passed between masters."""
    shares = shares.copy()
    for lone in np.flatnonzero(np.count_nonzero(shares, axis=1) == 1):
        served = np.count_nonzero(shares[:, :-1], axis=0)
        spare = np.flatnonzero((served < pool.limit) & (shares[lone, :-1] == 0))
        if len(spare):
            worker = spare[(pool.worth[lone, spare] / (served[spare] + 1)).argmax()]
            shares[lone, worker] = 1 / max(served[worker], 1)
            shares = refill(shares)
    odd = np.flatnonzero(np.count_nonzero(shares, axis=1) % 2)
    odd = odd[np.argsort((shares * pool.worth).sum(axis=1)[odd], kind="stable")]
    for taker, giver in zip(odd[: len(odd) // 2], odd[::-1], strict=False):
        spare = np.flatnonzero((shares[giver, :-1] > 0) & (shares[taker, :-1] == 0))
        if len(spare) and np.count_nonzero(shares[giver]) > 1:
            worker = spare[(pool.worth[taker, spare] / pool.worth[giver, spare]).argmax()]
            shares[[taker, giver], worker] = shares[giver, worker], 0
    return refill(shares)


def _in_pairs(pool: NodeSpeeds, team: MasterNodes, trials: Trials) -> MasterPlan:
    if len(team.names) == 1:
        return _balanced_loads(pool, team)
    times = _row_times(team, trials)
    fair_rows = team.rows / len(team.names)
    # A node holds one shard, so the slowest of an odd number rests.
    order = np.argsort(team.fixed + fair_rows * times.mean(axis=0), kind="stable")
    pairs = order[: len(order) // 2 * 2].reshape(-1, 2)
    speed = 1 / times[:, pairs].min(axis=2).mean(axis=0)
    loads = rows_by_speed(speed, team.fixed[pairs].min(axis=1), team.rows)

    budget = fit_blocks(team.rows, _plain_block_count(pool.scenario, team), pool.options, copies=2)
    shards = np.split(np.arange(budget.needed), np.cumsum(apportion(loads, budget.needed))[:-1])
    shares = team.shares.tolist()
    nodes = tuple(
        NodePlan(team.names[i], tuple(shard.tolist()), 1, shares[i], shares[i])
        for pair, shard in zip(pairs, shards, strict=True)
        if len(shard)
        for i in pair
    )
    name = pool.scenario.masters[team.master_index].name
    return MasterPlan(name, team.rows, budget.block_rows, nodes)


def _with_speculation(pool: NodeSpeeds, team: MasterNodes, trials: Trials) -> MasterPlan:
    plain = _balanced_loads(pool, team)
    times = _row_times(team, trials)
    spread = dict(zip(team.names, times.std(axis=0) / times.mean(axis=0), strict=True))
    # Late shards are copied in the order listed, so the least steady nodes go first.
    plain = replace(plain, nodes=tuple(sorted(plain.nodes, key=lambda node: -spread[node.node])))
    levels = [*SPECULATION_LEVELS, *(SHARED_CORES_LEVELS if pool.scenario.shared_cores else ())]
    ends = np.quantile(trials.delays(team.master_index, plain), sorted(levels))
    return min(
        (replace(plain, rule=Speculation(float(t))) for t in (*ends[::-1], 0.8 * ends[0], 0.0)),
        key=lambda master: trials.score_alone(trials.delays(team.master_index, master)),
    )


def _queued(pool: NodeSpeeds, team: MasterNodes, trials: Trials) -> MasterPlan:
    speed = pool.speed[team.master_index, team.columns] * team.shares
    shares = team.shares.tolist()
    nodes = tuple(
        NodePlan(team.names[i], (block,), 1, shares[i], shares[i])
        for block, i in enumerate(np.argsort(-speed, kind="stable"))
    )
    counts = (min(math.ceil(each * len(nodes)), MAX_PLAIN_BLOCKS) for each in QUEUE_CHUNKS)
    budgets = dict.fromkeys(fit_blocks(team.rows, count, pool.options) for count in counts)
    name = pool.scenario.masters[team.master_index].name
    plans = [MasterPlan(name, team.rows, b.block_rows, nodes[: b.needed], Queue()) for b in budgets]
    scores = np.array(
        [
            trials.score_alone(trials.delays(team.master_index, master))
            * price_factor(1, master.plain_blocks, len(nodes))
            for master in plans
        ]
    )
    slack = QUEUE_SLACK if message_s(pool.scenario, pool.options) else 1
    return plans[int(np.argmax(scores <= slack * scores.min()))]
