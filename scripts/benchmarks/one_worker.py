"""One worker with this machine's cores to itself, in both directions.

sparse  200,000 × 20,000 with 29 million nonzeros, beside SciPy, which uses one core
dense   50,000 × 1,100, beside NumPy, which uses them all
"""

import sys
from typing import Any

import numpy as np
from support.peers import sparse_matrices
from support.peers.lineup import NUMPY, OURS, SCIPY, command_line, local_peer, our_peer
from support.peers.scores import judge_against, print_samples
from support.peers.turns import Case, Workload, measure
from support.targets import Targets

import rayshard

# Reference figures for two cores: our median over the local library's.
REFERENCE = {
    "sparse": {"product": 0.73, "adjoint": 0.67},
    "dense": {"product": 1.46, "adjoint": 0.93},
}


def generated(kind: str, scale: float) -> Any:
    if kind == "sparse":
        return sparse_matrices.tall(round(200_000 * scale), 20_000)
    return np.random.default_rng(0).standard_normal((round(50_000 * scale), 1100))


def main() -> int:
    parser = command_line(__doc__, list(REFERENCE))
    parser.add_argument("--products", type=int, default=32, help="for each peer and direction")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows")
    options = parser.parse_args()
    targets = Targets()
    with rayshard.Cluster(1) as cluster:
        for kind in options.parts:
            matrix, local = generated(kind, options.scale), SCIPY if kind == "sparse" else NUMPY
            with cluster.operator(matrix, tolerate=0) as operator:
                peers = {OURS: our_peer(cluster, operator), local: local_peer(matrix)}
                products = dict.fromkeys(peers, options.products)
                cases = {
                    way: Case(Workload(matrix, adjoint=way == "adjoint"), products)
                    for way in REFERENCE[kind]
                }
                samples = measure(peers, cases, turns=4)
            print_samples("One worker, {}, {:,} × {:,}".format(kind, *matrix.shape), samples)
            for way, reference in REFERENCE[kind].items():
                judge_against(targets, f"{kind} {way}", samples[way], local, reference)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
