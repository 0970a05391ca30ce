"""Rows as a measure of work, where one row is not like another.

A sparse matrix is cut into blocks of equal work and unequal height. And a program's products
differ: one with a batch of vectors takes every node longer, and none of them is late for that.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import MasterRecord, RoundRecord

_HEAVY = 1.5


def heavy_products(products: Sequence[RoundRecord]) -> dict[int, float]:
    """By round number, how many times the usual work a product was, if clearly more.

    The quickest node tells, so that no straggler can make a product look heavy.
    """
    quickest: dict[str, dict[int, float]] = defaultdict(dict)
    for record in products:
        for node in record.masters[0].nodes:
            if node.chunks and not node.copy_of:
                quickest[node.node][record.round] = min(chunk.compute_s for chunk in node.chunks)
    factors = defaultdict(list)
    # A node that is mostly cancelled may have answered in heavy products only.
    for own in (own for own in quickest.values() if 2 * len(own) > len(products)):
        usual_s = float(np.quantile(list(own.values()), 0.25))
        for round_index, seconds in own.items() if usual_s > 0 else ():
            factors[round_index].append(seconds / usual_s)
    return {index: min(own) for index, own in factors.items() if min(own) >= _HEAVY}


def by_work(master: MasterRecord, plan: MasterPlan, heaviness: float) -> MasterRecord:
    """The record with each block counted as the plan's rows, times `heaviness`."""
    chunk_rows = {n.node: round(n.chunk_blocks * plan.block_rows * heaviness) for n in plan.nodes}
    nodes = []
    for node in master.nodes:
        rows = chunk_rows.get(node.node)
        if rows and not node.copy_of and node.rows != rows * node.planned_chunks:
            chunks = tuple(replace(chunk, rows=rows) for chunk in node.chunks)
            nodes.append(replace(node, rows=rows * node.planned_chunks, chunks=chunks))
        else:
            nodes.append(node)
    return replace(master, nodes=tuple(nodes))
