"""The same resident product on other frameworks, each written as its own manual advises."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np


class Peer(NamedTuple):
    """`pids` are the worker processes that a stall may hit."""

    multiply: Callable[[np.ndarray], np.ndarray]
    pids: list[int]


class Shard:
    """Vectors travel as bytes, which both Ray and Dask move faster than small arrays."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = np.array(rows)

    def multiply(self, vector: bytes) -> bytes:
        return (self.rows @ np.frombuffer(vector)).tobytes()

    def pid(self) -> int:
        return os.getpid()


@contextmanager
def ray_actors(matrix: np.ndarray, workers: int) -> Iterator[Peer]:
    """Synchronous actors on the Ray that is already running."""
    import ray

    kind: Any = ray.remote(num_cpus=0)(Shard)
    actors = [kind.remote(rows) for rows in np.array_split(matrix, workers)]

    def multiply(vector: np.ndarray) -> np.ndarray:
        data = vector.tobytes()
        return np.frombuffer(b"".join(ray.get([actor.multiply.remote(data) for actor in actors])))

    yield Peer(multiply, ray.get([actor.pid.remote() for actor in actors]))
    for actor in actors:
        ray.kill(actor)


@contextmanager
def dask_actors(matrix: np.ndarray, workers: int) -> Iterator[Peer]:
    """Actors, which skip Dask's scheduler and so are its fastest way to a resident shard."""
    import dask
    from distributed import Client, LocalCluster

    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        actors = []
        for rows, address in zip(np.array_split(matrix, workers), client.nthreads(), strict=True):
            there = client.scatter(rows, workers=[address])
            actors.append(client.submit(Shard, there, actor=True, workers=[address]).result())

        def multiply(vector: np.ndarray) -> np.ndarray:
            data = vector.tobytes()
            calls = [actor.multiply(data) for actor in actors]
            return np.frombuffer(b"".join(call.result() for call in calls))

        yield Peer(multiply, [actor.pid().result() for actor in actors])


@contextmanager
def mpi_ranks(matrix: np.ndarray) -> Iterator[Peer | None]:
    """Bcast and Gatherv, under mpiexec. Rank 0 gets the peer; the others serve it and get None."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    shards = [matrix[:0], *np.array_split(matrix, world.size - 1)]
    counts = [len(shard) for shard in shards]
    rows = shards[world.rank].copy()
    pids = world.gather(os.getpid())

    def multiply(vector: np.ndarray) -> np.ndarray:
        result = np.empty(len(matrix))
        world.Bcast(vector)
        world.Gatherv(np.empty(0), (result, counts))
        return result

    if pids:
        yield Peer(multiply, pids[1:])
        world.Bcast(np.full(matrix.shape[1], np.nan))
        return
    vector = np.empty(matrix.shape[1])
    world.Bcast(vector)
    while not np.isnan(vector[0]):
        world.Gatherv(rows @ vector, None)
        world.Bcast(vector)
    yield None
