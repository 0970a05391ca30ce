"""How an operator's matrix is laid out on the workers: by `tolerate`, or by a policy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from rayshard.model.delays import DelayLaw, Delays
from rayshard.model.injected import delay_sources
from rayshard.model.plan import MasterPlan, Plan
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.planning.operator.redundancy import Redundancy
from rayshard.planning.operator.team import Team
from rayshard.planning.options import PlanOptions
from rayshard.planning.policies import plan_with
from rayshard.runtime.master.job import Dealt, JobSpec, Stretches
from rayshard.runtime.sizes import Size

SEED = 0
# A worker that needs less than this for its whole shard sends one message.
_HOLD_S = 2e-3
_UNKNOWN_LAW = DelayLaw(0.0, 1.0)


@dataclass(frozen=True)
class Role:
    """The part that a set of shards plays: master `index` of `scenario`, if there is one."""

    master: Master
    transposed: bool
    scenario: Scenario | None
    index: int
    delays: Delays

    def described(self, policy: str, plan: MasterPlan) -> Plan:
        """`plan` with this master alone in its scenario, as records and draws need it."""
        if self.scenario:
            return Plan(self.scenario.alone(self.index), policy, (plan,), "resident")
        workers = tuple(Worker(node.node, (_UNKNOWN_LAW,)) for node in plan.nodes)
        return Plan(Scenario("operator", (self.master,), workers), policy, (plan,), "resident")

    def spec(self, plan: MasterPlan, coding: Dealt | Stretches, hold_s: float) -> JobSpec:
        injected = {}
        if self.scenario and self.delays != "none":
            injected = delay_sources(self.scenario, self.index, SEED)
        # Injected stragglers are there to be measured, so the master must not hide them.
        return JobSpec(plan, "resident", injected, coding, hold_s, not injected)


class Layout(Protocol):
    """A way to plan shards. `tolerate` is None where it was not asked for.

    Its first set of shards `fuses` Aᴴ A x, if that can take one trip.
    """

    @property
    def policy(self) -> str: ...
    @property
    def tolerate(self) -> int | None: ...
    @property
    def redundancy(self) -> Redundancy: ...

    @property
    def fuses(self) -> bool: ...

    def first(self, role: Role, team: Team) -> MasterPlan: ...
    def spec(self, role: Role, plan: MasterPlan, size: Size) -> JobSpec: ...

    def respread(self, plan: MasterPlan, team: Team) -> MasterPlan:
        """The same code for workers that have changed."""


@dataclass(frozen=True)
class TolerantLayout:
    """A layout for `tolerate` silent workers. A `movable` one expects its team to change."""

    redundancy: Redundancy
    tolerate: int
    movable: bool
    with_room: Callable[[Team], Team]
    fuses = True

    @property
    def policy(self) -> str:
        return f"tolerate={self.tolerate}"

    def first(self, role: Role, team: Team) -> MasterPlan:
        # The adjoint may be first used when machines have been lost.
        tolerate = min(self.tolerate, team.most_tolerated)
        name, rows = role.master.name, role.master.rows
        return self.redundancy.first_plan(name, rows, self.with_room(team), tolerate, self.movable)

    def spec(self, role: Role, plan: MasterPlan, size: Size) -> JobSpec:
        if role.transposed:
            return role.spec(plan, Dealt(transposed=True), _HOLD_S)
        return role.spec(plan, Stretches(*self.redundancy.cut(plan, size.row_lengths)), _HOLD_S)

    def respread(self, plan: MasterPlan, team: Team) -> MasterPlan:
        return self.redundancy.spread(plan, self.with_room(team), self.tolerate)


@dataclass(frozen=True)
class PolicyLayout:
    """A policy's shards. Workers keep their names and their loads, wherever they are replaced."""

    redundancy: Redundancy
    policy: str
    message_s: float
    tolerate: None = None
    fuses = False

    def first(self, role: Role, team: Team) -> MasterPlan:
        assert role.scenario
        options = PlanOptions("resident", seed=SEED, message_s=self.message_s)
        return plan_with(role.scenario, self.policy, options).masters[role.index]

    def spec(self, role: Role, plan: MasterPlan, size: Size) -> JobSpec:
        return role.spec(plan, Dealt(role.transposed), hold_s=0.0)

    def respread(self, plan: MasterPlan, team: Team) -> MasterPlan:
        return plan


def transposed_role(role: Role) -> Role:
    """A row of the transpose is longer or shorter, and takes that much more or less time."""
    rows, cols = role.master.rows, role.master.cols
    master, scenario = replace(role.master, rows=cols, cols=rows), role.scenario
    if scenario:
        scenario = scenario.for_matrix(role.index, (cols, rows), master.dtype).with_laws(
            lambda law: replace(law.scaled(rows / cols), latency=law.latency)
        )
    return replace(role, master=master, transposed=True, scenario=scenario)
