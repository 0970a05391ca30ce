"""Requests from the driver to a master. One Ray call would outlast a small product."""

import socket
import threading
import time
from collections.abc import Callable

import numpy as np

from rayshard.runtime.wire.channels import peer_on
from rayshard.runtime.wire.local import LocalPeer
from rayshard.runtime.wire.mailbox import Mailbox, Peer
from rayshard.runtime.wire.messages import Answer, Request
from rayshard.runtime.wire.shared_memory import Arena


def serve_requests(mailbox: Mailbox, answer: Callable[[Request, Peer], Answer]) -> None:
    """Answer the requests that come to `mailbox`, on a thread of their own."""

    def serve() -> None:
        while True:
            for peer, request in mailbox.receive(None):
                if peer and isinstance(request, Request):
                    peer.recycle()
                    peer.send(answer(request, peer))

    threading.Thread(target=serve, name="rayshard-requests", daemon=True).start()


class Requester:
    """The driver's end. Only the latest request is waited for. Its answer lasts until the next."""

    def __init__(self, end: socket.socket) -> None:
        self._mailbox = Mailbox()
        self._peer = peer_on(self._mailbox, end)
        self._arena = Arena() if isinstance(self._peer, LocalPeer) else None
        self.sequence = self._answered = 0

    def __del__(self) -> None:
        # Not when the master is closed: another thread may be waiting on the socket just then.
        self._peer.close()

    @property
    def broken(self) -> bool:
        return self._peer.broken

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """An array for the next request's vectors."""
        if self._arena is None:
            return np.empty(shape, dtype)
        if self._answered != self.sequence:
            # The master may still be at an abandoned product, whose vectors must stay as they are.
            self._arena = Arena()
        self._arena.recycle()
        return self._arena.allocate(shape, dtype)

    def ask(self, request: Request) -> None:
        self.sequence = request.sequence
        self._peer.send(request)

    def answer(self, timeout: float) -> Answer | None:
        """The answer to the latest request, or None if it does not come in time."""
        give_up = time.monotonic() + timeout
        while timeout > 0 and not self._peer.broken:
            for _, answer in self._mailbox.receive(timeout):
                if isinstance(answer, Answer) and answer.sequence == self.sequence:
                    self._answered = self.sequence
                    return answer
            timeout = give_up - time.monotonic()
        return None
