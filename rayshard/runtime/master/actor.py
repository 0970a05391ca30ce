"""The master actor: it encodes its matrix, keeps its workers supplied, and runs rounds."""

import gc
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ray
import zmq

from rayshard.runtime.master.connection import Link
from rayshard.runtime.master.job import Job, JobSpec
from rayshard.runtime.master.membership import Member, Roster, new_id
from rayshard.runtime.master.round_loop import Exchange
from rayshard.runtime.master.shared_matrix import SharedMatrix
from rayshard.runtime.settings import Limits
from rayshard.runtime.wire.channel import Keys, Mailbox, dialing_socket
from rayshard.runtime.wire.requests import open_door
from rayshard.runtime.worker.actor import WorkerContact
from rayshard.runtime.worker.server import Node, Session
from rayshard.runtime.worker.task import NodeJob

_LEAST_SETUP_TIMEOUT_S = 3.0


@dataclass(frozen=True)
class Prepared:
    """What making a job ready took. `encode_s` includes sending shards that stay resident."""

    encode_s: float
    slow_channel: tuple[str, ...]
    pid: int
    door: str | None


class MasterActor:
    """A threaded actor: `deliver`, `attach` and `retire` arrive while a round runs."""

    def __init__(
        self,
        name: str,
        key: int,
        matrix: SharedMatrix,
        dtype: np.dtype,
        keys: Keys | None,
        limits: Limits,
        cpus: int,
    ) -> None:
        self._name = name
        self._shared = matrix
        self._dtype = dtype
        self._limits = limits
        self._cpus = cpus
        self._mailbox = Mailbox(dialing_socket(keys) if keys else None)
        timeout = max(_LEAST_SETUP_TIMEOUT_S, 3 * limits.patience)
        self._roster = Roster(key, keys, ray.get_runtime_context().current_actor, timeout)
        self._in_round = threading.Lock()
        self._epoch = 0
        self._linked: dict[str, Member] = {}
        self._links: dict[str, Link] = {}
        self._own_jobs: dict[int, NodeJob] = {}
        self._failure: Exception | None = None
        self._door: str | None = None
        if keys:
            with suppress(zmq.ZMQError):
                self._door = open_door(keys, ray.util.get_node_ip_address(), self._answer)
        # A full collection over Ray's modules would stall a round for tens of milliseconds.
        gc.freeze()

    @cached_property
    def _matrix(self) -> np.ndarray:
        # Not opened at the start, where an error would look like a crash.
        return self._shared.open()

    def deliver(self, frame: bytes) -> None:
        self._mailbox.put(frame)

    def attach(self, contacts: list[WorkerContact]) -> None:
        for contact in contacts:
            self._roster.attach(contact)

    def retire(self, name: str) -> None:
        self._roster.retire(name)

    def prepare(self, spec: JobSpec, contacts: list[WorkerContact]) -> Prepared:
        self.attach(contacts)
        job = Job(spec, self._matrix, self._dtype, self._cpus)
        start = time.monotonic()
        if job.ships_in_rounds:
            job.coded = job.encoder.encode()
        if self._name in job.blocks:
            self._keep_own_share(job)
        encode_s = time.monotonic() - start
        silent = [name for name, link in list(self._links.items()) if link.silent(start)]
        encode_s += self._roster.add_job(job, silent)
        members = list(self._roster.members.items())
        slow = tuple(name for name, m in members if name in job.blocks and m.joined and not m.fast)
        with self._in_round:
            self._update_links()
        return Prepared(encode_s, slow, os.getpid(), self._door)

    def discard(self, number: int) -> None:
        self._own_jobs.pop(number, None)
        self._roster.remove_job(number)

    def multiply(
        self, number: int, round_index: int, vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        with self._exchange(number, round_index, vectors) as exchange:
            return exchange.multiply()

    def time_nodes(
        self, number: int, round_index: int, vectors: np.ndarray, nodes: set[str]
    ) -> np.ndarray:
        with self._exchange(number, round_index, vectors) as exchange:
            return exchange.time_nodes(nodes)

    def alive(self) -> None:
        """Returns at once, or fails if this actor is dead."""

    def raise_failure(self) -> None:
        """Raise what made the last request through the door fail."""
        assert self._failure
        raise self._failure

    def _answer(self, number: int, round_index: int, vectors: np.ndarray) -> tuple[np.ndarray, ...]:
        try:
            return self.multiply(number, round_index, vectors)
        except Exception as error:
            self._failure = error
            return ()

    @contextmanager
    def _exchange(self, number: int, round_index: int, vectors: np.ndarray) -> Iterator[Exchange]:
        with self._in_round:
            self._update_links()
            self._epoch += 1
            ready = {name for name, member in self._linked.items() if number in member.ready}
            if number in self._own_jobs:
                ready.add(self._name)
            job = self._roster.jobs[number]
            exchange = Exchange(
                job,
                self._mailbox,
                self._links,
                ready,
                self._limits,
                self._epoch,
                round_index,
                vectors,
            )
            try:
                yield exchange
            finally:
                for name in exchange.round.corrupt | exchange.refused:
                    self._roster.distrust(name, number)

    def _update_links(self) -> None:
        """Follow the roster. Only the thread that holds `_in_round` may touch the socket."""
        members = dict(self._roster.members)
        for name, member in list(self._linked.items()):
            if members.get(name) is not member:
                del self._linked[name], self._links[name]
                if member.fast and member.contact.endpoint:
                    self._mailbox.disconnect(member.contact.endpoint)
        for name, member in members.items():
            if member.joined and name not in self._linked:
                send = member.contact.actor.deliver.remote
                if member.fast and member.contact.endpoint:
                    send = self._mailbox.connect(member.contact.endpoint, b"%d" % member.session)
                self._linked[name] = member
                self._links[name] = Link(member.session, send, self._limits.patience)

    def _keep_own_share(self, job: Job) -> None:
        """The master's share runs on a node loop of its own, so it never delays collection."""
        blocks = job.blocks[self._name]
        if job.coded is None:
            shard = np.concatenate([piece[blocks] for _, piece in job.encoder.pieces()], axis=1)
        else:
            shard = job.coded[blocks]
        own = job.node_job(self._name)
        own.shard = shard.reshape(-1, shard.shape[-1])
        self._own_jobs[job.spec.number] = own
        with self._in_round:
            if self._name not in self._links:
                node, session = Node(Mailbox()), new_id()
                node.sessions[session] = Session(self._own_jobs, self._mailbox.put)
                node.start()
                self._links[self._name] = Link(session, node.mailbox.put, self._limits.patience)
