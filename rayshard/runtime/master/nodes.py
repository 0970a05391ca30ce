"""A master's connections to its nodes, for rounds."""

import threading
import time
from collections.abc import Iterator

from rayshard.runtime.master.connection import Connection
from rayshard.runtime.master.job import Assignment, Job
from rayshard.runtime.master.membership import Member, Membership, new_id
from rayshard.runtime.wire.channels import peer_on
from rayshard.runtime.wire.local import LocalPeer
from rayshard.runtime.wire.mailbox import CallPeer, Mailbox, ray_peer
from rayshard.runtime.wire.messages import Ack, Result
from rayshard.runtime.worker.server import Client, TaskServer
from rayshard.runtime.worker.shards import Shards


class Nodes:
    """The workers in `membership`, and the master's `own` share under its `name`.

    Only a thread that has them `in_use` may send or receive.
    """

    def __init__(self, name: str, own: Shards, membership: Membership, patience: float) -> None:
        self.mailbox = Mailbox()
        self.epoch = 0
        self.in_use = threading.Lock()
        self._name = name
        self._own = own
        self._membership = membership
        self._patience = patience
        self._members: dict[str, Member] = {}
        self._connections: dict[str, Connection] = {}
        self._names: dict[int, str] = {}

    def next_epoch(self) -> int:
        self.epoch += 1
        return self.epoch

    def serving(self, job: Job, assignment: Assignment) -> dict[str, Connection]:
        """The connections to those nodes that hold what `assignment` needs of them."""
        self.follow_membership()
        found = {}
        for name, blocks in assignment.resident.items():
            if name == self._name:
                found[name] = self._connections.get(name) or self._start_own_share()
            elif name in self._members and job.holdings.holds(name, blocks):
                found[name] = self._connections[name]
        return found

    def silent(self) -> set[str]:
        """Any thread may ask. Replies wait unread between rounds, and that is not silence."""
        self.catch_up()
        now, members = time.monotonic(), self._membership.members
        current = (
            name for name, member in self._members.copy().items() if members.get(name) is member
        )
        connections = self._connections.copy()
        return {n for n in current if n in connections and connections[n].silent(now)}

    def is_answering(self, name: str) -> bool:
        member = self._membership.members.get(name)
        return bool(member and member.answering) and name not in self.silent()

    def receive(self, timeout: float) -> Iterator[tuple[str, Result | Ack, float]]:
        """Who sent what and when, of the messages that come within `timeout`."""
        for _, message in self.mailbox.receive(timeout):
            assert isinstance(message, (Result, Ack))
            if name := self._names.get(message.connection):
                now = time.monotonic()
                self._connections[name].hear(message.seen, now)
                yield name, message, now

    def catch_up(self) -> None:
        """Between rounds, hear from the nodes that have woken or come since the last one."""
        if self.in_use.acquire(blocking=False):
            try:
                while list(self.receive(0)):
                    pass
                self.follow_membership()
            finally:
                self.in_use.release()

    def follow_membership(self) -> None:
        members = self._membership.members.copy()
        for name, member in list(self._members.items()):
            connection = self._connections[name]
            if members.get(name) is not member:
                connection.peer.close()
                del self._members[name], self._connections[name], self._names[connection.number]
            elif connection.peer.broken:
                self._membership.rejoin(member, locally=not isinstance(connection.peer, LocalPeer))
        for name, member in members.items():
            if member.joined and name not in self._members:
                if member.route:
                    peer = peer_on(self.mailbox, member.route)
                else:
                    peer = ray_peer(member.contact.actor.deliver.remote)
                self._members[name] = member
                self._add(name, Connection(member.connection, peer, self._patience))

    def _start_own_share(self) -> Connection:
        """It runs on a thread of its own, so it never delays collection."""
        server, number = TaskServer(Mailbox()), new_id()
        server.clients[number] = Client(self._own.jobs, CallPeer(self.mailbox.put))
        server.start()
        peer = CallPeer(server.mailbox.put)
        return self._add(self._name, Connection(number, peer, self._patience))

    def _add(self, name: str, connection: Connection) -> Connection:
        self._connections[name], self._names[connection.number] = connection, name
        return connection
