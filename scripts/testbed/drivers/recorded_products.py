"""For proofs/causes.py: a recorded program that multiplies for as long as it is told to.

Prints its workers as JSON. A line with a tolerance and a kind of product then opens an operator,
and the next line closes it. Each is answered with a line.
"""

import json
import select
import sys
from dataclasses import asdict

import numpy as np

import rayshard

ROWS_A_WORKER, COLS = 2000, 1000


def main() -> None:
    with rayshard.Cluster(address="auto", out="runs") as cluster:
        rng = np.random.default_rng(0)
        matrix = rng.standard_normal((ROWS_A_WORKER * len(cluster.workers), COLS))
        print(json.dumps(list(map(asdict, cluster.workers))), flush=True)
        while line := sys.stdin.readline():
            tolerate, kind = line.split()
            with cluster.operator(matrix, tolerate=int(tolerate)) as op:
                product = {"forward": op, "adjoint": op.H, "gram": op.H @ op}[kind]
                vector = np.ones(product.shape[1])
                print("open", flush=True)
                while not select.select([sys.stdin], [], [], 0)[0]:
                    product.matvec(vector)
                sys.stdin.readline()
            print("closed", flush=True)


if __name__ == "__main__":
    main()
