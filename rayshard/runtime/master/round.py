"""The decisions of a round: what counts, when to decode, what to send again. No Ray, no clock."""

from dataclasses import dataclass, field

import numpy as np

from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import NodeStatus


@dataclass
class Slot:
    """One node's task. `blocks` has shape (chunks, blocks per chunk)."""

    index: int
    node: str
    blocks: np.ndarray
    copy_of: str | None = None
    received: set[int] = field(default_factory=set)

    @property
    def finished(self) -> bool:
        return len(self.received) == len(self.blocks)


def chunk_layout(plan: MasterPlan) -> list[np.ndarray]:
    """Each node's blocks by chunk. Rounds of one plan share it."""
    return [np.array(node.blocks).reshape(node.chunks, -1) for node in plan.nodes]


class Round:
    """`supplier` gives, for each coded block, the slot that it came from."""

    NOBODY, MASTER = -1, -2

    def __init__(self, plan: MasterPlan, layout: list[np.ndarray], coded_blocks: int) -> None:
        self._plan = plan
        self.slots = [Slot(i, node.node, layout[i]) for i, node in enumerate(plan.nodes)]
        self.supplier = np.full(coded_blocks, self.NOBODY)
        self.silent: set[str] = set()
        self.corrupt: set[str] = set()
        self._needed = plan.plain_blocks
        self._idle: list[str] = []
        self._copied: set[int] = set()
        self._hopes_fell = False

    @property
    def decodable(self) -> bool:
        return self._needed <= 0

    @property
    def awaited(self) -> list[Slot]:
        return [slot for slot in self.slots if not slot.finished and slot.node not in self.corrupt]

    def status(self, slot: Slot) -> NodeStatus:
        if slot.node in self.corrupt:
            return "corrupt"
        if slot.finished:
            return "finished"
        return "silent" if slot.node in self.silent else "cancelled"

    def receive(self, slot: Slot, chunk: int) -> np.ndarray | None:
        """The blocks that this result holds, or None if it does not count."""
        if chunk in slot.received or slot.node in self.corrupt:
            return None
        slot.received.add(chunk)
        blocks = slot.blocks[chunk]
        new = blocks[self.supplier[blocks] == self.NOBODY]
        self.supplier[new] = slot.index
        self._needed -= len(new)
        if slot.finished and slot.copy_of is None:
            self._idle.append(slot.node)
        return blocks

    def lose(self, node: str) -> None:
        """Stop counting on a node. Whatever it still sends is welcome."""
        self._hopes_fell |= node not in self.silent
        self.silent.add(node)

    def reject(self, blocks: np.ndarray) -> set[str]:
        """Take back wrong blocks, and return the nodes that sent them."""
        culprits = {self.slots[index].node for index in self.supplier[blocks]}
        self.corrupt |= culprits
        self.supplier[blocks] = self.NOBODY
        self._needed += len(blocks)
        self._hopes_fell = True
        return culprits

    def take_shortfall(self) -> list[int]:
        """Plain blocks that the master must now compute, as the nodes left cannot make up K."""
        if not self._hopes_fell:
            return []
        self._hopes_fell = False
        expected = self.supplier != self.NOBODY
        for slot in self.awaited:
            if slot.node not in self.silent:
                expected[np.delete(slot.blocks, list(slot.received), axis=0)] = True
        lacking = max(0, self._plan.plain_blocks - int(expected.sum()))
        blocks = np.flatnonzero(~expected)[:lacking]
        self.supplier[blocks] = self.MASTER
        self._needed -= lacking
        return blocks.tolist()

    def take_copies(self, elapsed: float) -> list[Slot]:
        """New tasks under the rule of `MasterPlan.speculate_after_s`."""
        after = self._plan.speculate_after_s
        if after is None or elapsed < after or not self._idle:
            return []
        late = [s for s in self.awaited if s.copy_of is None and s.index not in self._copied]
        idle = [node for node in self._idle if node not in self.corrupt]
        self._idle = []
        first = len(self.slots)
        for node, shard in zip(idle, late, strict=False):
            self._copied.add(shard.index)
            self.slots.append(Slot(len(self.slots), node, shard.blocks, copy_of=shard.node))
        return self.slots[first:]
