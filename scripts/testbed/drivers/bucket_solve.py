"""For proofs/bucket.py: solve a least-squares problem from a bucket, before and after a kill.

Usage: bucket_solve.py URL FOLDER. FOLDER has b.npy, and gets solutions.npy and the run's records.
It prints the host and process id of a worker, and goes on once a line says that it is dead.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import cg

import rayshard

_HEALING_S = 120


def main(url: str, folder: Path) -> None:
    b = np.load(folder / "b.npy")
    with rayshard.Cluster(address="auto", out=folder / "runs") as cluster:
        start = time.monotonic()
        op: Any = cluster.operator(url, tolerate=1)
        ready_s = time.monotonic() - start

        def solve() -> np.ndarray:
            return cg(op.H @ op, op.H @ b, rtol=1e-11)[0]

        solutions = [solve()]
        victim = cluster.workers[0]
        print(json.dumps({"host": victim.host, "pid": victim.pid}), flush=True)
        input()
        solutions.append(solve())
        give_up = time.monotonic() + _HEALING_S
        while time.monotonic() < give_up and (victim in cluster.workers or op.tolerance < 1):
            time.sleep(0.2)
        np.save(folder / "solutions.npy", [*solutions, solve()])
        print(json.dumps({"ready_s": ready_s, "tolerance": op.tolerance}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
