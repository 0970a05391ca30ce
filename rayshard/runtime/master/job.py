"""A job: one encoding of a master's matrix, and the plan by which nodes hold and compute it."""

from dataclasses import dataclass, field

import numpy as np

from rayshard.coding.blocks import Block, packed
from rayshard.coding.encoding import Encoding
from rayshard.model.delays import DelaySource, Mode
from rayshard.model.plan import MasterPlan
from rayshard.runtime.master.lateness import History
from rayshard.runtime.master.round import chunk_layout
from rayshard.runtime.worker.shards import NodeJob


@dataclass(frozen=True)
class JobSpec:
    """`plan` fixes the code, and `delays` holds the draws to inject, by node.

    A `transposed` job multiplies by Aᵀ. One with `copies` in place of parity multiplies both ways.
    A node's finished chunks wait up to `hold_s` for its next ones. The master `steps_in` when a
    product is late, and not only when nodes are lost.
    """

    plan: MasterPlan
    mode: Mode = "resident"
    delays: dict[str, DelaySource] = field(default_factory=dict)
    transposed: bool = False
    copies: bool = False
    hold_s: float = 0.0
    steps_in: bool = False


class Assignment:
    """A plan as rounds use it. Later ones of a job have higher `revision`s, and the same code."""

    def __init__(self, revision: int, plan: MasterPlan, mode: Mode) -> None:
        self.revision = revision
        self.plan = plan
        self.layout = chunk_layout(plan)
        self.coded_blocks = plan.coded_blocks
        self.has_spares = any(node.spare_blocks for node in plan.nodes)
        # The blocks that each node keeps between rounds.
        self.resident = {
            node.node: frozenset(node.blocks + node.spare_blocks)
            if mode == "resident" or node.node == plan.name
            else frozenset()
            for node in plan.nodes
        }

    def in_order(self, name: str) -> tuple[int, ...]:
        """A node's resident blocks, as it computes them."""
        if not self.resident.get(name):
            return ()
        return next(
            node.blocks + node.spare_blocks for node in self.plan.nodes if node.node == name
        )


class Job:
    """Rounds follow `assignment`, until the nodes hold what the `upcoming` one needs."""

    def __init__(
        self, number: int, spec: JobSpec, encoding: Encoding, assignment: Assignment
    ) -> None:
        self.number = number
        self.spec = spec
        self.encoding = encoding
        self.assignment = assignment
        self.upcoming: Assignment | None = None
        self.history = History()
        self._chunks: dict[bytes, np.ndarray] = {}
        encoding.extend(assignment.coded_blocks)

    @property
    def target(self) -> Assignment:
        return self.upcoming or self.assignment

    @property
    def shipped_layouts(self) -> list[np.ndarray]:
        """The shards whose rows the master may have to send during a round."""
        plan, layout = self.assignment.plan, self.assignment.layout
        if plan.speculate_after_s is not None:
            return layout
        shards = zip(plan.nodes, layout, strict=True)
        return [chunks for n, chunks in shards if self.spec.mode == "ship" and n.node != plan.name]

    @property
    def shipped_bytes(self) -> int:
        return sum(chunk.nbytes for chunk in self._chunks.values())

    def pack_for_shipping(self, blocks: dict[int, Block]) -> None:
        """It takes those out of `blocks`, to free them as it goes."""
        for chunk in (chunk for layout in self.shipped_layouts for chunk in layout):
            if (key := chunk.tobytes()) not in self._chunks:
                self._chunks[key] = packed([blocks.pop(block) for block in chunk.tolist()])

    def shipped_chunks(self, layout: np.ndarray) -> list[np.ndarray]:
        return [self._chunks[chunk.tobytes()] for chunk in layout]

    def node_job(self, name: str) -> NodeJob:
        for node in self.target.plan.nodes:
            if node.node == name:
                return NodeJob(node.compute_share, node.bandwidth_share, self.spec.delays.get(name))
        return NodeJob()
