"""The fast channel between the driver and a master. One Ray call would outlast a small product."""

import math
import threading
from collections.abc import Callable

import numpy as np
import zmq

from rayshard.runtime.wire.channel import PROBE_SESSION, Keys, dialing_socket, listening_socket
from rayshard.runtime.wire.messages import Ack, Answer, Request, pack, unpack

Multiply = Callable[[int, int, np.ndarray], tuple[np.ndarray, ...]]


def open_door(keys: Keys, host: str, multiply: Multiply) -> str:
    """Answer requests on a thread of their own, and return the endpoint.

    A failure is answered with no arrays. The exception itself can only travel by Ray.
    """
    socket, endpoint = listening_socket(keys, host)

    def serve() -> None:
        while True:
            peer, request = socket.recv(), unpack(socket.recv())
            if isinstance(request, Request):
                arrays = multiply(request.job, request.round_index, request.array)
                frames = [pack(Answer(array)) for array in arrays]
                socket.send_multipart([peer, b"%d" % request.sequence, *frames])
            else:
                socket.send_multipart([peer, pack(Ack(PROBE_SESSION, 0, False))])

    threading.Thread(target=serve, name="rayshard-door", daemon=True).start()
    return endpoint


class Door:
    """The driver's end. Only the latest request is waited for."""

    def __init__(self, keys: Keys, endpoint: str) -> None:
        self._socket = dialing_socket(keys, zmq.DEALER)
        self._socket.connect(endpoint)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._sequence = 0

    def __del__(self) -> None:
        # Not when the master is closed: another thread may be waiting on the socket just then.
        self._socket.close()

    def ask(self, job: int, round_index: int, vectors: np.ndarray) -> None:
        self._sequence += 1
        self._socket.send(pack(Request(self._sequence, job, round_index, vectors)))

    def answer(self, timeout: float) -> list[np.ndarray] | None:
        """The arrays that answer the latest request, or None if they do not come in time."""
        while self._poller.poll(math.ceil(timeout * 1e3)):
            sequence, *frames = self._socket.recv_multipart()
            if int(sequence) == self._sequence:
                return [m.array for m in map(unpack, frames) if isinstance(m, Answer)]
        return None
