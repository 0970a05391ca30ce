"""What the two ways of making shards have in common: by the workers, and by their master."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from rayshard.coding.encoding import Encoding
from rayshard.coding.shared.notes import Stretch
from rayshard.errors import InputError, RayshardError
from rayshard.model.plan import MasterPlan
from rayshard.runtime.master.job import Job
from rayshard.runtime.master.matrix_rows import MatrixRows
from rayshard.runtime.master.membership import Membership
from rayshard.runtime.master.notices import Notices
from rayshard.runtime.master.shards.holdings import Instruction
from rayshard.runtime.wire.calls import UnreachableError, portable
from rayshard.runtime.worker.fill.holders import Holders
from rayshard.runtime.worker.fill.orders import Fill, Order, Outcome
from rayshard.runtime.worker.shards import Shards

REBUILT = "The rows were rebuilt from the workers' shards instead."
_POLL_S = 0.25
_MOST_DOUBLINGS = 4
_MOST_MIXED_TOGETHER = 8

# What stopped an instruction. A worker that is "away" may be its own, or one that it asked.
Fault = Literal["away", "no room", "source", "hung"]


class Report(NamedTuple):
    """How an instruction ended: what its worker has `held` since, if known, and any `fault`."""

    held: dict[int, int] | None
    fault: Fault | None = None
    error: RayshardError | None = None
    culprit: str | None = None


@dataclass
class Workshop:
    """What a builder works with. Workers may be quiet for `timeout` seconds in a call.

    `own` are the master's blocks. `rows_done` counts rows of any kind, to show progress.
    `restore` gives some of the matrix's rows from the shards of another job.
    """

    membership: Membership
    rows: MatrixRows
    own: Shards
    notices: Notices
    cpus: int
    timeout: float
    restore: Callable[[range], Any] = field(init=False)
    rows_done: int = 0
    # A restarted master's attempts must count as later than any of the last one's.
    attempts: Iterator[int] = field(default_factory=lambda: count(time.time_ns()))

    def holders(self, job: int, holding: Mapping[int, str]) -> Holders:
        def ask(
            name: str, _: object, method: str, arguments: tuple[Any, ...], wait_s: float
        ) -> Any:
            return self.membership.call(name, method, *arguments, timeout=wait_s)

        return Holders(ask, "", job, holding, dict.fromkeys(holding.values()), self.timeout)


class Builder(Protocol):
    """The maker of one job's blocks.

    It is `complete` once the master has all that products need, and `may_mix` from when it knows
    how. Of the time that this took, `redundancy_s` went into redundancy.
    """

    source_gives_all: bool

    @property
    def encoding(self) -> Encoding: ...
    @property
    def complete(self) -> bool: ...
    @property
    def may_mix(self) -> bool: ...

    def redundancy_s(self, plan: MasterPlan, began: float, ended: float) -> float: ...

    def memory(self) -> Any:
        """What a restarted master needs in place of reading the matrix again, or None."""

    def carry_out(
        self,
        job: Job,
        instructions: list[Instruction],
        holders: Mapping[int, str],
        report: Callable[[Instruction | None, Report], None],
    ) -> None:
        """Start on `instructions`, and on whatever else makes it complete. It does not wait."""


class OpenOrder:
    """One instruction on its way through a worker."""

    def __init__(self, workshop: Workshop, job: Job, instruction: Instruction) -> None:
        self.instruction = instruction
        self._workshop = workshop
        self._job = job
        self._fill = Fill(job.number, next(workshop.attempts))
        # A slow link or source gets longer on each later try.
        self.leniency = 2 ** min(job.holdings.setbacks[instruction.node], _MOST_DOUBLINGS)
        self._timeout = workshop.timeout * self.leniency
        self.failure: Report | None = None

    def begin(
        self,
        reads: list[tuple[Stretch, np.ndarray | None]],
        second_reads: dict[int, range] | None = None,
    ) -> None:
        job, instruction = self._job, self.instruction
        holders, members = instruction.holders, self._workshop.membership.members.copy()
        starts = range(0, len(instruction.mixes), _MOST_MIXED_TOGETHER)
        groups = (instruction.mixes[start : start + _MOST_MIXED_TOGETHER] for start in starts)
        mixes = [mix for group in groups if (mix := job.encoding.mix(group, holders))]
        used = {*instruction.copies, *(term.block for mix in mixes for term in mix.terms)}
        places = {block: i for i, block in enumerate(job.target.in_order.get(instruction.node, ()))}
        order = Order(
            self._fill,
            job.terms(instruction.node),
            instruction.keep,
            tuple(sorted(instruction.reads + instruction.mixes, key=lambda b: places.get(b, 0))),
            sum(map(job.encoding.block_bytes, instruction.new)),
            reads,
            instruction.copies,
            mixes,
            second_reads or {},
            {block: holders[block] for block in used},
            {name: members[name].address if name in members else None for name in holders.values()},
            self._timeout,
        )
        self._call("begin", order)

    def store(self, pieces: dict[int, Any]) -> None:
        self._call("store", self._fill, pieces)

    def wait(self, hangs: Callable[[int, float], bool]) -> bool:
        """Returns whether the worker has ended. `hangs` judges by its rows and idle seconds."""
        rows, steps, idle_s = 0, 0, 0.0
        member = self._workshop.membership.members.get(self.instruction.node)
        # A worker that is called by Ray must not wait, as its rounds come the same way.
        there_s = _POLL_S if member and member.route else 0.0
        while self._job.holdings.underway.get(self.instruction.node) is self.instruction:
            if not (progress := self._call("progress", self._fill, there_s)):
                return True
            self._workshop.rows_done += progress.rows - rows
            if progress.ended:
                return True
            if not there_s:
                time.sleep(_POLL_S / 10)
            # Polls are counted, and not the clock, which runs on while a job is suspended.
            idle_s = 0.0 if progress.steps > steps else idle_s + (there_s or _POLL_S / 10)
            rows, steps = progress.rows, progress.steps
            if hangs(rows, idle_s):
                return False
        return True

    def finish(self) -> tuple[Outcome | None, Report]:
        outcome = self._call("finish", self._fill)
        if self.failure:
            return None, self.failure
        fault: Fault | None = None
        if outcome.error:
            away = outcome.culprit or isinstance(outcome.error, UnreachableError)
            fault = "away" if away else "source"
        return outcome, Report(outcome.held, fault, outcome.error, outcome.culprit)

    def _call(self, method: str, *arguments: Any) -> Any:
        """Returns None from the first failure on."""
        if self.failure:
            return None
        name = self.instruction.node
        try:
            return self._workshop.membership.call(name, method, *arguments, timeout=self._timeout)
        except RayshardError as error:
            self.failure = Report(
                None, "no room" if isinstance(error, InputError) else "away", error
            )
            return None


def in_background(work: Callable[[], None], failed: Callable[[Report], None]) -> None:
    """Nobody must be left waiting for `work`, whatever it meets."""

    def run() -> None:
        try:
            work()
        except Exception as error:
            failed(Report(None, "source", portable(error)))

    threading.Thread(target=run, name="rayshard-shards", daemon=True).start()
