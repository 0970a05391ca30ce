"""The worker actor. Ray calls set it up and fill it; rounds reach it by either channel."""

import gc
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
import zmq
from threadpoolctl import threadpool_limits

from rayshard.runtime.wire.channel import Keys, Mailbox, listening_socket
from rayshard.runtime.worker.machine_load import MachineLoad, machine_load
from rayshard.runtime.worker.server import Node, Session
from rayshard.runtime.worker.task import NodeJob

_CROWDED_CPUS = 1 / 8


@dataclass(frozen=True)
class WorkerInfo:
    """A running worker. `pid` is a process on the machine at `host`."""

    name: str
    pid: int
    host: str


@dataclass(frozen=True)
class WorkerContact:
    """How to reach a worker. `endpoint` is None if it has no fast channel."""

    info: WorkerInfo
    actor: Any
    endpoint: str | None


class WorkerActor:
    """Keeps each master's jobs under that master's key, so they outlive a restart of the master."""

    def __init__(self, name: str, keys: Keys | None, cpus: float) -> None:
        if cpus >= 2:
            threadpool_limits(int(cpus))
        self._info = WorkerInfo(name, os.getpid(), ray.util.get_node_ip_address())
        router: zmq.Socket | None = None
        self._endpoint: str | None = None
        if keys:
            # If it cannot bind, masters find no endpoint, fall back to Ray calls and say so.
            with suppress(zmq.ZMQError):
                router, self._endpoint = listening_socket(keys, self._info.host)
        self._jobs: dict[int, dict[int, NodeJob]] = {}
        self._sessions: dict[int, int] = {}
        self._filling: dict[tuple[int, int], np.ndarray] = {}
        self._node = Node(Mailbox(router))
        self._node.start()
        if router and cpus < _CROWDED_CPUS and sys.platform == "linux":
            # Ray wakes this thread 100 times a second. Dozens of them would hold up the rounds,
            # which run on the threads started above.
            os.nice(19)
        # A full collection over Ray's modules would make this worker a straggler.
        gc.freeze()

    def describe(self) -> tuple[WorkerInfo, str | None]:
        return self._info, self._endpoint

    def machine_load(self) -> MachineLoad:
        return machine_load()

    def deliver(self, frame: bytes) -> None:
        self._node.mailbox.put(frame)

    def join(self, master_key: int, session: int, master: Any) -> list[int]:
        """Serve this master in `session`, and no earlier one. Returns the jobs with shards here."""
        jobs = self._jobs.setdefault(master_key, {})
        self._node.sessions.pop(self._sessions.get(master_key, -1), None)
        self._sessions[master_key] = session
        self._node.sessions[session] = Session(jobs, master.deliver.remote)
        return [number for number, job in jobs.items() if job.shard is not None]

    def open_job(self, master_key: int, number: int, job: NodeJob) -> None:
        if master_key in self._jobs:
            self._jobs[master_key][number] = job

    def store(
        self, master_key: int, number: int, block_rows: int, start: int, piece: np.ndarray
    ) -> None:
        """Keep rows `start`... of each of the shard's blocks. The last piece completes it."""
        job = self._jobs.get(master_key, {}).get(number)
        if job is None:
            return
        blocks, rows, cols = piece.shape
        if start == 0:
            self._filling[master_key, number] = np.empty((blocks, block_rows, cols), piece.dtype)
        self._filling[master_key, number][:, start : start + rows] = piece
        if start + rows == block_rows:
            job.shard = self._filling.pop((master_key, number)).reshape(-1, cols)

    def close_job(self, master_key: int, number: int) -> None:
        self._jobs.get(master_key, {}).pop(number, None)
        self._filling.pop((master_key, number), None)

    def release(self, master_key: int) -> None:
        """Forget a master and free its shards."""
        for number in list(self._jobs.get(master_key, ())):
            self.close_job(master_key, number)
        self._jobs.pop(master_key, None)
        self._node.sessions.pop(self._sessions.pop(master_key, -1), None)
