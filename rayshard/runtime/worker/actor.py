"""The worker actor. Ray calls set it up and fill it; rounds reach it by any channel."""

import gc
import os
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from rayshard.coding.blocks import Piece
from rayshard.memory import available_bytes
from rayshard.runtime.wire.channels import Address, Channels, listen
from rayshard.runtime.wire.mailbox import Mailbox, ray_peer
from rayshard.runtime.wire.messages import unpack
from rayshard.runtime.worker.monitor import Monitor
from rayshard.runtime.worker.server import Client, TaskServer
from rayshard.runtime.worker.shards import Fill, NodeJob, Shards

_CROWDED_CPUS = 1 / 8


@dataclass(frozen=True)
class WorkerInfo:
    """A running worker. `pid` is a process on the machine at `host`."""

    name: str
    pid: int
    host: str


@dataclass(frozen=True)
class WorkerContact:
    """How to reach a worker, on the machine with Ray's id `machine` and that many `cpus`.

    A replacement has a higher `life`.
    """

    info: WorkerInfo
    actor: Any
    address: Address
    machine: str
    cpus: int
    life: int


class WorkerActor(Monitor):
    """Keeps each master's shards under that master's key, so they outlive its restart."""

    def __init__(self, name: str, channels: Channels, cpus: float) -> None:
        super().__init__()
        if cpus >= 2:
            threadpool_limits(int(cpus))
        self._info = WorkerInfo(name, os.getpid(), ray.util.get_node_ip_address())
        self._shards: dict[int, Shards] = {}
        self._connections: dict[int, int] = {}
        self._server = TaskServer(Mailbox())
        self._address = listen(self._server.mailbox, channels, self._info.host)
        self._server.start()
        if self._address.endpoint and cpus < _CROWDED_CPUS and sys.platform == "linux":
            # Ray wakes this thread 100 times a second. Dozens of them would hold up the rounds,
            # which run on the threads started above.
            os.nice(19)
        # A full collection over Ray's modules would make this worker a straggler.
        gc.freeze()

    def describe(self) -> tuple[WorkerInfo, Address]:
        return self._info, self._address

    def available_bytes(self) -> int:
        return available_bytes()

    def deliver(self, frame: bytes) -> None:
        self._server.mailbox.put(unpack(frame))

    def join(self, key: int, connection: int, master: Any) -> dict[int, dict[int, int]]:
        """Serve this master on `connection`, and on no earlier one. Returns what it has here."""
        shards = self._shards.setdefault(key, Shards())
        self._server.clients.pop(self._connections.get(key, -1), None)
        self._connections[key] = connection
        self._server.clients[connection] = Client(shards.jobs, ray_peer(master.deliver.remote))
        return shards.held()

    def begin_fill(
        self,
        key: int,
        fill: Fill,
        job: NodeJob,
        keep: Collection[int],
        new: Sequence[int],
        new_bytes: int,
    ) -> None:
        self._shards[key].begin(fill, job, keep, new, new_bytes)

    def store(self, key: int, fill: Fill, pieces: dict[int, Piece]) -> None:
        self._shards[key].store(fill, pieces)

    def finish_fill(self, key: int, fill: Fill) -> dict[int, int]:
        return self._shards[key].finish(fill)

    def fetch(self, key: int, job: int, blocks: Sequence[int], rows: slice) -> list[Any]:
        return self._shards[key].fetch(job, blocks, rows)

    def close_job(self, key: int, job: int) -> None:
        if key in self._shards:
            self._shards[key].drop(job)

    def release(self, key: int) -> None:
        """Forget a master and free its shards."""
        self._shards.pop(key, None)
        self._server.clients.pop(self._connections.pop(key, -1), None)
