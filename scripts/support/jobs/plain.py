"""Plain Ray: an actor on each machine reads its own rows, and the rest reload a lost one's."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import ray
import ray.cloudpickle
from scipy.sparse.linalg import LinearOperator

from support.jobs import files, reader
from support.peers import shards
from support.peers.shards import Packed, join, pack

# Ray's workers do not have scripts/ on their path.
for _module in files, reader, shards:
    ray.cloudpickle.register_pickle_by_value(_module)


class PlainOperator(LinearOperator):
    """The matrix in a file, on every machine of the running Ray but this one."""

    def __init__(self, path: Path) -> None:
        super().__init__(np.float64, files.opened(path).shape)
        self._path = path
        here = ray.get_runtime_context().get_node_id()
        kind: Any = ray.remote(num_cpus=0)(reader.Reader)
        self._actors: list[Any] = [
            kind.options(label_selector={"ray.io/node-id": node["NodeID"]}).remote()
            for node in ray.nodes()
            if node["Alive"] and node["NodeID"] != here
        ]
        self._holders: dict[tuple[int, int], Any] = {}
        ray.get(self._deal(0, self.shape[0]))

    def fused(self) -> LinearOperator:
        """Aᵀ A, at one trip for each product."""

        def multiply(x: np.ndarray) -> np.ndarray:
            return join(self._ask("gram", lambda *_: pack(x)), adjoint=True)

        return LinearOperator((self.shape[1],) * 2, multiply, matmat=multiply, dtype=np.float64)

    def _matmat(self, x: np.ndarray) -> np.ndarray:
        return join(self._ask("forward", lambda *_: pack(x)), adjoint=False)

    def _rmatmat(self, y: np.ndarray) -> np.ndarray:
        return join(self._ask("adjoint", lambda start, stop: pack(y[start:stop])), adjoint=True)

    _matvec, _rmatvec = _matmat, _rmatmat

    def _deal(self, start: int, stop: int) -> list[Any]:
        cuts = np.linspace(start, stop, len(self._actors) + 1).astype(int).tolist()
        dealt = dict(zip(pairwise(cuts), self._actors, strict=True))
        self._holders = dict(sorted((self._holders | dealt).items()))
        return [actor.read.remote(self._path, *rows) for rows, actor in dealt.items()]

    def _ask(self, method: str, given: Callable[[int, int], Packed]) -> list[Packed]:
        while True:
            calls = {
                rows: getattr(actor, method).remote(rows[0], given(*rows))
                for rows, actor in self._holders.items()
            }
            try:
                return ray.get(list(calls.values()))
            except ray.exceptions.RayError:
                lost = [rows for rows, call in calls.items() if _failed(call)]
                gone = [self._holders.pop(rows) for rows in lost]
                self._actors = [actor for actor in self._actors if actor not in gone]
                if not (lost and self._actors):
                    raise
                ray.get([call for rows in lost for call in self._deal(*rows)])


def _failed(call: Any) -> bool:
    try:
        ray.get(call)
    except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError):
        return True
    return False
