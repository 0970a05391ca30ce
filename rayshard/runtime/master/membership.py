"""A master's workers: joining them, choosing their channel, and keeping their shards filled."""

import secrets
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError

from rayshard.runtime.master.job import Job
from rayshard.runtime.wire.channel import Keys, reachable
from rayshard.runtime.worker.actor import WorkerContact

_LONGEST_DISTRUST_S = 60.0
_MOST_DOUBLINGS = 4


def new_id() -> int:
    return secrets.randbits(62) + 1


@dataclass(eq=False)
class Member:
    """One life of one worker. `ready` holds the jobs that it can serve now.

    `pending` is the last Ray call made to it. Nothing more is sent until that has returned, so a
    frozen worker builds no backlog.
    """

    contact: WorkerContact
    session: int
    pending: Any
    joined: bool = False
    fast: bool = False
    ready: set[int] = field(default_factory=set)
    strikes: int = 0
    setbacks: int = 0
    trusted_from: float = 0.0


class Roster:
    """Does the slow work, by Ray calls, off the thread that runs rounds."""

    def __init__(self, master_key: int, keys: Keys | None, master: Any, timeout: float) -> None:
        self._master_key = master_key
        self._keys = keys
        self._master = master
        self._timeout = timeout
        self._tending = threading.Lock()
        self._wanted = threading.Event()
        self.members: dict[str, Member] = {}
        self.jobs: dict[int, Job] = {}
        threading.Thread(target=self._keep_tending, name="rayshard-roster", daemon=True).start()

    def attach(self, contact: WorkerContact) -> None:
        """Take on a worker, in place of any earlier one of its name."""
        known = self.members.get(contact.info.name)
        if known and known.contact.info == contact.info:
            return
        session = new_id()
        joining = contact.actor.join.remote(self._master_key, session, self._master)
        self.members[contact.info.name] = Member(contact, session, joining)
        self._wanted.set()

    def retire(self, name: str) -> None:
        self.members.pop(name, None)

    def distrust(self, name: str, job: int) -> None:
        """Send a worker its shard again, after a pause that doubles with each offence."""
        if member := self.members.get(name):
            member.ready.discard(job)
            pause = min(0.05 * 2 ** min(member.strikes, 20), _LONGEST_DISTRUST_S)
            member.strikes += 1
            member.trusted_from = time.monotonic() + pause
            self._wanted.set()

    def add_job(self, job: Job, silent: Iterable[str]) -> float:
        """Give `job` to its workers, and return the seconds spent on resident shards.

        The `silent`, and those that do not answer in time, get it later in the background.
        """
        with self._tending:
            skipped = set(silent)
            members = [m for name, m in list(self.members.items()) if name not in skipped]
            members = self._join(self._answering(members, self._timeout))
            start = time.monotonic()
            self._equip(job, members)
            job.encoder.survey()
            self.jobs[job.spec.number] = job
        self._wanted.set()
        return time.monotonic() - start if job.spec.mode == "resident" else 0.0

    def remove_job(self, number: int) -> None:
        with self._tending:
            job = self.jobs.pop(number)
            for name, member in list(self.members.items()):
                member.ready.discard(number)
                if name in job.blocks:
                    member.contact.actor.close_job.remote(self._master_key, number)

    def _keep_tending(self) -> None:
        while self._wanted.wait():
            self._wanted.clear()
            with self._tending:
                needy = [m for m in list(self.members.values()) if self._lacks_something(m)]
                due = [member for member in needy if member.trusted_from <= time.monotonic()]
                members = self._join(self._answering(due, 0))
                for job in self.jobs.values():
                    self._equip(job, self._answering(members, 0))
            if needy:
                time.sleep(0.05)
                self._wanted.set()

    def _lacks_something(self, member: Member) -> bool:
        name = member.contact.info.name
        return any(name in job.blocks and n not in member.ready for n, job in self.jobs.items())

    def _answering(self, members: list[Member], timeout: float) -> list[Member]:
        """The members whose last call has returned well, waiting up to `timeout` for all."""
        if not members:
            return []
        calls = [member.pending for member in members]
        returned = set(ray.wait(calls, num_returns=len(calls), timeout=timeout)[0])
        return [m for m in members if m.pending in returned and self._succeeded(m)]

    def _succeeded(self, member: Member) -> bool:
        try:
            ray.get(member.pending)
        except RayError:
            # It may only be cut off. If it is dead, the driver will send its replacement.
            actor = member.contact.actor
            member.trusted_from = time.monotonic() + 1
            member.pending = (
                actor.describe.remote()
                if member.joined
                else actor.join.remote(self._master_key, member.session, self._master)
            )
            return False
        return True

    def _join(self, members: list[Member]) -> list[Member]:
        new = [member for member in members if not member.joined]
        endpoints = [member.contact.endpoint for member in new if member.contact.endpoint]
        answered = reachable(endpoints, self._keys) if self._keys and new else set()
        for member in new:
            member.fast = member.contact.endpoint in answered
            member.ready = set(ray.get(member.pending))
            member.joined = True
        return members

    def _equip(self, job: Job, members: list[Member]) -> None:
        number = job.spec.number
        members = [
            m for m in members if m.contact.info.name in job.blocks and number not in m.ready
        ]
        for member in members:
            node_job = job.node_job(member.contact.info.name)
            member.pending = member.contact.actor.open_job.remote(
                self._master_key, number, node_job
            )
        if members and job.spec.mode == "resident":
            members = self._fill(job, members)
        for member in self._taking(members):
            member.ready.add(number)

    def _taking(self, members: list[Member]) -> list[Member]:
        """Those that took what was last sent. A slow link gets longer on each later try."""
        setbacks = max((member.setbacks for member in members), default=0)
        taking = self._answering(members, self._timeout * 2 ** min(setbacks, _MOST_DOUBLINGS))
        for member in members:
            member.setbacks += member not in taking
        return taking

    def _fill(self, job: Job, members: list[Member]) -> list[Member]:
        """Encode and send piece by piece: the next is encoded while the last one travels."""
        encoder = job.encoder
        header = self._master_key, job.spec.number, encoder.block_rows
        for start, piece in encoder.pieces():
            members = self._taking(members)
            if not members:
                break
            for member in members:
                blocks = job.blocks[member.contact.info.name]
                member.pending = member.contact.actor.store.remote(*header, start, piece[blocks])
        return members
