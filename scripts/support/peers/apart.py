"""A peer in a program of its own, whose workers are stopped between its turns.

Idle MPI ranks poll, and Dask's scheduler would share our interpreter. The program times its turns
itself, and ends when we do, however we end.
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Client, Connection
from pathlib import Path
from typing import Any

from support.peers.turns import Peer, Sample, Turn, signal_all

_WAKE_S = 0.02


class PeerApart:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def load(self, matrix: Any) -> None:
        self._ask(matrix)

    def play(self, turn: Turn) -> list[Sample]:
        return self._ask(turn)

    def _ask(self, request: Any) -> Any:
        self._connection.send(request)
        if isinstance(answer := self._connection.recv(), Exception):
            raise answer
        return answer


@contextmanager
def started(module: str, workers: int, launcher: Sequence[str] = ()) -> Iterator[PeerApart]:
    """Run `module`, which calls `serve`."""
    # With more ranks than cores, a waiting MPI rank must give its core away.
    environment = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path := f"{folder}/peer")
        listener.listen()
        listener.settimeout(0.2)
        with subprocess.Popen(
            [*launcher, sys.executable, "-m", module, path, str(workers)],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdin=subprocess.DEVNULL,
            # Ctrl-C must not end it before it has woken its workers.
            start_new_session=True,
        ) as program:
            try:
                connection = _accept(listener, program)
            except BaseException:
                program.terminate()
                raise
            with connection:
                # It speaks first, once its workers are stopped.
                connection.recv()
                yield PeerApart(connection)


def _accept(listener: socket.socket, program: subprocess.Popen) -> Connection:
    while program.poll() is None:
        with suppress(TimeoutError):
            return Connection(listener.accept()[0].detach())
    raise RuntimeError(f"{program.args!r} ended with status {program.returncode}")


def workers_asked() -> int:
    return int(sys.argv[2])


def serve(load: Callable[[Any], Peer], pids: Sequence[int]) -> None:
    """Load each matrix and play each turn that arrives, until the other side closes."""
    with Client(sys.argv[1]) as connection, suppress(EOFError, ConnectionError):
        answer: Any = None
        peer: Any = None
        try:
            while True:
                signal_all(pids, signal.SIGSTOP)
                connection.send(answer)
                request = connection.recv()
                signal_all(pids, signal.SIGCONT)
                time.sleep(_WAKE_S)
                if isinstance(request, Turn):
                    try:
                        answer = peer.play(request)
                    except AssertionError as wrong_product:
                        answer = wrong_product
                else:
                    peer, answer = load(request), None
        finally:
            signal_all(pids, signal.SIGCONT)
