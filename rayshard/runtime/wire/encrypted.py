"""The channel between machines: ZeroMQ over TCP, encrypted and authenticated with CURVE keys."""

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import cast

import zmq
from zmq.auth.thread import ThreadAuthenticator

from rayshard.runtime.wire.mailbox import Delivery, Mailbox, Peer
from rayshard.runtime.wire.messages import Ack, Message, Ping, pack, unpack

_PROBE = pack(Ping(0, 0))
PROBE_S = 3.0
# Plain integers: pyzmq's enums cost more than the calls that take them.
_MORE, _NO_WAIT = int(zmq.SNDMORE), int(zmq.DONTWAIT)
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_MOST_FRAMES_AT_ONCE = 64


@dataclass(frozen=True)
class Keys:
    """One cluster's public and secret key for each side. They travel only through Ray."""

    listener: tuple[bytes, bytes] = field(default_factory=zmq.curve_keypair, repr=False)
    dialer: tuple[bytes, bytes] = field(default_factory=zmq.curve_keypair, repr=False)

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether a client with this public key may connect. pyzmq fixes the method's name."""
        return key == self.dialer[0]


def _socket(context: zmq.Context, kind: int) -> zmq.Socket:
    made = context.socket(kind)
    made.linger = 0
    # Connections bound what is in flight. A high-water mark would only drop results silently.
    made.sndhwm = made.rcvhwm = 0
    return made


def dialing_socket(keys: Keys, kind: int = zmq.ROUTER) -> zmq.Socket:
    made = _socket(zmq.Context.instance(), kind)
    made.curve_publickey, made.curve_secretkey = keys.dialer
    made.curve_serverkey = keys.listener[0]
    return made


def listening_socket(keys: Keys, host: str) -> tuple[zmq.Socket, str]:
    """A socket on a free port of `host` that admits only the dialer's key, and its endpoint."""
    context = zmq.Context()
    gate = ThreadAuthenticator(context)
    gate.start()
    gate.configure_curve_callback(credentials_provider=keys)
    made = _socket(context, zmq.ROUTER)
    made.curve_publickey, made.curve_secretkey = keys.listener
    made.curve_server = True
    made.ipv6 = ":" in host
    made.bind(f"tcp://[{host.strip('[]')}]:*" if made.ipv6 else f"tcp://{host}:*")
    return made, made.getsockopt_string(zmq.LAST_ENDPOINT)


def _dial(dialer: zmq.Socket, endpoint: str) -> None:
    # Only where needed: an IPv6 socket cannot reach IPv4 on a machine that has IPv6 turned off.
    dialer.ipv6 = "[" in endpoint
    dialer.connect(endpoint)


def reachable(endpoints: Iterable[str], keys: Keys, timeout: float = PROBE_S) -> set[str]:
    """The endpoints that answer a ping within `timeout` seconds."""
    poller = zmq.Poller()
    waiting, answered = {}, set()
    for endpoint in endpoints:
        probe = dialing_socket(keys, zmq.DEALER)
        _dial(probe, endpoint)
        probe.send(_PROBE)
        poller.register(probe, zmq.POLLIN)
        waiting[probe] = endpoint
    deadline = time.monotonic() + timeout
    while waiting and (left := deadline - time.monotonic()) > 0:
        for probe, _ in poller.poll(math.ceil(left * 1e3)):
            poller.unregister(probe)
            answered.add(waiting.pop(probe))
            probe.close()
    for probe in waiting:
        probe.close()
    return answered


class Router:
    """A ROUTER socket that feeds a mailbox, and answers the pings of `reachable`."""

    def __init__(self, mailbox: Mailbox, router: zmq.Socket) -> None:
        self._mailbox = mailbox
        self.socket = router
        self._numbers = count()
        mailbox.watch(router.fileno(), self._read)
        self.recheck()

    def connect(self, endpoint: str) -> Peer:
        identity = b"%d" % next(self._numbers)
        self.socket.setsockopt(zmq.CONNECT_ROUTING_ID, identity)
        _dial(self.socket, endpoint)
        self.recheck()
        return _RouterPeer(self, identity, endpoint)

    def recheck(self) -> None:
        """Any use of the socket may swallow the signal that a frame has come."""
        self._mailbox.unchecked.add(self._read)

    def _read(self, found: list[Delivery]) -> None:
        router = self.socket
        for _ in range(_MOST_FRAMES_AT_ONCE):
            if not cast(int, router.get(_EVENTS)) & _READABLE:
                return
            peer, frame = _RouterPeer(self, router.recv(_NO_WAIT)), router.recv(_NO_WAIT)
            if frame == _PROBE:
                peer.send(Ack(0, 0, False))
            else:
                found.append((peer, unpack(frame)))
        self.recheck()


class _RouterPeer(Peer):
    def __init__(self, router: Router, identity: bytes, endpoint: str | None = None) -> None:
        self._router = router
        self._identity = identity
        self._endpoint = endpoint

    def send(self, message: Message) -> None:
        send = self._router.socket.send
        send(self._identity, _MORE)
        # Copying is cheaper than the thread that pyzmq wakes to release an uncopied frame.
        send(pack(message))
        self._router.recheck()

    def close(self) -> None:
        if self._endpoint:
            with suppress(zmq.ZMQError):
                self._router.socket.disconnect(self._endpoint)
            self._router.recheck()
