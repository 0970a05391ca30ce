"""How an operator's matrix is laid out on the workers: by `tolerate`, or by a policy."""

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
from rayshard.runtime.master.job import JobSpec

SEED = 0
# A worker that needs less than this for its whole shard sends one message.
_HOLD_S = 2e-3
_UNKNOWN_LAW = DelayLaw(0.0, 1.0)


@dataclass(frozen=True)
class Task:
    """One direction of an operator: master `index` of `scenario`, where the cluster has one."""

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

    def spec(self, plan: MasterPlan, copies: bool, hold_s: float) -> JobSpec:
        injected = {}
        if self.scenario and self.delays != "none":
            injected = delay_sources(self.scenario, self.index, SEED)
        # Injected stragglers are there to be measured, so the master must not hide them.
        return JobSpec(plan, "resident", injected, self.transposed, copies, hold_s, not injected)


class Layout(Protocol):
    """`tolerate` is None where it was not asked for."""

    @property
    def policy(self) -> str: ...
    @property
    def tolerate(self) -> int | None: ...
    @property
    def redundancy(self) -> Redundancy: ...

    def first(self, task: Task, team: Team) -> JobSpec: ...

    def respread(self, plan: MasterPlan, team: Team) -> MasterPlan:
        """The same code for workers that have changed."""


@dataclass(frozen=True)
class TolerantLayout:
    """A `movable` one expects its workers, or their speeds, to change."""

    redundancy: Redundancy
    tolerate: int
    movable: bool

    @property
    def policy(self) -> str:
        return f"tolerate={self.tolerate}"

    def first(self, task: Task, team: Team) -> JobSpec:
        # The adjoint may be first used when machines have been lost.
        tolerate = min(self.tolerate, team.most_tolerated)
        name, rows = task.master.name, task.master.rows
        plan = self.redundancy.first_plan(name, rows, team, tolerate, self.movable)
        return task.spec(plan, self.redundancy.copies, _HOLD_S)

    def respread(self, plan: MasterPlan, team: Team) -> MasterPlan:
        return self.redundancy.spread(plan, team, self.tolerate)


@dataclass(frozen=True)
class PolicyLayout:
    """The scenario's workers keep their names and their loads, wherever they are replaced."""

    redundancy: Redundancy
    policy: str
    message_s: float
    tolerate: None = None

    def first(self, task: Task, team: Team) -> JobSpec:
        assert task.scenario
        options = PlanOptions("resident", seed=SEED, message_s=self.message_s)
        plan = plan_with(task.scenario, self.policy, options).masters[task.index]
        return task.spec(plan, copies=False, hold_s=0.0)

    def respread(self, plan: MasterPlan, team: Team) -> MasterPlan:
        return plan


def transposed_task(task: Task) -> Task:
    """A row of the transpose is longer or shorter, and takes that much more or less time."""
    rows, cols = task.master.rows, task.master.cols
    master, scenario = replace(task.master, rows=cols, cols=rows), task.scenario
    if scenario:
        scenario = scenario.for_matrix(task.index, (cols, rows), master.dtype).with_laws(
            lambda law: replace(law.scaled(rows / cols), latency=law.latency)
        )
    return replace(task, master=master, transposed=True, scenario=scenario)
