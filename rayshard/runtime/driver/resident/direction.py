"""The shards of A or of its transpose: their job, its changes of plan, and its records."""

import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

from rayshard.model.injected import with_draws
from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import MasterRecord
from rayshard.planning.operator.adapter import OperatorAdapter
from rayshard.planning.operator.team import Team
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.driver.remote_master import RemoteJob, RemoteMaster
from rayshard.runtime.driver.resident.layout import SEED, Layout, Task
from rayshard.runtime.driver.resident.recording import Recording
from rayshard.runtime.master.round_log import RoundLog


class Direction:
    """`job` was planned for `team`."""

    def __init__(
        self,
        master: RemoteMaster,
        job: RemoteJob,
        task: Task,
        layout: Layout,
        team: Team,
        adapt: bool,
    ) -> None:
        self.job = job
        self._master = master
        self._task = task
        self._layout = layout
        self._team = team
        self._plan = self._recorded_plan = job.spec.plan
        self._adapter = self._new_adapter() if adapt else None
        self._replanning = threading.Lock()
        self._recorder: Recording | None = None

    def record_in(self, directory: Path, pool: Pool) -> None:
        task, layout = self._task, self._layout
        settings = {
            "source": "operator",
            "seed": SEED,
            "mode": "resident",
            "delays": task.delays,
            "tolerate": layout.tolerate,
            "transposed": task.transposed,
            "stored_bytes": self._master.status(self.job).stored_bytes,
            "encode_s": {layout.policy: self.job.prepared.encode_s},
            **({} if task.scenario else {"laws": "unknown"}),
        }
        plan = task.described(layout.policy, self._plan)
        self._recorder = Recording(directory, pool, plan, settings)

    def follow(self, team: Team) -> None:
        """Move blocks if the workers have changed."""
        if team is self._team:
            return
        with self._replanning:
            self._team = team
            self._move_to(self._layout.respread(self._plan, team))
            self._adapter = self._adapter and self._new_adapter()

    def take_in(self, round_log: RoundLog, round_index: int) -> None:
        if recorder := self._recorder:
            if round_log.plan is not self._recorded_plan:
                self._recorded_plan = round_log.plan
                recorder.revise(self._task.described(self._layout.policy, round_log.plan))
            recorder.add(round_log.totals.delay_s, partial(self.record, round_log, round_index))
        if self._adapter:
            with self._replanning:
                self._adapter.observe(round_log.by_work().record)
                if plan := self._adapter.revise(self.job.prepared.encode_s):
                    self._move_to(plan)

    def take_failure(self, reason: str) -> None:
        if self._recorder:
            self._recorder.add_failure(reason)

    def record(self, round_log: RoundLog, round_index: int) -> MasterRecord:
        if not (sources := self.job.spec.delays):
            return round_log.record
        plan = self._task.described(self._layout.policy, round_log.plan)
        return with_draws(round_log.record, plan, 0, sources, round_index)

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    def _move_to(self, plan: MasterPlan) -> None:
        if plan != self._plan:
            self._plan = plan
            self._master.revise(self.job, plan)

    def _new_adapter(self) -> OperatorAdapter:
        def respread(plan: MasterPlan, speeds: dict[str, float]) -> MasterPlan:
            return self._layout.respread(plan, replace(self._team, speeds=speeds))

        return OperatorAdapter(self._plan, self._team.workers, respread)
