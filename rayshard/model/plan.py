"""A plan: which node computes which blocks. The simulator and the runtime both execute it."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from rayshard.model.delays import Mode
from rayshard.model.scenario import Scenario


@dataclass(frozen=True)
class NodePlan:
    """One node's work for one master. The shares are the paper's k and b.

    `blocks` lists coded blocks in the order they are computed. They come back in `chunks` equal
    groups, of which the last `reserve` are asked for only while some node is late. Outside
    their reserves, two nodes hold either no block in common or the same `blocks` and `chunks`.
    `spare_blocks` are copies of other nodes' blocks, computed only when those are late.
    """

    node: str
    blocks: tuple[int, ...] = field(repr=False)
    chunks: int = 1
    compute_share: float = 1.0
    bandwidth_share: float = 1.0
    spare_blocks: tuple[int, ...] = field(default=(), repr=False)
    reserve: int = 0

    def __post_init__(self) -> None:
        if not self.blocks or self.chunks < 1 or len(self.blocks) % self.chunks:
            raise ValueError(f"{len(self.blocks)} blocks do not make {self.chunks} equal chunks")

    @property
    def chunk_blocks(self) -> int:
        return len(self.blocks) // self.chunks

    @property
    def calm_blocks(self) -> tuple[int, ...]:
        """The blocks that it computes when nobody is late."""
        return self.blocks[: (self.chunks - self.reserve) * self.chunk_blocks]


@dataclass(frozen=True)
class MasterPlan:
    """One master's code and loads.

    Blocks below `plain_blocks` are the matrix itself and the rest are parity. Any `plain_blocks`
    distinct blocks decode.

    With `speculate_after_s`, every node has one chunk. A node that has returned it is idle. From
    that time on, idle nodes, in the order they finished, are each shipped one copy: the first
    shard in `nodes` that is neither in nor already copied.
    """

    name: str
    rows: int
    block_rows: int
    nodes: tuple[NodePlan, ...]
    speculate_after_s: float | None = None

    @property
    def plain_blocks(self) -> int:
        return -(-self.rows // self.block_rows)

    @property
    def coded_blocks(self) -> int:
        return max(self.plain_blocks, *(max(node.blocks) + 1 for node in self.nodes))

    @property
    def total_rows(self) -> int:
        return sum(self.node_rows(node) for node in self.nodes)

    def node_rows(self, node: NodePlan) -> int:
        """The node's load: the paper's l."""
        return len(node.blocks) * self.block_rows

    def shard_bytes(self, node: NodePlan, dense_bytes: int, sparse_bytes: int | None) -> int:
        """About what `node` holds of a matrix that takes so many bytes in each form."""
        whole, plain = (
            min(dense_bytes, dense_bytes if sparse_bytes is None else sparse_bytes),
            self.plain_blocks,
        )
        # A parity block has the nonzeros of all the blocks that it mixes.
        sizes = whole / plain, min(whole, dense_bytes / plain)
        return int(sum(sizes[block >= plain] for block in node.blocks + node.spare_blocks))

    def tolerance(self, domains: Mapping[str, str]) -> int:
        """How many failure domains may be silent, if only the workers in `domains` are there."""
        held: dict[str | None, set[int]] = defaultdict(set)
        for node in self.nodes:
            if node.node in domains or node.node == self.name:
                held[domains.get(node.node)].update(node.blocks, node.spare_blocks)
        own = held.pop(None, set())
        if self.coded_blocks == self.plain_blocks:
            copies = Counter(block for blocks in held.values() for block in blocks)
            counts = [copies[block] for block in range(self.plain_blocks) if block not in own]
            return max(0, min(counts) - 1) if counts else len(held)
        left, lost = len(own.union(*held.values())), 0
        for load in sorted(map(len, held.values()), reverse=True):
            if (left := left - load) < self.plain_blocks:
                break
            lost += 1
        return lost


@dataclass(frozen=True)
class Plan:
    """`masters` follows the scenario's order. `notes` tell the user what the planner had to do."""

    scenario: Scenario = field(repr=False)
    policy: str
    masters: tuple[MasterPlan, ...]
    mode: Mode = "ship"
    notes: tuple[str, ...] = ()

    @property
    def redundancy(self) -> float:
        """Rows handed out over rows needed."""
        return sum(m.total_rows for m in self.masters) / sum(m.rows for m in self.masters)
