"""A master's workers: joining them, choosing their channel, and knowing what each one holds."""

import secrets
import threading
import time
from dataclasses import dataclass, field, replace
from typing import Any

import ray
from ray.exceptions import RayError

from rayshard.runtime.wire.channels import Channels, Route, find_routes
from rayshard.runtime.worker.actor import WorkerContact

_LONGEST_DISTRUST_S = 60.0


def new_id() -> int:
    return secrets.randbits(62) + 1


@dataclass(eq=False)
class Member:
    """One life of one worker. `held` gives, for each job that it has open, its blocks' bytes.

    `pending` is the last Ray call made to it. Nothing more is sent until that has returned, so a
    frozen worker builds no backlog.
    """

    contact: WorkerContact
    connection: int
    pending: Any
    joined: bool = False
    route: Route = None
    held: dict[int, dict[int, int]] = field(default_factory=dict)
    strikes: int = 0
    setbacks: int = 0
    trusted_from: float = 0.0

    @property
    def name(self) -> str:
        return self.contact.info.name

    def holds(self, job: int, blocks: frozenset[int]) -> bool:
        held = self.held.get(job)
        return held is not None and blocks <= held.keys()


class Membership:
    """Workers know the master by its `key`. `changed` is set when one may need attention."""

    def __init__(self, key: int, channels: Channels, master: Any) -> None:
        self.key = key
        self.master = master
        self._channels = channels
        self._changing = threading.Lock()
        # The latest life heard of, as news may come out of order.
        self._lives: dict[str, int] = {}
        self.members: dict[str, Member] = {}
        self.changed = threading.Event()

    def attach(self, contact: WorkerContact) -> None:
        """Take on a worker, in place of any earlier one of its name."""
        with self._changing:
            if contact.life > self._lives.get(contact.info.name, -1):
                self._lives[contact.info.name] = contact.life
                self._invite(contact)

    def retire(self, contact: WorkerContact) -> None:
        with self._changing:
            if contact.life >= self._lives.get(contact.info.name, -1):
                self._lives[contact.info.name] = contact.life
                self.members.pop(contact.info.name, None)
                self.changed.set()

    def rejoin(self, member: Member) -> None:
        """Reach a worker by another channel, if it is still alive, after its local one broke."""
        with self._changing:
            if self.members.get(member.name) is member:
                address = replace(member.contact.address, local=None)
                self._invite(replace(member.contact, address=address))

    def distrust(self, name: str, job: int) -> None:
        """Send a worker its shard again, after a pause that doubles with each offence."""
        if member := self.members.get(name):
            pause = min(0.05 * 2 ** min(member.strikes, 20), _LONGEST_DISTRUST_S)
            member.strikes += 1
            member.trusted_from = time.monotonic() + pause
            member.held.pop(job, None)
            self.changed.set()

    def answering(self, members: list[Member], timeout: float) -> list[Member]:
        """The members whose last call has returned well, waiting up to `timeout` for all."""
        if not members:
            return []
        calls = [member.pending for member in members]
        returned = set(ray.wait(calls, num_returns=len(calls), timeout=timeout)[0])
        found = [m for m in members if m.pending in returned and self._succeeded(m)]
        new = [member for member in found if not member.joined]
        routes = find_routes([member.contact.address for member in new], self._channels)
        for member, route in zip(new, routes, strict=True):
            member.route, member.held, member.joined = route, ray.get(member.pending), True
        return found

    def _invite(self, contact: WorkerContact) -> None:
        connection = new_id()
        joining = contact.actor.join.remote(self.key, connection, self.master)
        self.members[contact.info.name] = Member(contact, connection, joining)
        self.changed.set()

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
                else actor.join.remote(self.key, member.connection, self.master)
            )
            return False
        return True
