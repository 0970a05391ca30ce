"""For proofs/huge_matrix.py: make one operator, multiply, and print its costs as JSON.

Usage: huge_matrix.py function|hdf5|zarr FOLDER FILES. FOLDER has inputs.npz and gets products.npy;
FILES has A.h5 and A.zarr.
"""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rayshard

Read = Callable[[int, int], np.ndarray]
STRIPE_BYTES = 8 << 20


def gaussian_kernel(points: np.ndarray, centres: np.ndarray) -> Read:
    centre_terms = np.square(centres).sum(axis=1) / 2

    def read(start: int, stop: int) -> np.ndarray:
        block = points[start:stop] @ centres.T
        block -= np.square(points[start:stop]).sum(axis=1, keepdims=True) / 2
        block -= centre_terms
        return np.exp(block, out=block)

    return read


class PlainShard:
    """Makes its rows in stripes, which stay in the processor's cache while they are worked on."""

    def make(self, read: Read, start: int, stop: int, cols: int) -> None:
        self.rows = np.empty((stop - start, cols))
        step = max(1, STRIPE_BYTES // (8 * cols))
        for first in range(start, stop, step):
            last = min(first + step, stop)
            self.rows[first - start : last - start] = read(first, last)

    def free(self) -> None:
        self.rows = np.empty((0, 0))


def warm_memory(shape: tuple[int, int]) -> None:
    """A VM may hand idle memory back to its host, and then pay ten times as much to touch it."""
    touch = f"import numpy; numpy.ones({shape[0] * shape[1] * 3 // 2})"
    subprocess.run([sys.executable, "-c", touch], check=True)


def plain_seconds(read: Read, shape: tuple[int, int], hosts: set[str]) -> float:
    """How long running Ray actors, one on each of `hosts`, take to make the rows uncoded."""
    import ray

    kind: Any = ray.remote(num_cpus=0)(PlainShard)
    actors = [
        kind.options(label_selector={"ray.io/node-id": machine["NodeID"]}).remote()
        for machine in ray.nodes()
        if machine["NodeManagerAddress"] in hosts
    ]
    ray.get([actor.free.remote() for actor in actors])
    edges = [shape[0] * index // len(actors) for index in range(len(actors) + 1)]
    warm_memory(shape)
    start = time.monotonic()
    ray.get([a.make.remote(read, *edges[i : i + 2], shape[1]) for i, a in enumerate(actors)])
    seconds = time.monotonic() - start
    ray.get([actor.free.remote() for actor in actors])
    for actor in actors:
        ray.kill(actor)
    return seconds


def peak_bytes(pid: int) -> int:
    """The kernel's high-water mark of all that is resident: libraries and shared memory too."""
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kibibytes) * 1024


def source(kind: str, read: Read, shape: tuple[int, int], files: Path) -> Any:
    if kind == "hdf5":
        import h5py

        return h5py.File(files / "A.h5")["A"]
    return str(files / "A.zarr") if kind == "zarr" else rayshard.RowSource(read, shape, np.float64)


def main(kind: str, folder: Path, files: Path) -> None:
    inputs = np.load(folder / "inputs.npz")
    read = gaussian_kernel(inputs["points"], inputs["centres"])
    shape = len(inputs["points"]), len(inputs["centres"])
    with rayshard.Cluster(address="auto") as cluster:
        hosts = {worker.host for worker in cluster.workers}
        plain = {"plain_s": plain_seconds(read, shape, hosts)} if kind == "function" else {}
        warm_memory(shape)
        start = time.monotonic()
        op: Any = cluster.operator(source(kind, read, shape, files), tolerate=1)
        ready_s = time.monotonic() - start
        master = op.master_pid
        np.save(folder / "products.npy", [op @ vector for vector in inputs["vectors"]])
        costs = {
            "ready_s": ready_s,
            "machines": len(hosts),
            "driver_bytes": peak_bytes(os.getpid()),
            "master_bytes": peak_bytes(master),
            "tolerance": op.tolerance,
            "stored_bytes": op.stored_bytes,
        }
    print(json.dumps(costs | plain))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
