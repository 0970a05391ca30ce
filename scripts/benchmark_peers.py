"""One resident product on rayshard, plain Ray, Dask, MPI and NumPy, with and without stalls.

A stall stops one random worker with SIGSTOP as a product begins, and continues it 200 ms later.
Dask and MPI need the extras: pip install ".[dask,mpi]".
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from peers import Peer, dask_actors, mpi_ranks, ray_actors

ROWS, COLS, WORKERS = 10_000, 1_000, 8
STALL_S = 0.2
# Peers take turns, so that a noisy spell of the machine hits them all.
TURNS = 10

Times = dict[str, dict[str, list[float]]]


def time_product(peer: Peer, matrix: np.ndarray, rng: np.random.Generator, stall: bool) -> float:
    vector = rng.standard_normal(COLS)
    with ExitStack() as after:
        if stall and peer.pids:
            pid = int(rng.choice(peer.pids))
            waker = threading.Timer(STALL_S, os.kill, (pid, signal.SIGCONT))
            # Let the stalled worker clear its late task before the next product.
            after.callback(time.sleep, 0.01)
            after.callback(waker.join)
            os.kill(pid, signal.SIGSTOP)
            waker.start()
        start = time.perf_counter()
        result = peer.multiply(vector)
        seconds = time.perf_counter() - start
    np.testing.assert_allclose(result[::500], matrix[::500] @ vector, atol=1e-8)
    return seconds


def measure(peers: dict[str, Peer], matrix: np.ndarray, calm: int, stalled: int) -> Times:
    rng = np.random.default_rng(1)
    times: Times = {name: defaultdict(list) for name in peers}
    for kind, products in (("warm-up", 2 * TURNS), ("calm", calm), ("stalled", stalled)):
        for _ in range(TURNS):
            for name, peer in peers.items():
                for _ in range(max(1, products // TURNS)):
                    times[name][kind].append(time_product(peer, matrix, rng, kind == "stalled"))
                # BLAS threads spin for a while after a local product.
                time.sleep(0.15 * (not peer.pids))
    return times


def measure_mpi() -> Times:
    """MPI runs by itself, as its idle ranks keep polling."""
    # With more ranks than cores, a waiting rank must give its core away.
    environment = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMP_NUM_THREADS": "1"}
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-hosts", "127.0.0.1"]
    ranks = ["-n", str(WORKERS + 1), sys.executable, *sys.argv, "--as-mpi-rank"]
    return json.loads(subprocess.check_output(launcher + ranks, env=environment))


def report(times: Times) -> bool:
    figures = {
        name: np.percentile(kinds["calm"], [50, 99]).tolist()
        + np.percentile(kinds["stalled"], [50, 99]).tolist()
        for name, kinds in times.items()
    }
    print(f"{'ms':12}{'median':>10}{'p99':>10}{'stalled median':>16}{'stalled p99':>13}")
    for name, row in figures.items():
        print(
            f"{name:12}"
            + "".join(f"{1e3 * s:{w}.1f}" for s, w in zip(row, (10, 10, 16, 13), strict=True))
        )
    targets = [("median", 0, "Ray actors", 0.8), ("median", 0, "Dask", 1.0)]
    targets += [("stalled p99", 3, name, 0.2) for name in ("Ray actors", "Dask", "mpi4py")]
    met = True
    for label, column, name, most in targets:
        if name not in figures:
            print(f"{label} against {name}: not measured, as it is not installed")
            continue
        ratio = figures["rayshard"][column] / figures[name][column]
        met &= ratio <= most
        verdict = "met" if ratio <= most else "MISSED"
        print(f"{label} against {name}: {ratio:.2f}, target {most}: {verdict}")
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--products", type=int, default=500, help="without stalls")
    parser.add_argument("--stalled", type=int, default=100, help="products with a stall")
    parser.add_argument("--as-mpi-rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    counts = arguments.products, arguments.stalled
    matrix = np.random.default_rng(0).standard_normal((ROWS, COLS))
    if arguments.as_mpi_rank:
        with mpi_ranks(matrix) as peer:
            if peer:
                print(json.dumps(measure({"mpi4py": peer}, matrix, *counts)))
        return 0

    import rayshard

    with rayshard.Cluster(WORKERS) as cluster, ExitStack() as stack:
        operator = cluster.operator(matrix, tolerate=1)
        peers = {"rayshard": Peer(operator.matvec, [worker.pid for worker in cluster.workers])}
        peers["Ray actors"] = stack.enter_context(ray_actors(matrix, WORKERS))
        if find_spec("distributed"):
            peers["Dask"] = stack.enter_context(dask_actors(matrix, WORKERS))
        peers["NumPy"] = Peer(matrix.dot, [])
        times = measure(peers, matrix, *counts)
    if find_spec("mpi4py"):
        times |= measure_mpi()
    return 0 if report(times) else 1


if __name__ == "__main__":
    sys.exit(main())
