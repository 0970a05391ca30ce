"""A round's record as one table of numbers, so that it can travel on the fast channel."""

import math
import time
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np

from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import ChunkRecord, MasterRecord, NodeRecord, NodeStatus
from rayshard.runtime.master.round import Round

_STATUSES: tuple[NodeStatus, ...] = get_args(NodeStatus)


class Arrival(NamedTuple):
    """One result, with the times of `ChunkRecord`."""

    slot: int
    chunk: int
    arrived_s: float
    link_s: float
    compute_s: float
    ready_s: float


def write_ledger(
    state: Round,
    used: np.ndarray,
    dispatched: dict[int, float],
    arrivals: list[Arrival],
    delay_s: float,
    decode_s: float,
    recomputed_blocks: int,
) -> np.ndarray:
    """The totals, each slot, each arrival, and then who supplied each block that was used."""
    numbers = {slot.node: slot.index for slot in reversed(state.slots)}
    values = [
        len(state.slots),
        len(arrivals),
        delay_s,
        decode_s,
        recomputed_blocks,
        time.time() - delay_s,
    ]
    for slot in state.slots:
        values += (
            numbers[slot.node],
            numbers[slot.copy_of or slot.node],
            _STATUSES.index(state.status(slot)),
            dispatched.get(slot.index, math.nan),
        )
    for arrival in arrivals:
        values += arrival
    return np.concatenate([values, np.where(used, state.supplier, Round.NOBODY)])[np.newaxis]


class Ledger:
    """Reads what `write_ledger` wrote. Most products never need their record, so it waits."""

    def __init__(self, plan: MasterPlan, table: np.ndarray) -> None:
        self._plan = plan
        self._head = table[0, :6].tolist()
        slots_end = 6 + 4 * int(self._head[0])
        arrivals_end = slots_end + len(Arrival._fields) * int(self._head[1])
        self._slots = table[0, 6:slots_end].reshape(-1, 4).tolist()
        self._arrivals = table[0, slots_end:arrivals_end].reshape(-1, len(Arrival._fields))
        self._suppliers = table[0, arrivals_end:]

    @property
    def unresponsive(self) -> list[str]:
        """Nodes that were silent, or too far behind to be given their task."""
        return [
            self._plan.nodes[int(node)].node
            for node, _, status, dispatched_s in self._slots
            if _STATUSES[int(status)] == "silent" or math.isnan(dispatched_s)
        ]

    @cached_property
    def record(self) -> MasterRecord:
        plan = self._plan
        arrivals = defaultdict(list)
        for slot, chunk, *times in self._arrivals.tolist():
            arrivals[int(slot)].append((int(chunk), times))
        delay_s, decode_s, recomputed_blocks, started_at = self._head[2:]
        return MasterRecord(
            plan.name,
            delay_s,
            decode_s,
            parity_rows=int((self._suppliers[plan.plain_blocks :] >= 0).sum()) * plan.block_rows,
            recomputed_rows=int(recomputed_blocks) * plan.block_rows,
            nodes=tuple(self._node(slot, arrivals[slot]) for slot in range(len(self._slots))),
            started_at=started_at,
        )

    def _node(self, slot: int, arrivals: list[tuple[int, list[float]]]) -> NodeRecord:
        node_index, shard_index, status, dispatched_s = self._slots[slot]
        node, shard = (self._plan.nodes[int(index)] for index in (node_index, shard_index))
        counted = self._suppliers[list(shard.blocks)] == slot
        used = counted.reshape(shard.chunks, -1).sum(axis=1).tolist()
        rows = self._plan.node_rows(shard)
        return NodeRecord(
            node.node,
            rows,
            shard.chunks,
            _STATUSES[int(status)],
            sum(used) * self._plan.block_rows,
            None if math.isnan(dispatched_s) else dispatched_s,
            tuple(
                ChunkRecord(
                    rows // shard.chunks, arrived_s, link_s, compute_s, ready_s, used[chunk] > 0
                )
                for chunk, (arrived_s, link_s, compute_s, ready_s) in arrivals
            ),
            copy_of=None if shard is node else shard.node,
        )
