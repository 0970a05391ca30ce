"""A scenario's masters on a pool of workers, playing rounds of its plans."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rayshard.errors import RunError
from rayshard.experiments.inputs import Inputs
from rayshard.model.delays import DelaySource
from rayshard.model.injected import delay_sources, with_draws
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord, RoundRecord
from rayshard.model.scenario import Scenario
from rayshard.runtime.driver.matrix import take_matrix
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.driver.remote_master import RemoteJob, RemoteMaster
from rayshard.runtime.master.job import JobSpec
from rayshard.runtime.settings import Limits
from rayshard.runtime.wire.messages import WARM_UP


@dataclass(frozen=True)
class EncodedPlan:
    """A plan whose masters have encoded. It has one job and one set of sources per master."""

    plan: Plan
    jobs: tuple[RemoteJob, ...]
    sources: tuple[dict[str, DelaySource], ...]
    encode_s: float


class LiveMasters:
    """A scenario's masters, which run until the end of a `with` block.

    With a `seed`, nodes inject the delays that it draws from the scenario's laws.
    """

    def __init__(
        self,
        pool: Pool,
        scenario: Scenario,
        inputs: Sequence[Inputs],
        limits: Limits,
        seed: int | None,
    ) -> None:
        self._inputs = inputs
        self._deadline_s = limits.deadline
        self._sources = tuple(
            {} if seed is None else delay_sources(scenario, index, seed)
            for index in range(len(inputs))
        )
        self._turn = 0
        self.masters: list[RemoteMaster] = []
        self.results: list[np.ndarray] = []
        with ExitStack() as stack:
            for master, own in zip(scenario.masters, inputs, strict=True):
                matrix = take_matrix(own.matrix, own.dtype)
                remote = RemoteMaster(pool, master.name, matrix, limits, master.pin)
                stack.callback(remote.close)
                self.masters.append(remote)
            # A law of SciPy takes a second to import, which is no part of the first encoding.
            for sources in self._sources:
                pool.preload(sources)
            self._closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def prepare(self, plan: Plan) -> EncodedPlan:
        sources = self._sources
        jobs = tuple(
            master.prepare(JobSpec(own, plan.mode, delays))
            for master, own, delays in zip(self.masters, plan.masters, sources, strict=True)
        )
        return EncodedPlan(plan, jobs, sources, max(job.prepared.encode_s for job in jobs))

    def warm_up(self, encoded: EncodedPlan) -> None:
        """Pay for first connections and first calls outside the measured rounds."""
        self.play(encoded, WARM_UP)

    def discard(self, encoded: EncodedPlan) -> None:
        for master, job in zip(self.masters, encoded.jobs, strict=True):
            master.discard(job)

    def play(self, encoded: EncodedPlan, round_index: int) -> RoundRecord:
        """One round, with all masters at once. Leaves their products in `results`."""
        self._turn += 1
        columns = [inputs.column(self._turn) for inputs in self._inputs]
        waits = [
            master.submit(job, round_index, column)
            for master, job, column in zip(self.masters, encoded.jobs, columns, strict=True)
        ]
        ended, failures = [], []
        for index, wait in enumerate(waits):
            try:
                ended.append((index, *wait()))
            except RunError as error:
                failures.append(str(error))
        # Checking starts only now, so that it takes no CPU from a master still at work.
        records = []
        for index, result, round_log in ended:
            error_size = self._inputs[index].error(self._turn, result)
            assert round_log
            record = replace(
                round_log.record, error=error_size if math.isfinite(error_size) else None
            )
            if encoded.sources[index] and round_index != WARM_UP:
                record = with_draws(
                    record, encoded.plan, index, encoded.sources[index], round_index
                )
            records.append(record)
        self.results = [result[:, 0] for _, result, _ in ended]
        played = RoundRecord(round_index, encoded.plan.policy, tuple(records))
        return self.failed(played, " ".join(failures)) if failures else played

    def failed(self, record: RoundRecord, why: str) -> RoundRecord:
        return replace(record, failure=why, deadline_s=self._deadline_s)

    def time_nodes(
        self, encoded: EncodedPlan, index: int, round_index: int, nodes: set[str]
    ) -> MasterRecord:
        """Have one master give `nodes` their tasks and wait for all of them, without decoding."""
        column = self._inputs[index].column(round_index)
        return self.masters[index].time_nodes(encoded.jobs[index], round_index, column, nodes)
