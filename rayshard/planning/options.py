"""What a caller may ask of a policy, and what a policy returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from rayshard.model.delays import Mode
from rayshard.model.plan import MasterPlan, Plan
from rayshard.model.scenario import Scenario

Objective = Literal["mean", "p95", "p99"]


@dataclass(frozen=True)
class PlanOptions:
    """The arguments of `plan`. `block_rows` and `max_redundancy` are the policy's when None.

    A plan that will run live has a `channel_message_s`: what a message costs on its channel.
    """

    mode: Mode = "ship"
    objective: Objective = "mean"
    max_redundancy: float | None = None
    block_rows: int | None = None
    max_masters_per_worker: int | None = None
    sca_decay: float = 0.995
    seed: int = 0
    message_s: float | None = None
    channel_message_s: float | None = None

    def given_message_s(self, scenario: Scenario) -> float | None:
        """The cost of a message to plan for, unless it is left to the scenario."""
        if self.message_s is not None or scenario.costs:
            return self.message_s
        return self.channel_message_s


@dataclass(frozen=True)
class Allocation:
    """The result of a built-in policy: each master's plan, and notes for the user."""

    masters: tuple[MasterPlan, ...]
    notes: tuple[str, ...] = ()


Policy = Callable[[Scenario, PlanOptions], Allocation]
# What a user may give as a policy. A str is a policy's name, or FILE.py:FUNCTION.
PolicyLike = str | Plan | Callable[[Scenario], Plan]
