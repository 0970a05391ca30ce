"""MDS-coded shards that need no delay law: any `tolerate` failure domains may stay silent."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.planning.operator.team import Team

Shards = dict[str, list[int]]


def spread_parity(plan: MasterPlan, team: Team, tolerate: int) -> MasterPlan:
    """`plan`'s code on `team`. Workers keep the blocks that they have, as far as they can.

    Each computes its share of the plain blocks, and holds the rest of its load in reserve.
    """
    tolerate = min(tolerate, team.most_tolerated)
    least = np.minimum(1, team.most_blocks(plan.plain_blocks))
    counts = np.maximum(least, team.loads(plan, tolerate)).tolist()
    loads = dict(zip(team.workers, counts, strict=True))
    had: Shards = defaultdict(list, {node.node: list(node.blocks) for node in plan.nodes})
    plain = _plain_shards(plan, team, loads, had)
    room = {worker: load - len(plain[worker]) for worker, load in loads.items()}
    parity = {w: [block for block in had[w] if block >= plan.plain_blocks] for w in loads}
    if 0 < tolerate == team.most_tolerated and not any(parity.values()):
        # Each domain must stand alone, and copies do that as well as parity, with no rounding.
        reserves = _mirrored(plan.plain_blocks, team, plain, room, had)
    else:
        reserves = _topped_up(parity, room, count(plan.plain_blocks))
    nodes = []
    for worker in team.workers:
        if blocks := (*sorted(plain[worker]), *sorted(reserves[worker])):
            reserve = len(blocks) - max(1, len(plain[worker]))
            nodes.append(NodePlan(worker, blocks, len(blocks), reserve=reserve))
    return replace(plan, nodes=tuple(nodes))


def _plain_shards(plan: MasterPlan, team: Team, loads: dict[str, int], had: Shards) -> Shards:
    """The plain blocks by speed, one to everybody first. Ties go to those that have most."""
    computed = {node.node: node.calm_blocks for node in plan.nodes}
    own = {w: [b for b in computed.get(w, ()) if b < plan.plain_blocks] for w in loads}
    turns = [
        (
            np.float32((earlier + 1) / team.speeds.get(w, 1) * bool(earlier)),
            earlier >= len(own[w]),
            i,
        )
        for i, w in enumerate(loads)
        for earlier in range(loads[w])
    ]
    counts = np.bincount([i for *_, i in sorted(turns)[: plan.plain_blocks]], minlength=len(loads))
    sizes = dict(zip(loads, counts.tolist(), strict=True))
    return _topped_up(own, sizes, iter(range(plan.plain_blocks)))


def _mirrored(blocks: int, team: Team, plain: Shards, room: dict[str, int], had: Shards) -> Shards:
    reserves: Shards = {}
    for domain in dict.fromkeys(team.domains.values()):
        workers = [worker for worker in team.workers if team.domains[worker] == domain]
        lacking = set(range(blocks)).difference(*(plain[worker] for worker in workers))
        kept = {worker: [block for block in had[worker] if block in lacking] for worker in workers}
        reserves |= _topped_up(kept, room, iter(sorted(lacking)))
    return reserves


def _topped_up(had: Shards, sizes: dict[str, int], blocks: Iterator[int]) -> Shards:
    """Shards of those `sizes`, of what each worker `had` and then of the `blocks` that are free."""
    taken: set[int] = set()
    kept: Shards = {}
    for worker, own in had.items():
        kept[worker] = [block for block in own if block not in taken][: sizes[worker]]
        taken.update(kept[worker])
    free = (block for block in blocks if block not in taken)
    return {w: [*own, *islice(free, sizes[w] - len(own))] for w, own in kept.items()}
