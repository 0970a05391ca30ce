"""A listening socket whose connections each get a thread."""

import socket
import threading
import time
from collections.abc import Callable

_PAUSE_S = 0.1


def accept_forever(listener: socket.socket, serve: Callable[[socket.socket], None]) -> None:
    def accept() -> None:
        while True:
            try:
                end = listener.accept()[0]
            except OSError:
                # Descriptors may have run out for a moment.
                time.sleep(_PAUSE_S)
            else:
                threading.Thread(
                    target=serve, args=[end], name="rayshard-calls", daemon=True
                ).start()

    threading.Thread(target=accept, name="rayshard-listener", daemon=True).start()
