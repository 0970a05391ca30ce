"""Bcast and Gatherv of a dense product, under mpiexec. Rank 0 holds no rows."""

import os

import numpy as np
from mpi4py import MPI

from support.peers.apart import serve
from support.peers.shards import split_rows
from support.peers.turns import Peer

WORLD = MPI.COMM_WORLD


class Root:
    """A vector of NaN announces a new shard, a new shape or the end, at no cost to products."""

    def __init__(self, pids: list[int]) -> None:
        self._pids = pids
        self._shape: tuple[int, ...] = (1,)

    def load(self, matrix: np.ndarray) -> Peer:
        shards = [matrix[stretch] for stretch in split_rows(matrix, len(self._pids))]
        rows = np.array([0, *map(len, shards)])
        self.tell(shards)

        def multiply(vector: np.ndarray) -> np.ndarray:
            if vector.shape != self._shape:
                self.tell([vector.shape] * len(shards))
                self._shape = vector.shape
            result = np.empty((len(matrix), *vector.shape[1:]))
            WORLD.Bcast(vector)
            WORLD.Gatherv(np.empty(0), (result, rows * result[0].size))
            return result

        return Peer(multiply, pids=self._pids)

    def tell(self, news: list) -> None:
        WORLD.Bcast(np.full(self._shape, np.nan))
        WORLD.scatter([None, *news])


def work() -> None:
    rows = np.empty((0, 1))
    vector: np.ndarray = np.empty(1)
    while True:
        WORLD.Bcast(vector)
        if not np.isnan(vector.flat[0]):
            WORLD.Gatherv(rows @ vector, None)
        elif (news := WORLD.scatter(None)) is None:
            return
        elif isinstance(news, tuple):
            vector = np.empty(news)
        else:
            # An unpickled array lies in its message, without NumPy's alignment or huge pages.
            rows = news.copy()


def main() -> None:
    if pids := WORLD.gather(os.getpid()):
        root = Root(pids[1:])
        serve(root.load, pids[1:])
        root.tell([None] * len(pids[1:]))
    else:
        work()


if __name__ == "__main__":
    main()
