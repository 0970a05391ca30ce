"""For proofs/shared_cluster.py: programs as users write them, with no address in sight.

Usage: shared_cluster.py PROGRAM [ARGUMENT]. Each finding is a line `found JSON`. After a line
`please JSON`, the program waits for the proof to do that and to answer on standard input.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import ray
from ray.autoscaler.sdk import request_resources
from ray.util.placement_group import placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy
from scipy.sparse.linalg import lsqr

import rayshard
from rayshard.runtime.driver.pool import capacity

A = np.random.default_rng(0).standard_normal((3000, 100))


def found(**facts: Any) -> None:
    print("found", json.dumps(facts), flush=True)


def please(*request: str) -> None:
    print("please", json.dumps(request), flush=True)
    input()


def seconds_until(holds: Callable[[], object], most_s: float = 90) -> float:
    began = time.monotonic()
    while not holds():
        if time.monotonic() > began + most_s:
            return float("inf")
        time.sleep(0.1)
    return time.monotonic() - began


def solve_error(op: Any) -> float:
    """How far a least-squares solve is from LAPACK's."""
    b = np.random.default_rng(1).standard_normal(len(A))
    exact = np.linalg.lstsq(A, b)[0]
    return float(np.abs(lsqr(op, b, atol=1e-13, btol=1e-13)[0] - exact).max() / np.abs(exact).max())


def hosts(cluster: rayshard.Cluster) -> list[str]:
    return sorted(worker.host for worker in cluster.workers)


def machines() -> list[str]:
    return [node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]]


def refusal(**options: Any) -> tuple[str, float]:
    began = time.monotonic()
    try:
        rayshard.Cluster(**options).close()
    except rayshard.RayshardError as error:
        return str(error), time.monotonic() - began
    return "", 0.0


def solve() -> dict[str, Any]:
    with rayshard.Cluster() as cluster:
        actors = [contact.actor for contact in cluster._pool.contacts.values()]
        files = [actor.__ray_call__.remote(lambda _: rayshard.__file__) for actor in actors]
        error = solve_error(cluster.operator(A))
        return {"hosts": hosts(cluster), "error": error, "files": ray.get(files)}


def launched() -> None:
    found(**solve())


def in_group() -> None:
    ray.init("auto")
    inside = PlacementGroupSchedulingStrategy(
        placement_group([{"CPU": 1}]), placement_group_capture_child_tasks=True
    )
    found(**ray.get(ray.remote(num_cpus=1, scheduling_strategy=inside)(solve).remote()))


def autoscaled(cpus_per_worker: str) -> None:
    """The head has no CPUs, and the autoscaler may start five machines of two."""
    ray.init("auto")
    found(machines_before=len(machines()) - 1)
    request_resources(num_cpus=1)
    began = time.monotonic()
    with rayshard.Cluster(workers=4, cpus_per_worker=int(cpus_per_worker) or None) as cluster:
        found(grown_s=time.monotonic() - began, error=solve_error(cluster.operator(A)))
        used = {contact.machine for contact in cluster._pool.contacts.values()}
        found(machines_used=len(used - {ray.get_runtime_context().get_node_id()}))
        # Twice the time after which an idle machine is ended.
        time.sleep(12)
        found(kept=used <= {node["NodeID"] for node in ray.nodes() if node["Alive"]})
        found(free_cpus=ray.available_resources().get("CPU", 0), machines=len(machines()) - 1)
        if cpus_per_worker == "2":
            # No other machine has room for this worker.
            op, lost = cluster.operator(A), cluster.workers[0]
            psutil.Process(psutil.Process(lost.pid).ppid()).kill()
            seconds_until(lambda: lost not in cluster.workers)
            found(regrown_s=seconds_until(lambda: len(cluster.workers) == 4 and op.tolerance))
    found(shrunk_s=seconds_until(lambda: len(machines()) <= 2))
    time.sleep(12)
    found(kept_for_user=len(machines()) - 1)
    request_resources(num_cpus=0)
    found(emptied_s=seconds_until(lambda: len(machines()) == 1))


def outgrown() -> None:
    """The autoscaler cannot give what is asked."""
    ray.init("auto")
    capacity.GROWTH_TIMEOUT_S = 8
    found(refusal=refusal(workers=6, cpus_per_worker=2))
    states = [group["state"] for group in ray.util.placement_group_table().values()]
    found(pending_groups=sum(state != "REMOVED" for state in states))


def coming_and_going(workers: str) -> None:
    """A head without CPUs is alone at first."""
    ray.init("auto")
    with rayshard.Cluster(workers=int(workers) or None) as cluster:
        found(alone=hosts(cluster))
        for _ in range(3):
            please("add")
        time.sleep(3)
        found(without_operator=hosts(cluster), refusal=refusal(workers=4))
        op = cluster.operator(A)
        others = sorted(machines())[1:]
        seconds_until(lambda: hosts(cluster) == others and op.tolerance == 1)
        found(with_operator=hosts(cluster))

        please("drain", "node1")
        tolerances, errors = [], []

        def gone() -> bool:
            errors.append(solve_error(op))
            tolerances.append(op.tolerance)
            return others[0] not in machines()

        found(released_s=seconds_until(gone), least_tolerance=min(tolerances), error=max(errors))


def busy_workers() -> None:
    """One worker waits in a read, and one in a call, for longer than a frozen one is given."""

    def read(start: int, stop: int) -> np.ndarray:
        if (Path.home() / "slow").exists() and not (Path.home() / "slept").exists():
            (Path.home() / "slept").touch()
            time.sleep(65)
        return np.ones((stop - start, 100))

    with rayshard.Cluster(address="auto") as cluster:
        before = cluster.workers
        op = cluster.operator(A)
        call = cluster._pool.contacts["w2"].actor.__ray_call__.remote(lambda _: time.sleep(65))
        cluster.operator(rayshard.RowSource(read, A.shape), deadline=200)
        ray.get(call)
        found(error=solve_error(op), replaced=sum(w not in cluster.workers for w in before))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
