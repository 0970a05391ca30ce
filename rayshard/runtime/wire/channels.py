"""Choosing the cheapest channel to a process: local, then encrypted, and Ray calls if neither."""

import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import zmq

from rayshard.runtime.settings import Channel
from rayshard.runtime.wire.encrypted import (
    Keys,
    Router,
    dialing_socket,
    listening_socket,
    reachable,
)
from rayshard.runtime.wire.local import LocalPeer, dial_locally, listen_locally
from rayshard.runtime.wire.mailbox import Mailbox, Peer


@dataclass(frozen=True)
class Channels:
    """What a cluster may use besides Ray calls: `keys` to encrypt, and the `local` channel."""

    keys: Keys | None = None
    local: bool = False

    @classmethod
    def of(cls, channel: Channel) -> Self:
        """The channels that the setting `channel` allows, with new keys."""
        return cls(None if channel == "ray" else Keys(), local=channel == "auto")


@dataclass(frozen=True)
class Address:
    """Where a process listens, on each channel that it has."""

    local: str | None = None
    endpoint: str | None = None


# A connected local socket, an endpoint that answered, or None for Ray calls.
Route = socket.socket | str | None


def listen(mailbox: Mailbox, channels: Channels, host: str) -> Address:
    endpoint = None
    if channels.keys:
        # If it cannot bind, others find no endpoint, fall back to Ray calls and say so.
        with suppress(zmq.ZMQError):
            router, endpoint = listening_socket(channels.keys, host)
            Router(mailbox, router)
    return Address(listen_locally(mailbox) if channels.local else None, endpoint)


def find_routes(addresses: Sequence[Address], channels: Channels) -> list[Route]:
    """It may take seconds, and any thread may call it."""
    local = [dial_locally(address.local) for address in addresses]
    pairs = list(zip(local, (address.endpoint for address in addresses), strict=True))
    remote = [endpoint for end, endpoint in pairs if endpoint and not end]
    answered = reachable(remote, channels.keys) if remote and channels.keys else set()
    return [end or (endpoint if endpoint in answered else None) for end, endpoint in pairs]


class Dialer:
    """Makes peers whose replies go to `mailbox`. It is for the thread that reads that."""

    def __init__(self, mailbox: Mailbox, channels: Channels) -> None:
        self._mailbox = mailbox
        self._keys = channels.keys
        self._router: Router | None = None

    def connect(self, route: socket.socket | str) -> Peer:
        if not isinstance(route, str):
            return LocalPeer(self._mailbox, route)
        assert self._keys
        self._router = self._router or Router(self._mailbox, dialing_socket(self._keys))
        return self._router.connect(route)

    def close(self) -> None:
        if self._router:
            self._router.socket.close()
