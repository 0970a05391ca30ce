"""Keeping every worker's shards as the plans want them, off the thread that runs rounds."""

import threading
import time
from collections.abc import Callable, Collection

import ray

from rayshard.runtime.master.job import Assignment, Job
from rayshard.runtime.master.membership import Member, Membership, new_id
from rayshard.runtime.master.supply import Supply
from rayshard.runtime.master.supply.delivery import Delivery, Recipient
from rayshard.runtime.worker.shards import Fill, Shards

_MOST_DOUBLINGS = 4
_LONGEST_PAUSE_S = 30.0


class ShardKeeper:
    """A job changes its assignment only between rounds, under `between_rounds`."""

    def __init__(
        self,
        membership: Membership,
        supply: Supply,
        own: Shards,
        between_rounds: threading.Lock,
        timeout: float,
        notify: Callable[[str], None],
    ) -> None:
        self._membership = membership
        self._supply = supply
        self._own = own
        self._between_rounds = between_rounds
        self._timeout = timeout
        self._notify = notify
        self._tending = threading.Lock()
        self._revisions: dict[int, Assignment] = {}
        self.jobs: dict[int, Job] = {}
        threading.Thread(target=self._keep_tending, name="rayshard-shards", daemon=True).start()

    def add_job(self, job: Job, silent: Collection[str], learned: bool) -> float:
        """Give `job` to its nodes, and return the seconds that it took to encode and send.

        The `silent`, and those that do not answer in time, get it later in the background.
        """
        with self._tending:
            members = [m for m in self._members() if m.name not in silent]
            members = self._membership.answering(members, self._timeout)
            start = time.monotonic()
            self._fill(job, members, first=True, learn=not learned)
            self.jobs[job.number] = job
        self._membership.changed.set()
        return time.monotonic() - start

    def revise(self, number: int, assignment: Assignment) -> None:
        """Move a job to `assignment`, once the workers hold what that needs."""
        known = self._revisions.get(number)
        if not known or known.revision < assignment.revision:
            self._revisions[number] = assignment
            self._membership.changed.set()

    def remove_job(self, number: int) -> None:
        with self._tending:
            self.jobs.pop(number, None)
            self._revisions.pop(number, None)
            self._own.drop(number)
            for member in self._members():
                member.held.pop(number, None)
                member.contact.actor.close_job.remote(self._membership.key, number)

    def _members(self) -> list[Member]:
        return list(self._membership.members.copy().values())

    def _keep_tending(self) -> None:
        pause_s = 0.05
        while self._membership.changed.wait():
            self._membership.changed.clear()
            try:
                with self._tending:
                    done = False not in [self._tend(job) for job in self.jobs.values()]
                pause_s = 0.05
            except Exception as error:
                self._notify(f"Could not refill a worker, and will keep trying. {error}")
                done, pause_s = False, min(max(1.0, 2 * pause_s), _LONGEST_PAUSE_S)
            if not done:
                time.sleep(pause_s)
                self._membership.changed.set()

    def _tend(self, job: Job) -> bool:
        """Returns whether the job's workers are all as they should be."""
        newest = self._revisions.get(job.number)
        if newest and newest.revision > job.target.revision:
            job.encoding.extend(newest.coded_blocks)
            job.upcoming = newest
        needy = [m for m in self._members() if not m.joined or self._differs(job, m)]
        due = [member for member in needy if member.trusted_from <= time.monotonic()]
        self._fill(job, self._membership.answering(due, 0))
        if job.upcoming and self._is_safe(job, job.upcoming):
            with self._between_rounds:
                job.assignment, job.upcoming = job.upcoming, None
            # The blocks that only the old assignment needed can go now.
            return False
        return not needy and not job.upcoming

    def _is_safe(self, job: Job, upcoming: Assignment) -> bool:
        """Whether every worker is filled for it or, failing that, enough to lose nothing."""

        def ready(assignment: Assignment) -> dict[str, str]:
            blocks = assignment.resident
            holders = [m for m in self._members() if m.name in blocks]
            return {
                m.name: m.contact.machine for m in holders if m.holds(job.number, blocks[m.name])
            }

        new, old = ready(upcoming), ready(job.assignment)
        if len(new) == len(upcoming.resident):
            return True
        return upcoming.plan.tolerance(new) > job.assignment.plan.tolerance(old)

    def _differs(self, job: Job, member: Member) -> bool:
        wanted, held = job.target.resident.get(member.name), member.held.get(job.number)
        if wanted is not None and not member.holds(job.number, wanted):
            return True
        return held is not None and len(held) > len(self._kept(job, member))

    def _kept(self, job: Job, member: Member) -> dict[int, int]:
        wanted = [a.resident.get(member.name, ()) for a in (job.assignment, job.target)]
        held = member.held.get(job.number, {})
        return {b: size for b, size in held.items() if any(b in blocks for blocks in wanted)}

    def _fill(
        self, job: Job, members: list[Member], first: bool = False, learn: bool = False
    ) -> None:
        key, fill = self._membership.key, Fill(job.number, new_id())
        strikes = {member: member.strikes for member in members}
        missing: dict[Member, frozenset[int]] = {}
        for member in (member for member in members if self._differs(job, member)):
            kept = self._kept(job, member)
            if job.number in member.held:
                member.held[job.number] = kept
            new = [block for block in job.target.in_order(member.name) if block not in kept]
            missing[member] = frozenset(new)
            size = sum(map(job.encoding.block_bytes, new))
            member.pending = member.contact.actor.begin_fill.remote(
                key, fill, job.node_job(member.name), set(kept), new, size
            )
        members = self._taking(list(missing))
        recipients = [Recipient(m.name, m.contact.actor, missing[m]) for m in members if missing[m]]
        own = self._begin_own(job, fill) if first else frozenset()
        failed: set[str] = set()
        if recipients or own or learn:
            patience = max(self._patience(members), self._supply.least_timeout_s)
            mine = Recipient("", self._membership.master, own)
            delivery = Delivery(key, fill, recipients, mine, self._own, patience)
            failed = delivery.send(job.encoding, self._supply, learn)
        if first:
            self._finish_own(job, fill)
        for member in members:
            member.setbacks += member.name in failed
            member.pending = member.contact.actor.finish_fill.remote(key, fill)
        for member in self._taking([member for member in members if member.name not in failed]):
            # Blocks that were found wrong meanwhile must not be taken back.
            if member.strikes == strikes[member]:
                member.held[job.number] = ray.get(member.pending)

    def _begin_own(self, job: Job, fill: Fill) -> frozenset[int]:
        """The master keeps its own share, and whatever it sends during rounds."""
        name = job.spec.plan.name
        shipped = [block for layout in job.shipped_layouts for block in layout.ravel().tolist()]
        blocks = [*job.assignment.in_order(name), *shipped]
        self._own.begin(fill, job.node_job(name), (), blocks, 0)
        return frozenset(blocks)

    def _finish_own(self, job: Job, fill: Fill) -> None:
        self._own.finish(fill)
        share, wanted = self._own.jobs[job.number], job.assignment.resident
        everything = share.blocks
        share.blocks = {block: everything[block] for block in wanted.get(job.spec.plan.name, ())}
        job.pack_for_shipping(everything)

    def _patience(self, members: list[Member]) -> float:
        """A slow link gets longer on each later try."""
        setbacks = max((member.setbacks for member in members), default=0)
        return self._timeout * 2 ** min(setbacks, _MOST_DOUBLINGS)

    def _taking(self, members: list[Member]) -> list[Member]:
        """Those that took what was last sent."""
        taking = self._membership.answering(members, self._patience(members))
        for member in members:
            member.setbacks += member not in taking
        return taking
