"""Resident dense products on rayshard, plain Ray with one copy and two, Dask, MPI and NumPy.

Parts: tiny (100 × 100), standard (10,000 × 1,000), tall (200,000 × 20), batch (standard, times 128
vectors) and stalls (standard). A stall stops 1, 2, 4 or all 8 workers with SIGSTOP as a product
begins, and continues them 200 ms later. The two-copy Ray asks a shard's second holder after 20 ms
on the standard matrix, and elsewhere after 1.5 times its recent median.

Dask and MPI need the extras: pip install ".[dask,mpi]".
"""

import argparse
import sys
from contextlib import ExitStack

import numpy as np
from support.peers.lineup import (
    BED_NODES,
    DASK,
    MPI,
    NUMPY,
    OURS,
    RAY,
    TWO_COPIES,
    Lineup,
    across_hosts,
    command_line,
    installed,
    our_peer,
)
from support.peers.scores import P99, judge_against, print_samples, stepped_in_share
from support.peers.turns import Case, Workload, measure
from support.targets import Targets
from testbed import why_unavailable

import rayshard

WORKERS, BATCH = 8, 128
STANDARD = 10_000, 1_000
SHAPES = {"tiny": (100, 100), "standard": STANDARD, "tall": (200_000, 20), "batch": STANDARD}
STALLED_WORKERS = 1, 2, 4, 8
SECOND_COPY_AFTER_S = 0.02
UNCODED = "tolerate=0"
# Reference figures: our calm median over a peer's.
CALM_TARGETS: dict[str, dict[str, float]] = {
    "tiny": {},
    "standard": {MPI: 1.42, RAY: 0.4, DASK: 0.22, UNCODED: 1.02},
    "tall": {NUMPY: 3.4},
    "batch": {NUMPY: 1.28},
    "across hosts": {RAY: 0.69},
}


def dense(shape: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def calm(lineup: Lineup, part: str, options: argparse.Namespace, targets: Targets) -> None:
    matrix = dense(SHAPES.get(part, STANDARD))
    workload = Workload(matrix, BATCH if part == "batch" else None)
    with ExitStack() as stack:
        second_copy_s = SECOND_COPY_AFTER_S if part == "standard" else None
        _, peers = stack.enter_context(lineup.holding(matrix, second_copy_s))
        if part == "standard":
            plain = stack.enter_context(lineup.cluster.operator(matrix, tolerate=0))
            peers[UNCODED] = our_peer(lineup.cluster, plain)
        # Our share of products with a step-in needs more of them than a median does.
        seconds = dict.fromkeys(peers, options.seconds) | {OURS: 3 * options.seconds}
        case = Case(workload, dict.fromkeys(peers, options.products), seconds=seconds)
        # One batch takes as long as a whole turn of single vectors.
        samples = measure(peers, {part: case}, turns=4 if part == "batch" else 10)
    print_samples("Calm, {:,} × {:,}".format(*matrix.shape), samples)
    for peer, most in CALM_TARGETS[part].items():
        judge_against(targets, part, samples[part], peer, most)
    share = stepped_in_share(samples[part][OURS])
    targets.below(f"{part}, % of products in which the master stepped in", 100 * share, 2)


def stalls(lineup: Lineup, options: argparse.Namespace, targets: Targets) -> None:
    matrix = dense(STANDARD)
    workload = Workload(matrix)
    # A peer that waits out every stall shows it in a few products. More could only raise its p99.
    few = max(1, options.stalled // 5)
    cases = {}
    for count in options.stalled_workers:
        products = {OURS: options.stalled, TWO_COPIES: 2 * few, RAY: few}
        if count == 1:
            products |= {DASK: few, MPI: few}
        cases[f"{count} stalled"] = Case(workload, products, stalled=count)
    with lineup.holding(matrix, SECOND_COPY_AFTER_S) as (_, peers):
        measure(peers, {"warm-up": Case(workload, dict.fromkeys(peers, 10))}, turns=1)
        samples = measure(peers, cases, turns=5)
    print_samples("Stalls of 200 ms, {:,} × {:,}".format(*STANDARD), samples)
    for label, case in cases.items():
        for peer in (RAY, DASK, MPI):
            if peer in case.products:
                judge_against(targets, label, samples[label], peer, 0.2, P99)
        judge_against(targets, label, samples[label], TWO_COPIES, 0.9)


def main() -> int:
    parser = command_line(__doc__, [*SHAPES, "stalls"], [RAY, TWO_COPIES, DASK, MPI, NUMPY])
    add = parser.add_argument
    add("--products", type=int, default=500, help="calm ones, at most, for each peer and part")
    add("--seconds", type=float, default=1.2, help="for a peer's calm ones; ours get thrice that")
    add("--stalled", type=int, default=40, help="our products for each number of stalled workers")
    add("--stalled-workers", type=int, nargs="+", choices=STALLED_WORKERS, default=STALLED_WORKERS)
    add("--hosts", action="store_true", help="also across the test bed's hosts, which needs root")
    add("--channel", default="auto", help="ours, on one machine")
    add("--on-head", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.hosts and not options.on_head and (reason := why_unavailable()):
        parser.error(reason)
    targets = Targets()
    if options.on_head:
        with rayshard.Cluster(BED_NODES, address="auto") as cluster, ExitStack() as stack:
            calm(Lineup(cluster, [RAY], stack), "across hosts", options, targets)
        return 1 if targets.missed else 0

    if options.parts:
        with rayshard.Cluster(WORKERS, channel=options.channel) as cluster, ExitStack() as stack:
            lineup = Lineup(cluster, installed(options.peers), stack)
            for part in options.parts:
                if part == "stalls":
                    stalls(lineup, options, targets)
                else:
                    calm(lineup, part, options, targets)
    if options.hosts:
        across_hosts(__file__, targets)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
