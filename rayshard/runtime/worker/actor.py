"""The worker actor. Masters join it by Ray. Rounds and rows reach it by any channel."""

import gc
import os
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from rayshard.cgroups import usable_cores
from rayshard.errors import RayshardError
from rayshard.memory import available_bytes
from rayshard.runtime.rows import SharedRows
from rayshard.runtime.wire.channels import Address, Channels, by_ray
from rayshard.runtime.wire.mailbox import Mailbox, ray_peer
from rayshard.runtime.wire.messages import unpack
from rayshard.runtime.worker.fill.pages import releasing
from rayshard.runtime.worker.monitor import Monitor
from rayshard.runtime.worker.server import Client, TaskServer
from rayshard.runtime.worker.service import Served, WorkerService
from rayshard.runtime.worker.shards import Shards

_CROWDED_CPUS = 1 / 8


@dataclass(frozen=True)
class WorkerInfo:
    """A running worker. `pid` is a process on the machine at `host`."""

    name: str
    pid: int
    host: str


@dataclass(frozen=True)
class WorkerContact:
    """The way to reach a worker, on the machine with Ray's id `machine` and that many `cpus`.

    A replacement has a higher `life`.
    """

    info: WorkerInfo
    actor: Any
    address: Address
    machine: str
    cpus: int
    life: int


class WorkerActor(Monitor):
    """A worker with a share of `cpus`, one of `neighbours` on its machine, itself included.

    It keeps each master's shards under that master's key, so they outlive its restart.
    """

    def __init__(self, name: str, channels: Channels, cpus: float, neighbours: int = 1) -> None:
        super().__init__()
        # Its own threads divide every product, sparse ones too.
        threadpool_limits(1)
        cores = _cores(cpus, neighbours)
        self._info = WorkerInfo(name, os.getpid(), ray.util.get_node_ip_address())
        self._channels = channels
        self._service = WorkerService(name, channels, cores)
        self._connections: dict[int, int] = {}
        self._server = TaskServer(Mailbox(), cores)
        self._address = channels.listen(self._info.host, self._server.mailbox, self._service)
        self._server.start()
        if self._address.endpoint and cpus < _CROWDED_CPUS and sys.platform == "linux":
            # Ray wakes this thread 100 times a second. Dozens of them would hold up the rounds,
            # which run on the threads started above.
            os.nice(19)
        # A full collection over Ray's modules would make this worker a straggler.
        gc.freeze()

    def describe(self) -> tuple[WorkerInfo, Address]:
        return self._info, self._address

    def set_cpus(self, cpus: float, neighbours: int = 1) -> None:
        """Its share has changed, as another worker has come to its machine or has left."""
        self._service.cores = cores = _cores(cpus, neighbours)
        self._server.mailbox.call_soon(partial(self._server.cores.resize, cores))

    def preload(self, value: object) -> None:
        """Ray has unpickled `value` to make this call, and so has imported what it needs."""

    def available_bytes(self) -> int:
        return available_bytes()

    def deliver(self, frame: bytes) -> None:
        self._server.mailbox.put(unpack(frame))

    def answer(self, method: str, arguments: tuple[Any, ...]) -> tuple[Any, RayshardError | None]:
        return self._service.answer(method, arguments)

    def join(
        self, key: int, connection: int, master: Any, address: Address, rows: SharedRows
    ) -> dict[int, dict[int, int]]:
        """Serve this master on `connection`, and on no earlier one. Returns what it has here."""
        earlier = self._service.served.get(key)
        shards = earlier.shards if earlier else Shards()
        shards.start_afresh()
        self._service.served[key] = Served(
            shards, rows, self._channels.caller(address, by_ray(master))
        )
        self._server.clients.pop(self._connections.get(key, -1), None)
        self._connections[key] = connection
        self._server.clients[connection] = Client(shards.jobs, ray_peer(master.deliver.remote))
        return shards.held()

    def close_job(self, key: int, job: int) -> None:
        if served := self._service.served.get(key):
            with releasing():
                served.shards.drop(job)

    def release(self, key: int) -> None:
        """Forget a master and free its shards."""
        with releasing():
            self._service.forget(key)
            self._server.clients.pop(self._connections.pop(key, -1), None)


def _cores(cpus: float, neighbours: int) -> int:
    """Ray may count cores that the process's affinity or its container's quota forbid."""
    return max(1, int(min(cpus, usable_cores() / neighbours)))
