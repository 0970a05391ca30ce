"""`lt`: the rateless code of Mallick et al., whose results count one by one.

Each coded block is the sum of a few plain ones, and a master decodes by peeling. That takes more
blocks than the matrix has. How many more is found here by peeling real graphs.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from rayshard.errors import InputError
from rayshard.model.loads.numbering import number_blocks
from rayshard.model.plan import MasterPlan
from rayshard.model.rules import Rateless
from rayshard.model.scenario import Scenario
from rayshard.planning.budget import redundancy_cap
from rayshard.planning.costs import message_s
from rayshard.planning.options import Allocation, PlanOptions
from rayshard.planning.searches.balance import MasterNodes, NodeSpeeds
from rayshard.planning.searches.baselines import by_mean_speed
from rayshard.planning.trials import Trials

# The robust soliton law's c and δ.
SOLITON_C, SOLITON_DELTA = 0.03, 0.5
# A larger matrix is coded in blocks of several rows.
MOST_SYMBOLS = 20_000
# Graphs are peeled until they hold this many plain blocks together.
PEELED_SYMBOLS, LEAST_GRAPHS, MOST_GRAPHS = 30_000, 3, 100
# The chunks in which a node returns its load. On a clock, each one's time is listed.
CHUNKS = (1, 2, 4, 8, 16, 32, 64)
FREE_CHUNKS = 512


def lt(scenario: Scenario, options: PlanOptions) -> Allocation:
    """Loads follow mean speed, and come back in chunks that are sized for the cost of a message."""
    pool, trials = by_mean_speed(scenario, options), Trials(scenario, options)
    return Allocation(tuple(_plan(pool, team, trials) for team in pool.teams(pool.balanced())))


@cache
def threshold(symbols: int, seed: int) -> int:
    """The mean number of coded blocks from which peeling recovers so many plain ones."""
    rng = np.random.default_rng([seed, symbols])
    graphs = int(np.clip(PEELED_SYMBOLS // symbols, LEAST_GRAPHS, MOST_GRAPHS))
    return round(sum(blocks_to_peel(symbols, rng) for _ in range(graphs)) / graphs)


def robust_soliton(symbols: int) -> np.ndarray:
    """The chance that a coded block is the sum of 1, 2, ... `symbols` plain ones (Luby, 2002)."""
    degrees = np.arange(1.0, symbols + 1)
    chances = np.append(1 / symbols, 1 / (degrees[1:] * degrees[:-1]))
    ripple = SOLITON_C * math.log(symbols / SOLITON_DELTA) * math.sqrt(symbols)
    spike = min(round(symbols / ripple), symbols)
    chances[: spike - 1] += ripple / (degrees[: spike - 1] * symbols)
    chances[spike - 1] += max(ripple * math.log(ripple / SOLITON_DELTA) / symbols, 0)
    return chances / chances.sum()


def blocks_to_peel(symbols: int, rng: np.random.Generator) -> int:
    """Take in random coded blocks until all plain ones are known, and return how many it took."""
    chances, known, unknown = robust_soliton(symbols), [False] * symbols, symbols
    mixed_into: list[list[int]] = [[] for _ in range(symbols)]
    # For each coded block, the count and the sum of the numbers of its unknown plain blocks.
    counts: list[int] = []
    sums: list[int] = []
    while True:
        for degree in (rng.choice(symbols, symbols, p=chances) + 1).tolist():
            parts = [p for p in rng.choice(symbols, degree, replace=False).tolist() if not known[p]]
            for part in parts:
                mixed_into[part].append(len(counts))
            counts.append(len(parts))
            sums.append(sum(parts))
            ripple = parts if len(parts) == 1 else []
            while ripple:
                if not known[part := ripple.pop()]:
                    known[part], unknown = True, unknown - 1
                    for block in mixed_into[part]:
                        counts[block] -= 1
                        sums[block] -= part
                        if counts[block] == 1:
                            ripple.append(sums[block])
            if not unknown:
                return len(counts)


def _plan(pool: NodeSpeeds, team: MasterNodes, trials: Trials) -> MasterPlan:
    scenario, options, index = pool.scenario, pool.options, team.master_index
    block_rows = min(options.block_rows or -(-team.rows // MOST_SYMBOLS), team.rows)
    needed = threshold(-(-team.rows // block_rows), options.seed)
    allowed = int(redundancy_cap(options) * team.rows / block_rows)
    if needed > allowed and options.max_redundancy:
        raise InputError(
            f"lt needs {needed * block_rows / team.rows:.3g} times the rows to decode, so "
            f"max_redundancy = {options.max_redundancy} is too low. Raise it, or leave it out."
        )
    speed = pool.speed[index, team.columns] * team.shares
    edges = np.round(np.append(0, speed.cumsum()) / speed.sum() * max(allowed, needed))
    loads = np.diff(edges).astype(int)

    def in_chunks(count: int) -> MasterPlan:
        sizes = np.maximum(-(-loads // count), 1)
        chunks = loads // sizes if (loads // sizes) @ sizes >= needed else -(-loads // sizes)
        blocks = team.block_loads(chunks * sizes, chunks)
        made = number_blocks(scenario, index, blocks, block_rows, options.mode)
        return replace(made, rule=Rateless(needed))

    if not scenario.keeps_time and not message_s(scenario, options):
        return in_chunks(FREE_CHUNKS)
    return min(map(in_chunks, CHUNKS), key=lambda m: trials.score_alone(trials.delays(index, m)))
