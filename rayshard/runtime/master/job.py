"""A job: one master's plan, with everything needed to run it round after round."""

from dataclasses import dataclass, field

import numpy as np

from rayshard.coding.encoder import Encoder
from rayshard.model.delays import DelaySource, Mode
from rayshard.model.plan import MasterPlan
from rayshard.runtime.master.round import chunk_layout
from rayshard.runtime.worker.task import NodeJob


@dataclass(frozen=True)
class JobSpec:
    """`delays` holds the draws to inject, by node. A `transposed` job multiplies by Aᵀ."""

    number: int
    plan: MasterPlan
    mode: Mode
    delays: dict[str, DelaySource] = field(default_factory=dict)
    transposed: bool = False


class Job:
    """A job on its master. `coded` is kept only if rows are sent during rounds."""

    def __init__(self, spec: JobSpec, matrix: np.ndarray, dtype: np.dtype, cpus: int) -> None:
        plan = spec.plan
        self.spec = spec
        self.layout = chunk_layout(plan)
        self.blocks = {
            n.node: blocks.ravel() for n, blocks in zip(plan.nodes, self.layout, strict=True)
        }
        source = matrix.T if spec.transposed else matrix
        self.encoder = Encoder(source, dtype, plan.block_rows, plan.coded_blocks, cpus)
        self.coded: np.ndarray | None = None

    @property
    def ships_in_rounds(self) -> bool:
        return self.spec.mode == "ship" or self.spec.plan.speculate_after_s is not None

    def node_job(self, name: str) -> NodeJob:
        node = next(node for node in self.spec.plan.nodes if node.node == name)
        return NodeJob(node.compute_share, node.bandwidth_share, self.spec.delays.get(name))
