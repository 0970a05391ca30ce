"""Synchronous actors on the Ray that is already running, with one copy of each shard or two."""

import time
from collections import deque
from collections.abc import Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import ray
import ray.cloudpickle

from support.peers import shards
from support.peers.shards import INLINE_BYTES, Holder, join, pack, split_rows
from support.peers.turns import Peer

# Ray's workers do not have scripts/ on their path.
ray.cloudpickle.register_pickle_by_value(shards)


class RayActors:
    """An even number of actors, in pairs. With two copies, a pair holds each other's shards.

    Of all ways to place two copies, pairs lose a shard to the fewest sets of stalled workers.
    """

    def __init__(self, workers: int) -> None:
        here = ray.get_runtime_context().get_node_id()
        machines = [node["NodeID"] for node in ray.nodes() if node["NodeID"] != here] or [here]
        kind: Any = ray.remote(num_cpus=0)(Holder)
        self._actors = [
            kind.options(label_selector={"ray.io/node-id": machines[n % len(machines)]}).remote()
            for n in range(workers)
        ]
        self._pids = ray.get([actor.pid.remote() for actor in self._actors])
        self._stretches: list[slice] = []

    def load(self, matrix: Any, copies: int) -> None:
        self._stretches = split_rows(matrix, len(self._actors))
        for index, stretch in enumerate(self._stretches):
            rows = ray.put(matrix[stretch])
            ray.get([self._actors[index ^ copy].hold.remote(index, rows) for copy in range(copies)])

    def one_copy(self) -> Peer:
        def multiply(vector: np.ndarray, adjoint: bool = False) -> np.ndarray:
            return join(ray.get(self._ask_all(vector, adjoint)[0]), adjoint)

        return Peer(multiply, partial(multiply, adjoint=True), self._pids)

    def two_copies(self, wait_s: float | None = None) -> Peer:
        """Asks the second copy after `wait_s`, or else after 1.5 times the recent median."""
        recent: dict[bool, deque[float]] = {way: deque(maxlen=15) for way in (False, True)}

        def multiply(vector: np.ndarray, adjoint: bool = False) -> np.ndarray:
            wait = wait_s or 1.5 * median(recent[adjoint] or [1.0])
            start = time.perf_counter()
            calls, inputs = self._ask_all(vector, adjoint)
            try:
                results = ray.get(calls, timeout=max(0, start + wait - time.perf_counter()))
            except ray.exceptions.GetTimeoutError:
                results = ray.get(self._race_copies(calls, inputs, adjoint))
            recent[adjoint].append(time.perf_counter() - start)
            return join(results, adjoint)

        return Peer(multiply, partial(multiply, adjoint=True), self._pids)

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)

    def _ask_all(self, vector: np.ndarray, adjoint: bool) -> tuple[list[Any], list[Any]]:
        """Each shard's call, and its input."""
        inputs: list[Any]
        if adjoint:
            inputs = [pack(vector[stretch]) for stretch in self._stretches]
        else:
            shared = ray.put(vector) if vector.nbytes > INLINE_BYTES else pack(vector)
            inputs = [shared] * len(self._actors)
        calls = [a.multiply.remote(n, inputs[n], adjoint) for n, a in enumerate(self._actors)]
        return calls, inputs

    def _race_copies(self, calls: list[Any], inputs: Sequence[Any], adjoint: bool) -> list[Any]:
        late = set(ray.wait(calls, num_returns=len(calls), timeout=0)[1])
        rivals = [
            [call, self._actors[n ^ 1].multiply.remote(n, inputs[n], adjoint)]
            if call in late
            else [call]
            for n, call in enumerate(calls)
        ]
        return [ray.wait(pair)[0][0] if len(pair) > 1 else pair[0] for pair in rivals]
