"""The master actor: the calls that the driver, the workers and the stripe tasks make on it."""

import gc
import os
import threading
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray

from rayshard.coding.blocks import Piece
from rayshard.coding.encoding import Allocate
from rayshard.coding.row_source import RowSource
from rayshard.runtime.master.job import Assignment, Job, JobSpec
from rayshard.runtime.master.membership import Membership
from rayshard.runtime.master.nodes import Nodes
from rayshard.runtime.master.round_loop import RoundLoop
from rayshard.runtime.master.shard_keeper import ShardKeeper
from rayshard.runtime.master.supply import SharedRows
from rayshard.runtime.master.supply.encodings import copy_encoding, parity_encoding
from rayshard.runtime.master.supply.from_driver import DriverReads
from rayshard.runtime.master.supply.from_shards import ShardRows
from rayshard.runtime.settings import Limits
from rayshard.runtime.wire.channels import Address, Channels
from rayshard.runtime.wire.mailbox import Peer
from rayshard.runtime.wire.messages import Answer, Request, pack, unpack
from rayshard.runtime.wire.requests import serve_requests
from rayshard.runtime.worker.actor import WorkerContact
from rayshard.runtime.worker.monitor import Monitor
from rayshard.runtime.worker.shards import Fill, Shards

_LEAST_SETUP_TIMEOUT_S = 3.0
_MOST_NOTICES = 20


@dataclass(frozen=True)
class MasterSetup:
    """Workers know a master by its `key`, which outlives a restart."""

    name: str
    key: int
    rows: SharedRows
    dtype: np.dtype
    channels: Channels
    limits: Limits


@dataclass(frozen=True)
class Prepared:
    """A job that is ready. `encode_s` includes sending shards that stay resident.

    `slow_channel` names the workers reached by Ray calls. `memory`, if any, lets a restarted
    master prepare the job again without the rows.
    """

    encode_s: float
    slow_channel: tuple[str, ...]
    block_rows: tuple[int, ...]
    memory: Any


@dataclass(frozen=True)
class JobStatus:
    """The plan's `revision`, the workers that can serve it now, and the size of all its shards."""

    revision: int
    usable: frozenset[str]
    stored_bytes: int
    notices: tuple[str, ...]


class MasterActor(Monitor):
    """A threaded actor: other calls arrive while a round runs, or while a job is prepared."""

    def __init__(self, setup: MasterSetup, cpus: int) -> None:
        self._setup = setup
        self._cpus = cpus
        self.handle = ray.get_runtime_context().current_actor
        self.driver_reads = DriverReads()
        self._own = Shards()
        self._membership = Membership(setup.key, setup.channels, self.handle)
        patience = setup.limits.patience
        self._nodes = Nodes(setup.name, self._own, self._membership, setup.channels, patience)
        self._in_round = threading.Lock()
        self._preparing: int | None = None
        self._planned: Collection[str] = ()
        self._rows_done = 0
        self._notices: list[str] = []
        self._failure: Exception | None = None

    def start(self) -> tuple[int, Address]:
        """Open the rows, where an error does not look like a crash. Returns how to reach it."""
        setup = self._setup
        self._supply = setup.rows.open(setup.dtype, self)
        timeout = max(_LEAST_SETUP_TIMEOUT_S, 3 * setup.limits.patience)
        self._keeper = ShardKeeper(
            self._membership, self._supply, self._own, self._in_round, timeout, self.notify
        )
        return os.getpid(), serve_requests(
            setup.channels, ray.util.get_node_ip_address(), self._answer
        )

    def attach(self, contacts: list[WorkerContact]) -> None:
        for contact in contacts:
            self._membership.attach(contact)

    def retire(self, contact: WorkerContact) -> None:
        self._membership.retire(contact)

    def prepare(
        self,
        number: int,
        spec: JobSpec,
        assignment: Assignment,
        contacts: list[WorkerContact],
        memory: Any,
    ) -> Prepared:
        self.attach(contacts)
        self._preparing, self._rows_done = threading.get_ident(), 0
        self._planned = assignment.resident
        try:
            if memory:
                encoding = memory[0]
                self._supply.recall(memory[1])
            elif spec.copies:
                encoding = copy_encoding(self._supply, spec.plan)
            else:
                encoding = parity_encoding(self._supply, spec.plan, spec.transposed, self._cpus)
            job = Job(number, spec, encoding, assignment)
            encode_s = self._keeper.add_job(job, self._nodes.silent(), learned=bool(memory))
        except BaseException:
            self._keeper.remove_job(number)
            raise
        finally:
            self._preparing = None
        with self._in_round:
            self._nodes.follow_membership()
        # A full collection over Ray's modules would stall a round for tens of milliseconds.
        gc.freeze()
        members = self._membership.members.copy().values()
        slow = (
            m.name for m in members if m.name in assignment.resident and m.joined and not m.route
        )
        rows = map(encoding.block_rows, range(spec.plan.plain_blocks if spec.copies else 0))
        known = self._supply.memory()
        return Prepared(
            encode_s, tuple(slow), tuple(rows), None if known is None else (encoding, known)
        )

    def revise(self, number: int, assignment: Assignment, contacts: list[WorkerContact]) -> None:
        self.attach(contacts)
        self._planned = assignment.resident
        self._keeper.revise(number, assignment)

    def discard(self, number: int) -> None:
        self._keeper.remove_job(number)

    def status(self, number: int) -> JobStatus:
        job, members = self._keeper.jobs[number], self._membership.members.copy().values()
        if self._in_round.acquire(blocking=False):
            try:
                self._nodes.catch_up()
            finally:
                self._in_round.release()
        assignment = job.assignment
        wanted = assignment.resident
        usable = {m.name for m in members if m.name in wanted and m.holds(number, wanted[m.name])}
        shards = [member.held.get(number, {}) for member in members] + [self._own.held()[number]]
        stored = job.shipped_bytes + sum(sum(sizes.values()) for sizes in shards)
        usable -= self._nodes.silent()
        return JobStatus(assignment.revision, frozenset(usable), stored, tuple(self._notices))

    def deliver(self, frame: bytes) -> None:
        self._nodes.mailbox.put(unpack(frame))

    def multiply(self, frame: bytes) -> bytes:
        """Answer a packed request by Ray."""
        request = unpack(frame)
        assert isinstance(request, Request)
        return pack(self._run(request, np.empty))

    def time_nodes(self, request: Request, nodes: set[str]) -> bytes:
        return self._run(request, np.empty, nodes).log

    def alive(self) -> None:
        """Returns at once, or fails if this actor is dead."""

    def raise_failure(self) -> None:
        """Raise what made the last request on another channel fail. Only Ray can carry it."""
        assert self._failure
        raise self._failure

    def notices(self) -> list[str]:
        return self._notices

    def rows_done(self) -> int:
        return self._rows_done

    def store(self, fill: Fill, pieces: dict[int, Piece]) -> None:
        self._own.store(fill, pieces)

    def wanted_rows(self, timeout: float) -> tuple[int, range] | None:
        return self.driver_reads.wanted(timeout)

    def give_rows(self, number: int, rows: Any) -> None:
        self.driver_reads.give(number, rows)

    def advance(self, rows: int) -> None:
        self._rows_done += rows

    def notify(self, message: str) -> None:
        if message not in self._notices and len(self._notices) < _MOST_NOTICES:
            self._notices.append(message)

    def attended(self) -> bool:
        return self._preparing == threading.get_ident()

    def machines(self) -> dict[str, int]:
        """Those of the latest plan, which leaves out any that are draining."""
        members, silent = self._membership.members.copy(), self._nodes.silent()
        contacts = [m.contact for n, m in members.items() if n in self._planned and n not in silent]
        return {contact.machine: contact.cpus for contact in contacts}

    def shard_rows(self) -> RowSource | None:
        silent, key = self._nodes.silent(), self._setup.key
        members = [m for m in self._membership.members.copy().values() if m.name not in silent]
        for job in self._keeper.jobs.copy().values():
            if not job.spec.transposed:
                return ShardRows(self._supply.shape, key, job.number, job.encoding, members)
        return None

    def _answer(self, request: Request, peer: Peer) -> Answer:
        try:
            return self._run(request, peer.allocate)
        except Exception as error:
            self._failure = error
            return Answer(request.sequence, b"", np.empty((1, 1)))

    def _run(self, request: Request, allocate: Allocate, only: set[str] | None = None) -> Answer:
        with self._in_round:
            job = self._keeper.jobs[request.job]
            loop = RoundLoop(job, request, self._nodes, self._supply, self._setup.limits, allocate)
            try:
                result = loop.multiply() if only is None else loop.time_nodes(only)
            finally:
                for name in loop.round.corrupt | loop.refused:
                    self._membership.distrust(name, job.number)
            return Answer(request.sequence, loop.log(len(self._notices)), result)
