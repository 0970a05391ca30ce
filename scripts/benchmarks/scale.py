"""The operator over 10,000 products, and at ten times the rows. Needs Linux and 1 GB of disk.

Memory is what all the cluster's processes hold, anonymous and shared. The mapped file's pages
are left out: the kernel drops them when it needs the room.
"""

import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from support.memory import held_bytes
from support.targets import Targets

import rayshard
from rayshard.operators.coded import CodedOperator

WORKERS, COLS = 8, 1000
# Reference figures: the MB that each worker takes beyond its shard, at the peak of the set-up.
OVERHEAD_MB = {10_000: 17, 100_000: 57}


def median_product_s(operator: CodedOperator, products: int) -> float:
    vector, times = np.ones(operator.shape[1]), []
    for _ in range(products):
        start = time.perf_counter()
        operator @ vector
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def endure(cluster: rayshard.Cluster) -> dict[str, tuple[float, float]]:
    matrix = np.random.default_rng(0).standard_normal((2000, 200))
    with cluster.operator(matrix) as aged:
        times, memory = [], []
        for thousands in range(1, 11):
            times.append(seconds := median_product_s(aged, 1000))
            memory.append(held_bytes())
            print(
                f"after {thousands:2},000: {seconds * 1e3:.2f} ms each, {memory[-1] / 1e6:.0f} MB"
            )
        # The machine's own speed drifts, so new actors also take turns with the old.
        with rayshard.Cluster(WORKERS) as others, others.operator(matrix) as new:
            turns = [median_product_s(aged, 50) / median_product_s(new, 50) for _ in range(11)]
    return {
        "time, last 3,000 products over first": (sum(times[-3:]) / sum(times[:3]), 1.5),
        "time after 10,000 products, over new actors'": (float(np.median(turns)), 1.25),
        "memory, after 10,000 over after 1,000": (memory[-1] / memory[0], 1.02),
    }


def grow(cluster: rayshard.Cluster, path: Path, rows: int) -> np.ndarray:
    """Encoding seconds, product seconds, bytes held, and a worker's peak MB beyond its shard."""
    draft = np.lib.format.open_memmap(path, "w+", np.float64, (rows, COLS))
    np.random.default_rng(0).standard_normal(out=draft)
    draft.flush()
    # A master's process costs the same whatever its matrix, so the baseline has one too.
    with cluster.operator(np.ones((WORKERS, 1))):
        time.sleep(1)
        base = held_bytes()
    time.sleep(1)

    # Watching memory takes CPU, so encoding is timed apart.
    start = time.perf_counter()
    with cluster.operator(np.load(path, mmap_mode="r")) as operator:
        encode_s = time.perf_counter() - start
        product_s = median_product_s(operator, 100)
    time.sleep(1)
    peaks, done = [], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            peaks.append(held_bytes())

    threading.Thread(target=watch).start()
    try:
        with cluster.operator(np.load(path, mmap_mode="r")):
            held = held_bytes()
    finally:
        done.set()
    coded = draft.nbytes * WORKERS / (WORKERS - 1)
    overhead_mb = (max(*peaks, held) - base - coded) / WORKERS / 1e6
    print(
        f"{rows:7,} rows: ready in {encode_s:.1f} s, {product_s * 1e3:.1f} ms a product, "
        f"{(held - base) / 1e6:.0f} MB held, {coded / 1e6:.0f} MB of them in shards"
    )
    return np.array([encode_s, product_s, held - base, overhead_mb])


def main() -> int:
    with tempfile.TemporaryDirectory() as folder, rayshard.Cluster(WORKERS) as cluster:
        ratios = endure(cluster)
        small, large = (grow(cluster, Path(folder, f"{n}.npy"), n) for n in OVERHEAD_MB)
    for index, name in enumerate(("time to make ready", "time of a product", "memory held")):
        ratios[f"{name}, at ten times the rows"] = large[index] / small[index], 12
    targets = Targets()
    for name, (ratio, most) in ratios.items():
        targets.at_most(name, ratio, most)
    for (rows, reference), found in zip(OVERHEAD_MB.items(), (small, large), strict=True):
        targets.no_worse(f"{rows:,} rows, a worker's MB beyond its shard", found[3], reference)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
