"""A plan: which node computes which blocks. The simulator and the runtime both execute it."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from rayshard.model.delays import Mode
from rayshard.model.rules import Rule
from rayshard.model.scenario import Scenario

# By the master's name, and then by the node's.
ByNode = Mapping[str, Mapping[str, Any]]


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
    distinct blocks decode. The `rule` says when a node is given work.
    """

    name: str
    rows: int
    block_rows: int
    nodes: tuple[NodePlan, ...]
    rule: Rule = field(default_factory=Rule)

    @property
    def plain_blocks(self) -> int:
        return -(-self.rows // self.block_rows)

    @property
    def needed_blocks(self) -> int:
        return self.rule.needed_blocks(self)

    @cached_property
    def disjoint(self) -> bool:
        """Whether no two nodes hold the same block."""
        shards = [node.blocks for node in self.nodes]
        return sum(map(len, shards)) == len(set().union(*shards))

    @property
    def coded_blocks(self) -> int:
        return max(self.plain_blocks, *(max(node.blocks) + 1 for node in self.nodes))

    @property
    def total_rows(self) -> int:
        """The rows that are handed out in a round, without any copies for late nodes."""
        if not self.rule.has_loads:
            return self.plain_blocks * self.block_rows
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

    def tolerance(self, domains: Mapping[str, str | None]) -> int:
        """How many failure domains may be silent, if only the workers in `domains` are there.

        A worker whose domain is None never fails.
        """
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
            if (left := left - load) < self.needed_blocks:
                break
            lost += 1
        return lost


@dataclass(frozen=True)
class Plan:
    """An assignment of the rows of each master's matrix to the nodes that compute them.

    `rayshard.plan` makes one by a policy, and `Plan.from_loads` from loads of your own. It can be
    given to `simulate`, `run`, `sweep` or an operator.

    Attributes:
        scenario: The masters and workers that it was made for.
        policy: Its name in tables and reports.
        mode: "ship" sends the rows in every round, "resident" only once.
        notes: What the planner had to change or leave out.

    Example:
        >>> scenario = rayshard.load_scenario("demo")
        >>> rayshard.plan(scenario, "mds:4").redundancy
        1.5
    """

    scenario: Scenario = field(repr=False)
    policy: str
    masters: tuple[MasterPlan, ...]  # in the scenario's order
    mode: Mode = "ship"
    notes: tuple[str, ...] = ()
    # The `message_s` that it was made for. None leaves the cost of messages to the scenario.
    given_message_s: float | None = None
    hand_made: bool = False

    @classmethod
    def from_loads(
        cls,
        scenario: Scenario,
        loads: ByNode,
        *,
        chunks: int | ByNode = 1,
        shares: ByNode | None = None,
        mode: Mode = "ship",
        name: str = "custom",
    ) -> "Plan":
        """An MDS-coded plan: a master decodes once as many rows are back as its matrix has.

        Args:
            scenario: The masters and workers, from `load_scenario`.
            loads: Rows, as `{master: {node: rows}}`, by name. A master's own share goes by the
                master's name. A load is rounded up to whole rows in equal chunks.
            chunks: In how many parts a node returns its results: one number for all, or a
                mapping like `loads`.
            shares: The part of a worker that a master gets, in a mapping like `loads`: one number,
                or a pair for its processor and its link. By default a worker is divided evenly
                among the masters that load it.
            mode: "ship" sends the rows in every round, "resident" only once.
            name: The plan's name in tables and reports.

        Raises:
            InputError: The plan cannot work. The message names the master, the node and the rule.

        Example:
            >>> scenario = rayshard.load_scenario({
            ...     "unit": "ms",
            ...     "masters": [{"name": "m", "rows": 1200, "cols": 8}],
            ...     "workers": [{"name": "w", "count": 3, "shift": 0.1, "rate": 10}],
            ... })
            >>> any_two = {"m": {worker.name: 600 for worker in scenario.workers}}
            >>> rayshard.Plan.from_loads(scenario, any_two).loads
            {'m': {'w-1': 600, 'w-2': 600, 'w-3': 600}}
        """
        from rayshard.model.loads.given import plan_from_loads

        return plan_from_loads(scenario, loads, chunks, shares, mode, name)

    @property
    def loads(self) -> dict[str, dict[str, int]]:
        """The rows that each node is given as a round starts, by master and node."""
        return {m.name: {node.node: m.node_rows(node) for node in m.nodes} for m in self.masters}

    @property
    def redundancy(self) -> float:
        """Rows handed out over rows needed."""
        return sum(m.total_rows for m in self.masters) / sum(m.rows for m in self.masters)

    @property
    def message_s(self) -> float:
        """The seconds that a message costs: the plan was made for this, and is simulated at it."""
        if self.given_message_s is not None:
            return self.given_message_s
        return self.scenario.costs.result if self.scenario.costs else 0.0

    def scaled(self, factor: float) -> "Plan":
        """This plan for delays that are `factor` times as long."""
        masters = tuple(replace(m, rule=m.rule.scaled(factor)) for m in self.masters)
        return replace(self, scenario=self.scenario.scaled(factor), masters=masters)

    @property
    def tail_index(self) -> float:
        return min(self.tail_indices)

    @property
    def tail_indices(self) -> list[float]:
        """For each master, the power α by which the chance of a long delay falls, or a lower bound.

        The delay has a finite mean if α is above 1, and a finite variance if it is above 2. It is
        long only if more nodes are slow than the plan can spare, so their α add up.
        """
        indices = [math.inf] * len(self.masters)
        for m, master in enumerate(self.masters if self.scenario.scipy_laws else ()):
            tails = {n.node: self.scenario.law(m, n.node).tail_index for n in master.nodes}
            heavy = {name: tail for name, tail in tails.items() if tail <= 2}
            others = [tail for tail in tails.values() if tail > 2]
            spare = master.rule.spare_nodes(master, heavy)
            together = [sum(sorted(heavy.values())[: spare + 1])] if spare < len(heavy) else []
            indices[m] = min(others + together, default=math.inf)
        return indices
