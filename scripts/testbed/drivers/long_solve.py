"""For proofs/membership.py: one solve by conjugate gradients, with every product checked.

Usage: long_solve.py array|function SIZE. Prints its state as a line of JSON five times a second,
and last the residuals. It pauses between products until a file called `hurry` appears.
"""

import json
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import matmul_toeplitz
from scipy.sparse.linalg import LinearOperator, cg

import rayshard

# Entry (i, j) is CORRELATION ** |i - j|. That is dense and slow to solve, and an FFT checks it.
CORRELATION = 0.99
RESIDUAL = 1e-8
PAUSE_S = 0.1


class Solve:
    def __init__(self, cluster: rayshard.Cluster, kind: str, size: int) -> None:
        self.column = column = CORRELATION ** np.arange(size)
        self.row_norms = np.sqrt(matmul_toeplitz(column**2, np.ones(size)))
        self.right_side = np.random.default_rng(0).standard_normal(size)
        self.local_products = self.products = self.payload_bytes = 0
        self.error = self.longest_s = 0.0
        self.suppliers: set[str] = set()
        self.local_residual = self.residual(self.multiply_locally)

        def read(start: int, stop: int) -> np.ndarray:
            return column[np.abs(np.arange(start, stop)[:, None] - np.arange(size))]

        source: Any = read(0, size) if kind == "array" else rayshard.RowSource(read, (size, size))
        self.cluster = cluster
        self.op: Any = cluster.operator(source, tolerate=1)

    def residual(self, multiply: Any) -> float:
        operator = LinearOperator((len(self.column),) * 2, multiply, dtype=float)
        solution, _ = cg(operator, self.right_side, rtol=RESIDUAL)
        left = self.right_side - matmul_toeplitz(self.column, solution)
        return float(np.linalg.norm(left) / np.linalg.norm(self.right_side))

    def multiply_locally(self, vector: np.ndarray) -> np.ndarray:
        self.local_products += 1
        return matmul_toeplitz(self.column, vector)

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        if not Path("hurry").exists():
            # Ever longer pauses make the solve outlast the trace.
            time.sleep(PAUSE_S / max(1 - self.products / self.local_products, 0.05))
        start = time.monotonic()
        result = self.op @ vector
        self.longest_s = max(self.longest_s, time.monotonic() - start)
        errors = np.abs(result - matmul_toeplitz(self.column, vector)) / self.row_norms
        self.error = float(np.maximum(self.error, errors.max() / np.linalg.norm(vector)))
        hosts = {worker.name: worker.host for worker in self.cluster.workers}
        used = [node for node in self.op.last_round.nodes if node.used_rows and node.node in hosts]
        names = {node.node for node in used}
        self.suppliers = self.suppliers | {hosts[name] for name in names}
        # The least that this product put on the links.
        self.payload_bytes += len(names) * vector.nbytes + 8 * sum(n.used_rows for n in used)
        self.products += 1
        return result

    def state(self) -> dict[str, Any]:
        import ray

        return {
            "time": time.monotonic(),
            "alive": [node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]],
            "workers": [worker.host for worker in self.cluster.workers],
            "suppliers": sorted(self.suppliers),
            "tolerance": self.op.tolerance,
            "stored_bytes": self.op.stored_bytes,
            "products": self.products,
            "payload_bytes": self.payload_bytes,
        }


def main(kind: str, size: int) -> None:
    with rayshard.Cluster(address="auto") as cluster:
        solve = Solve(cluster, kind, size)
        solved = threading.Event()

        # A thread of its own, so that a slow product cannot make Ray's report seem later.
        def report() -> None:
            while not solved.wait(0.2):
                print(json.dumps(solve.state()), flush=True)

        reporter = threading.Thread(target=report)
        reporter.start()
        try:
            residual = solve.residual(solve.multiply)
        finally:
            solved.set()
            reporter.join()
    names = "products", "local_products", "error", "longest_s", "local_residual"
    print(json.dumps({"residual": residual, **{name: getattr(solve, name) for name in names}}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
