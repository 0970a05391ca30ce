"""MDS-coded shards that need no delay law: any `tolerate` failure domains may stay silent."""

from dataclasses import replace
from itertools import count, islice

import numpy as np

from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.planning.operator.team import Team


def spread_parity(plan: MasterPlan, team: Team, tolerate: int) -> MasterPlan:
    """`plan`'s code on `team`. Workers keep the blocks that they have, as far as they can."""
    loads = np.maximum(1, team.loads(plan, min(tolerate, team.most_tolerated))).tolist()
    had = {node.node: node.blocks for node in plan.nodes}
    # Plain blocks have the lowest numbers, so parity is given up first and handed out last.
    kept = [sorted(had.get(w, ()))[:load] for w, load in zip(team.workers, loads, strict=True)]
    taken = {block for blocks in kept for block in blocks}
    free = (block for block in count() if block not in taken)
    nodes = tuple(
        NodePlan(worker, tuple(sorted([*blocks, *islice(free, load - len(blocks))])), chunks=load)
        for worker, load, blocks in zip(team.workers, loads, kept, strict=True)
    )
    return replace(plan, nodes=nodes)
