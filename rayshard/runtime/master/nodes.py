"""A master's connections to its nodes. Only the thread that runs a round may use them."""

import time
from collections.abc import Iterator

from rayshard.runtime.master.connection import Connection
from rayshard.runtime.master.job import Job
from rayshard.runtime.master.membership import Member, Membership, new_id
from rayshard.runtime.wire.channels import Channels, Dialer
from rayshard.runtime.wire.mailbox import CallPeer, Mailbox, ray_peer
from rayshard.runtime.wire.messages import Ack, Result
from rayshard.runtime.worker.server import Client, TaskServer
from rayshard.runtime.worker.shards import Shards


class Nodes:
    """The workers in `membership`, and the master's `own` share under its `name`."""

    def __init__(
        self, name: str, own: Shards, membership: Membership, channels: Channels, patience: float
    ) -> None:
        self.mailbox = Mailbox()
        self.epoch = 0
        self._name = name
        self._own = own
        self._membership = membership
        self._patience = patience
        self._dialer = Dialer(self.mailbox, channels)
        self._members: dict[str, Member] = {}
        self._connections: dict[str, Connection] = {}
        self._names: dict[int, str] = {}

    def next_epoch(self) -> int:
        self.epoch += 1
        return self.epoch

    def serving(self, job: Job) -> dict[str, Connection]:
        """The connections to those nodes that hold what `job` needs of them."""
        self.follow_membership()
        found = {}
        for name, blocks in job.assignment.resident.items():
            if name == self._name:
                found[name] = self._connections.get(name) or self._start_own_share()
            elif (member := self._members.get(name)) and member.holds(job.number, blocks):
                found[name] = self._connections[name]
        return found

    def silent(self) -> set[str]:
        """Any thread may ask."""
        now = time.monotonic()
        return {name for name, c in self._connections.copy().items() if c.silent(now)}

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
        while list(self.receive(0)):
            pass
        self.follow_membership()

    def follow_membership(self) -> None:
        members = self._membership.members.copy()
        for name, member in list(self._members.items()):
            connection = self._connections[name]
            if members.get(name) is not member:
                connection.peer.close()
                del self._members[name], self._connections[name], self._names[connection.number]
            elif connection.peer.broken:
                self._membership.rejoin(member)
        for name, member in members.items():
            if member.joined and name not in self._members:
                if member.route:
                    peer = self._dialer.connect(member.route)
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
