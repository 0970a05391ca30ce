"""The decisions of a round: what counts, when to decode, what to send again. No Ray, no clock."""

from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import NodeStatus


@dataclass(slots=True)
class Slot:
    """One node's task. `blocks` has shape (chunks, blocks per chunk)."""

    index: int
    node: str
    blocks: np.ndarray
    copy_of: str | None = None
    received: set[int] = field(default_factory=set)
    finished: bool = False


def chunk_layout(plan: MasterPlan) -> list[np.ndarray]:
    """Each node's blocks by chunk. Rounds of one plan share it."""
    return [np.array(node.blocks).reshape(node.chunks, -1) for node in plan.nodes]


class Round:
    """`supplier` gives, for each coded block, the slot that it came from."""

    NOBODY, MASTER = -1, -2

    def __init__(self, plan: MasterPlan, layout: list[np.ndarray], coded_blocks: int) -> None:
        self._plan = plan
        self.slots = [Slot(i, node.node, layout[i]) for i, node in enumerate(plan.nodes)]
        self.supplier = [self.NOBODY] * coded_blocks
        self.silent: set[str] = set()
        self.corrupt: set[str] = set()
        self.late: set[str] = set()
        self._needed = plan.plain_blocks
        self._required: list[int] = []
        self._promised: set[int] = set()
        self._idle: list[str] = []
        self._copied: set[int] = set()
        self._hopes_fell = self._backups_due = False

    @property
    def decodable(self) -> bool:
        return self._needed <= 0 and not any(map(self.lacks, self._required))

    @property
    def awaited(self) -> list[Slot]:
        return [slot for slot in self.slots if not slot.finished and slot.node not in self.corrupt]

    def lacks(self, block: int) -> bool:
        return self.supplier[block] == self.NOBODY

    def status(self, slot: Slot) -> NodeStatus:
        if slot.node in self.corrupt:
            return "corrupt"
        if slot.finished:
            return "finished"
        return "silent" if slot.node in self.silent else "cancelled"

    def receive(self, slot: Slot, chunk: int, chunks: int = 1) -> np.ndarray | None:
        """The blocks that this result holds, or None if it does not count."""
        if chunk in slot.received or slot.node in self.corrupt:
            return None
        slot.received.update(range(chunk, chunk + chunks))
        slot.finished = len(slot.received) == len(slot.blocks)
        blocks, supplier = slot.blocks[chunk : chunk + chunks].ravel(), self.supplier
        for block in blocks.tolist():
            if supplier[block] == self.NOBODY:
                supplier[block] = slot.index
                self._needed -= 1
        if slot.finished and slot.copy_of is None:
            self._idle.append(slot.node)
        return blocks

    def supply(self, block: int) -> None:
        """Take a block that the master has computed itself."""
        if self.lacks(block):
            self.supplier[block] = self.MASTER
            self._needed -= 1

    def lose(self, node: str) -> None:
        """Stop counting on a node. Whatever it still sends is welcome."""
        if node not in self.silent:
            self.silent.add(node)
            self._hopes_fell = self._backups_due = True

    def doubt(self, node: str) -> None:
        """Have a late node's blocks computed from their spare copies too."""
        self._backups_due |= node not in self.late
        self.late.add(node)

    def reject(self, blocks: np.ndarray) -> set[str]:
        """Take back wrong blocks, and return the nodes that sent them."""
        culprits = {self.slots[self.supplier[block]].node for block in blocks}
        self.corrupt |= culprits
        for block in blocks:
            self.supplier[block] = self.NOBODY
        self._promised.difference_update(blocks.tolist())
        self._needed += len(blocks)
        self._hopes_fell = self._backups_due = True
        return culprits

    def require(self, blocks: np.ndarray) -> list[int]:
        """Decode only once these are in. Returns those that the master must now compute."""
        self._required += blocks.tolist()
        new = [block for block in blocks.tolist() if block not in self._promised]
        self._promised.update(new)
        return new

    def take_shortfall(self) -> list[int]:
        """Plain blocks that the master must now compute, as the nodes left cannot make up K."""
        if not self._hopes_fell:
            return []
        self._hopes_fell = False
        expected = self._promised | self._expected(self.silent)
        lacking = max(0, self._plan.plain_blocks - len(expected))
        blocks = [b for b in range(self._plan.plain_blocks) if b not in expected][:lacking]
        self._promised.update(blocks)
        return blocks

    def take_missing(self) -> list[int]:
        """One more plain block for a master that steps in: the one that nodes reach last."""
        for block in reversed(range(self._plan.plain_blocks)):
            if self.lacks(block) and block not in self._promised:
                self._promised.add(block)
                return [block]
        return []

    def take_backups(self) -> list[Slot]:
        """New tasks on spare copies, for the blocks that only late or lost nodes owe."""
        if not self._backups_due:
            return []
        self._backups_due = False
        first, lost = len(self.slots), self.silent | self.corrupt
        spares = [node for node in self._plan.nodes if node.spare_blocks and node.node not in lost]
        if not spares:
            return []
        owners = {block: node.node for node in self._plan.nodes for block in node.blocks}
        # A late node is asked only for what nobody else can give.
        for doubted in self.late | lost, lost:
            expected = self._expected(doubted)
            for node in (node for node in spares if node.node not in doubted):
                wanted = [block for block in node.spare_blocks if block not in expected]
                expected.update(wanted)
                for owner, blocks in groupby(wanted, owners.get):
                    chunks = np.array(list(blocks))[:, np.newaxis]
                    self.slots.append(Slot(len(self.slots), node.node, chunks, copy_of=owner))
        return self.slots[first:]

    def _expected(self, doubted: set[str]) -> set[int]:
        """The blocks that are in, or that a node not `doubted` is working on."""
        expected = {block for block in range(len(self.supplier)) if not self.lacks(block)}
        for slot in self.awaited:
            if slot.node not in doubted:
                expected.update(np.delete(slot.blocks, list(slot.received), axis=0).flat)
        return expected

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
