"""The thread that keeps every job's shards as its plan wants them, apart from the rounds."""

import threading
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

from rayshard.errors import InputError, RayshardError, RunError
from rayshard.runtime.master.job import Assignment, Job
from rayshard.runtime.master.nodes import Nodes
from rayshard.runtime.master.shards.builder import REBUILT, Builder, Report, Workshop
from rayshard.runtime.master.shards.holdings import Instruction
from rayshard.runtime.wire.calls import portable

_POLL_S = 0.25
# A healthy worker answers Ray within this, so it is waited for before a job counts as ready.
_GRACE_S = 0.5
_MOST_FAILURES = 4
_HUNG_REST_S = 5.0


@dataclass
class _Kept:
    """A job with its builder. The `first_time`, the user waits, and is given any `error`."""

    job: Job
    builder: Builder
    first_time: bool
    error: RayshardError | None = None
    source_error: RayshardError | None = None


class ShardKeeper:
    """It hands each job's `holdings` the news, and their instructions to the job's builder."""

    def __init__(self, workshop: Workshop, nodes: Nodes) -> None:
        self._workshop = workshop
        self._members = workshop.membership.members
        self._changed = workshop.membership.changed
        self._nodes = nodes
        self._kept: dict[int, _Kept] = {}
        self._revisions: dict[int, Assignment] = {}
        self._discarded: set[int] = set()
        workshop.membership.on_change = self._follow
        workshop.restore = self._restore
        threading.Thread(target=self._keep, name="rayshard-shards", daemon=True).start()

    def __contains__(self, number: int) -> bool:
        return number in self._kept

    def job(self, number: int) -> Job:
        return self._kept[number].job

    def add(self, job: Job, builder: Builder, known: bool, limit_s: float) -> None:
        """Give `job` to its workers. Those that do not answer get it later, in the background.

        One that is `known` from before a restart keeps its shards. Another is waited for until it
        is whole, or has had no worker for `limit_s`.
        """
        kept = _Kept(job, builder, first_time=not known)
        with self._changed:
            if job.number in self._discarded:
                raise RunError("The job was given up.")
            for member in self._members.values():
                job.holdings.adopt(member.name, member.brought.pop(job.number, None), known)
            self._kept[job.number] = kept
            self._changed.notify_all()
            alone_s = 0.0
            while not self._is_ready(kept):
                if kept.error or job.discarded:
                    raise kept.error or RunError("The job was given up.")
                if not self._changed.wait(_POLL_S):
                    alone_s = alone_s + _POLL_S if job.holdings.stranded(self._ready()) else 0.0
                if alone_s > limit_s:
                    raise RunError(
                        f"No worker has answered for {limit_s:g} s, so A could not be read. Check "
                        "the cluster with `rayshard doctor`."
                    )
            kept.first_time = False

    def revise(self, number: int, assignment: Assignment) -> None:
        """Move a job to `assignment`, once the workers hold what that needs."""
        with self._changed:
            known = self._revisions.get(number)
            if not known or known.revision < assignment.revision:
                self._revisions[number] = assignment
                self._changed.notify_all()

    def remove(self, number: int) -> None:
        with self._changed:
            self._discarded.add(number)
            self._revisions.pop(number, None)
            if kept := self._kept.pop(number, None):
                kept.job.discarded = True
                kept.job.holdings.underway.clear()
            self._workshop.own.drop(number)
            for member in self._members.values():
                member.contact.actor.close_job.remote(self._workshop.membership.key, number)
            self._changed.notify_all()

    def distrust(self, job: Job, name: str) -> None:
        with self._changed:
            job.holdings.distrust(name, time.monotonic())
            self._changed.notify_all()

    def _restore(self, rows: range) -> Any:
        """The matrix's `rows`, from the shards of its first job."""
        with self._changed:
            job = self._kept[min(self._kept)].job
            holding = job.holdings.holders(self._ready())
        holders = self._workshop.holders(job.number, holding)

        def fetch(block: int, part: slice) -> Any:
            if block in holding:
                return holders.fetch(block, part)
            if not (mix := job.encoding.mix([block], holding)):
                raise RunError(f"Too few are left to rebuild rows {rows.start}:{rows.stop} of A.")
            return holders.mixed(mix, part)[0]

        return job.encoding.restore(rows, fetch)

    def _ready(self) -> list[str]:
        silent = self._nodes.silent()
        return [name for name, m in self._members.items() if m.answering and name not in silent]

    def _is_ready(self, kept: _Kept) -> bool:
        if not kept.builder.complete or not kept.first_time:
            return kept.builder.complete
        holdings, resident = kept.job.holdings, kept.job.assignment.resident

        def unfilled(names: list[str]) -> list[str]:
            tried = (n for n in names if n in resident and holdings.setbacks[n] < _MOST_FAILURES)
            return [name for name in tried if not holdings.holds(name, resident[name])]

        if not unfilled(self._ready()) and (doubted := unfilled(list(self._members))):
            self._workshop.membership.await_answers(_GRACE_S, self._members.keys() - doubted)
        return not unfilled(self._ready())

    def _follow(self, name: str) -> None:
        member = self._members.get(name)
        for number, kept in self._kept.items():
            brought = member.brought.pop(number, None) if member else None
            kept.job.holdings.adopt(name, brought, kept.builder.may_mix)

    def _keep(self) -> None:
        with self._changed:
            while True:
                settled = [self._attempt(kept) for kept in list(self._kept.values())]
                self._changed.wait(None if all(settled) else _POLL_S / 5)

    def _attempt(self, kept: _Kept) -> bool:
        try:
            return self._tend(kept)
        except Exception as error:
            # Without this thread nothing would heal, and a first set-up would never end.
            if kept.first_time:
                kept.error = portable(error)
            self._workshop.notices.give(f"Could not look after the shards: {portable(error)}")
            return False

    def _tend(self, kept: _Kept) -> bool:
        """Returns whether there is nothing to do until something changes."""
        job, builder, holdings = kept.job, kept.builder, kept.job.holdings
        if kept.error:
            return True
        newest = self._revisions.get(job.number)
        if newest and newest.revision > job.target.revision and not kept.first_time:
            job.encoding.extend(newest.coded_blocks)
            job.upcoming = newest
        if job.can_follow_upcoming(
            {n: member.contact.machine for n, member in self._members.items()}
        ):
            job.follow_upcoming()
        ready = self._ready()
        instructions = holdings.next(
            job.target.in_order,
            job.in_use(),
            ready,
            time.monotonic(),
            may_mix=builder.may_mix,
            first_time=kept.first_time,
        )
        builder.carry_out(job, instructions, holdings.holders(ready), partial(self._take, kept))
        wanted = job.target.resident
        filled = all(holdings.holds(name, wanted[name]) for name in wanted.keys() & self._members)
        return filled and builder.complete and not job.upcoming and not job.outgoing

    def _take(self, kept: _Kept, instruction: Instruction | None, report: Report) -> None:
        """Take in how an instruction ended, or some other work of the builder's."""
        with self._changed:
            self._changed.notify_all()
            if instruction and report.fault == "away" and report.held is None and kept.first_time:
                self._count_lost_reads(kept, instruction)
            if instruction is None:
                if report.fault == "source" and not kept.builder.complete:
                    kept.error = kept.error or report.error
                elif report.culprit:
                    self._workshop.membership.doubt(report.culprit)
            elif kept.job.holdings.finish(instruction, report.held):
                if report.fault:
                    self._take_fault(kept, instruction.node, report)
                elif kept.source_error and (instruction.mixes or instruction.reads):
                    if instruction.mixes:
                        self._workshop.notices.give(f"{kept.source_error} {REBUILT}")
                    kept.source_error = None

    def _take_fault(self, kept: _Kept, name: str, report: Report) -> None:
        holdings, now, error = kept.job.holdings, time.monotonic(), report.error
        holdings.set_back(name, now, _HUNG_REST_S * (report.fault == "hung" and kept.first_time))
        if report.fault == "away":
            self._workshop.membership.doubt(report.culprit or name)
        elif report.fault == "no room":
            error = InputError(f"Worker {name} on {self._members[name].contact.info.host}: {error}")
        elif not kept.first_time:
            holdings.doubt_source(now)
            kept.source_error = error
        if kept.first_time and report.fault in ("source", "no room"):
            kept.error = kept.error or error
        elif report.fault == "no room" or holdings.setbacks[name] == _MOST_FAILURES:
            message = f"Could not fill worker {name}, and will keep trying."
            if not any(notice.startswith(message) for notice in self._workshop.notices.given):
                self._workshop.notices.give(f"{message} {error}")

    def _count_lost_reads(self, kept: _Kept, instruction: Instruction) -> None:
        if (most := kept.job.holdings.lose_reads(instruction)) >= _MOST_FAILURES:
            kept.error = RunError(
                f"The worker that reads some of A's rows was lost {most} times. Check that their "
                "source neither crashes nor runs out of memory."
            )
