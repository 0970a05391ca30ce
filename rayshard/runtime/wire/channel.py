"""The fast channel: ZeroMQ with CURVE keys, and a mailbox that also takes frames sent by Ray."""

import math
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import zmq
from zmq.auth.thread import ThreadAuthenticator

from rayshard.runtime.wire.messages import Ping, pack

Send = Callable[[bytes], object]

PROBE_SESSION = 0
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
    # Links bound what is in flight. A high-water mark would only drop results silently.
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
    made.bind(f"tcp://{host}:*")
    return made, made.getsockopt_string(zmq.LAST_ENDPOINT)


def reachable(endpoints: Iterable[str], keys: Keys, timeout: float = PROBE_S) -> set[str]:
    """The endpoints that answer a ping within `timeout` seconds."""
    poller = zmq.Poller()
    waiting, answered = {}, set()
    for endpoint in endpoints:
        probe = dialing_socket(keys, zmq.DEALER)
        probe.connect(endpoint)
        probe.send(pack(Ping(PROBE_SESSION, 0)))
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


class Mailbox:
    """Frames from a ROUTER socket, if there is one, and from `put`.

    Any thread may call `put`. The other methods are for one thread at a time.
    """

    def __init__(self, router: zmq.Socket | None = None) -> None:
        self._router = router
        self._queue: deque[bytes] = deque()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._poller = zmq.Poller()
        self._poller.register(self._bell.fileno(), zmq.POLLIN)
        if router is not None:
            self._poller.register(router, zmq.POLLIN)

    def put(self, frame: bytes) -> None:
        self._queue.append(frame)
        with suppress(BlockingIOError):
            self._ringer.send(b"!")

    def receive(self, timeout: float | None) -> list[tuple[bytes | None, bytes]]:
        """Frames with their ZeroMQ senders (None for `put`). Waits up to `timeout` for one."""
        frames: list[tuple[bytes | None, bytes]] = []
        for source, _ in self._poller.poll(None if timeout is None else math.ceil(timeout * 1e3)):
            if isinstance(source, int):
                self._bell.recv(4096)
                while self._queue:
                    frames.append((None, self._queue.popleft()))
                continue
            for _ in range(_MOST_FRAMES_AT_ONCE):
                frames.append((source.recv(_NO_WAIT), source.recv(_NO_WAIT)))
                if not source.get(_EVENTS) & _READABLE:
                    break
        return frames

    def sender(self, peer: bytes) -> Send:
        """A function that sends frames to the ZeroMQ peer `peer`."""
        assert self._router is not None
        send = self._router.send

        def send_to_peer(frame: bytes) -> None:
            send(peer, _MORE)
            # Copying is cheaper than the thread that pyzmq wakes to release an uncopied frame.
            send(frame)

        return send_to_peer

    def connect(self, endpoint: str, peer: bytes) -> Send:
        assert self._router is not None
        self._router.setsockopt(zmq.CONNECT_ROUTING_ID, peer)
        self._router.connect(endpoint)
        return self.sender(peer)

    def disconnect(self, endpoint: str) -> None:
        assert self._router is not None
        with suppress(zmq.ZMQError):
            self._router.disconnect(endpoint)
