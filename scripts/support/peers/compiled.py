"""Plain Ray actors that keep narrow rows, and multiply them by a numba loop of their own."""

import sys
from typing import Any

import numpy as np
import ray
import ray.cloudpickle

from support.peers import shards
from support.peers.shards import Packed, join, pack, split_rows, unpack

# Ray's workers do not have scripts/ on their path.
for _module in shards, sys.modules[__name__]:
    ray.cloudpickle.register_pickle_by_value(_module)


def _multiply(rows: np.ndarray, x: np.ndarray, gram: bool) -> np.ndarray:
    out = np.zeros(len(x) if gram else len(rows))
    for i in range(len(rows)):
        row, total = rows[i], 0.0
        for j in range(len(x)):
            total += np.int32(row[j]) * x[j]
        if gram:
            for j in range(len(x)):
                out[j] += np.int32(row[j]) * total
        else:
            out[i] = total
    return out


class CompiledHolder:
    def __init__(self, rows: np.ndarray) -> None:
        import numba

        self._rows, self._loop = rows.copy(), numba.njit(fastmath=True)(_multiply)

    def multiply(self, x: Packed, gram: bool) -> Packed:
        return pack(self._loop(self._rows, unpack(x), gram))


class CompiledActors:
    """The rows of `matrix`, divided among so many actors on the Ray that is running."""

    def __init__(self, matrix: np.ndarray, workers: int) -> None:
        kind: Any = ray.remote(num_cpus=0)(CompiledHolder)
        self._actors = [kind.remote(matrix[rows]) for rows in split_rows(matrix, workers)]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return join(self._ask(x, gram=False), adjoint=False)

    def gram(self, x: np.ndarray) -> np.ndarray:
        return join(self._ask(x, gram=True), adjoint=True)

    def _ask(self, x: np.ndarray, gram: bool) -> list[Packed]:
        return ray.get([actor.multiply.remote(pack(x), gram) for actor in self._actors])
