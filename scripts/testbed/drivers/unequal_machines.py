"""For proofs/unequal_machines.py: operators on machines of unequal cores and memory.

Usage: unequal_machines.py SCENARIO PRODUCTS. Prints what it finds as one line of JSON.
"""

import json
import sys
import time
from typing import Any

import numpy as np
import psutil
import ray
import scipy.sparse

import rayshard

RNG = np.random.default_rng(0)
SMALL_FREE_BYTES = 4 << 20


def error(op: Any, A: Any) -> float:
    x = RNG.standard_normal(A.shape[1])
    norms = np.sqrt((A * A).sum(axis=1)) + 1e-300
    return float((np.abs(op @ x - A @ x) / norms).max() / np.linalg.norm(x))


def rows_by_worker(op: Any) -> list[int]:
    used = {node.node: node.used_rows for node in op.last_round.nodes if not node.copy_of}
    return [used.get(f"w{number}", 0) for number in range(1, 6)]


def loads_and_silence(cluster: rayshard.Cluster) -> dict[str, Any]:
    """The proof freezes each machine in turn. The master has no rows, so it cannot step in."""
    A = RNG.standard_normal((5600, 50))
    with cluster.operator(rayshard.RowSource(lambda i, j: A[i:j], A.shape), patience=30) as op:
        errors, calm, by_master = [error(op, A)], [], 0
        for _ in range(9):
            errors.append(error(op, A))
            calm.append(rows_by_worker(op))
        for worker in cluster.workers:
            print(worker.host, worker.pid, flush=True)
            input()
            errors.append(error(op, A))
            assert op.last_round
            by_master += op.last_round.recomputed_rows
        print("- -", flush=True)
        input()
    return {"rows": np.median(calm, axis=0).tolist(), "error": max(errors), "by_master": by_master}


def with_a_small_machine(cluster: rayshard.Cluster) -> dict[str, Any]:
    """The test bed's hosts share one memory, so one worker is told that it has little."""

    def shrink(_: object) -> None:
        memory = psutil.virtual_memory()._replace(available=SMALL_FREE_BYTES)
        psutil.virtual_memory = lambda: memory

    ray.get(cluster._pool.contacts["w5"].actor.__ray_call__.remote(shrink))
    dense = RNG.standard_normal((20_000, 500))
    sparse = scipy.sparse.random_array((200_000, 2000), density=0.01, format="csr", rng=RNG)
    errors, tolerances = [], []
    for A in dense, sparse:
        with cluster.operator(A) as op:
            errors.append(error(op, A))
            tolerances.append(op.tolerance)
    return {"small_error": max(errors), "small_tolerance": min(tolerances)}


def injected_times(scenario: str, products: int) -> dict[str, Any]:
    """Workers that all reserve two CPUs count as equal. The two operators take turns."""
    A = RNG.standard_normal((5600, 50))
    options: dict[str, Any] = {"address": "auto", "scenario": scenario, "delays": "model"}
    with (
        rayshard.Cluster(**options) as by_cores,
        rayshard.Cluster(**options, cpus_per_worker=2) as equal,
    ):
        operators = [cluster.operator(A, patience=30) for cluster in (by_cores, equal)]
        seconds = np.zeros((products, 2))
        for turn, side in np.ndindex(seconds.shape):
            began = time.monotonic()
            operators[side] @ np.ones(50)
            seconds[turn, side] = time.monotonic() - began
    return {"seconds": np.median(seconds, axis=0).tolist()}


def main(scenario: str, products: int) -> None:
    found = injected_times(scenario, products)
    with rayshard.Cluster(address="auto", scenario=scenario) as cluster:
        found |= loads_and_silence(cluster) | with_a_small_machine(cluster)
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
