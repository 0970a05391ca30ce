"""What a caller may ask of a policy, and what a policy returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from rayshard.model.delays import Mode
from rayshard.model.plan import MasterPlan
from rayshard.model.scenario import Scenario

Objective = Literal["mean", "p95", "p99"]


@dataclass(frozen=True)
class PlanOptions:
    """`block_rows` and `max_redundancy` are the policy's to choose when None.

    `message_s` is what one message costs on the channel in use, where that is known.
    """

    mode: Mode = "ship"
    objective: Objective = "mean"
    max_redundancy: float | None = None
    block_rows: int | None = None
    max_masters_per_worker: int | None = None
    sca_decay: float = 0.995
    seed: int = 0
    message_s: float | None = None


@dataclass(frozen=True)
class Allocation:
    masters: tuple[MasterPlan, ...]
    notes: tuple[str, ...] = ()


Policy = Callable[[Scenario, PlanOptions], Allocation]
