"""Actors, which skip Dask's scheduler and so are its fastest way to a resident shard."""

import logging
from functools import partial
from typing import Any

import dask
import numpy as np
from distributed import Client, LocalCluster

from support.peers.apart import serve, workers_asked
from support.peers.shards import Holder, join, pack, split_rows
from support.peers.turns import Peer

# No profiling or watching, which would take time from Dask's own turns and from the others'.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.limit": "2h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def load(actors: list[Any], pids: list[int], matrix: Any) -> Peer:
    stretches = split_rows(matrix, len(actors))
    for actor, stretch in zip(actors, stretches, strict=True):
        actor.hold(0, matrix[stretch]).result()

    def multiply(vector: np.ndarray, adjoint: bool = False) -> np.ndarray:
        inputs = [pack(vector[s]) for s in stretches] if adjoint else [pack(vector)] * len(actors)
        calls = [a.multiply(0, own, adjoint) for a, own in zip(actors, inputs, strict=True)]
        return join([call.result() for call in calls], adjoint)

    return Peer(multiply, partial(multiply, adjoint=True), pids)


def main() -> None:
    with (
        dask.config.set(_QUIET),
        LocalCluster(
            n_workers=workers_asked(),
            threads_per_worker=1,
            memory_limit=None,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        actors = [
            client.submit(Holder, actor=True, workers=[address]).result()
            for address in client.nthreads()
        ]
        pids = [actor.pid().result() for actor in actors]
        serve(partial(load, actors, pids), pids)


if __name__ == "__main__":
    main()
