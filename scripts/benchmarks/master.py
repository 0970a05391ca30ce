"""What a product costs its master, for each worker and each byte: the limit of one master.

  workers  tiny shards on 2 to 16 workers
  results  ever longer results from 4 workers
  vectors  ever longer vectors to 4 workers

The cost is the CPU time of the master's process, as the wall clock here also counts workers that
share its cores. Each line is a least-squares fit. Its slope is divided by this machine's slowness
at a fixed piece of work, and then held to the docs'. Between machines the channel is zmq.
"""

import argparse
import sys
from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np
import psutil
from support.peers.lineup import command_line, our_peer
from support.peers.scores import percentile_s
from support.peers.turns import Sample, Turn, Workload
from support.targets import NOISE, Targets
from support.yardstick import slowness

import rayshard

WORKER_COUNTS, FEW_WORKERS = (2, 4, 8, 16), 4
LENGTHS = 10_000, 100_000, 400_000
SHORT_SIDE, TURNS = 16, 5
WORKER, RESULT, VECTOR = "workers", "MB of result", "MB of vector × workers"
# Reference figures: ms of CPU for each unit, by channel.
REFERENCE = {
    "zmq": {WORKER: 0.15, RESULT: 3.3, VECTOR: 1.6},
    "auto": {WORKER: 0.11, RESULT: 0.44, VECTOR: 0.06},
}

Setups = Mapping[float, tuple[rayshard.Cluster, tuple[int, int]]]


def master_cpu_s(operator: rayshard.CodedOperator) -> float:
    times = psutil.Process(operator.master_pid).cpu_times()
    return times.user + times.system


def fit_cost(unit: str, setups: Setups, seconds: float) -> float:
    """The master's ms of CPU for each `unit`. `setups` are keyed by their units."""
    samples: dict[float, list[Sample]] = {size: [] for size in setups}
    cpu_s = dict.fromkeys(setups, 0.0)
    with ExitStack() as stack:
        players = {}
        for size, (cluster, shape) in setups.items():
            matrix = np.random.default_rng(0).standard_normal(shape)
            operator = stack.enter_context(cluster.operator(matrix, tolerate=1))
            peer, workload = our_peer(cluster, operator), Workload(matrix)
            peer.play(Turn(workload, products=10))
            players[size] = operator, peer, workload
        for number in range(TURNS):
            for size, (operator, peer, workload) in players.items():
                before = master_cpu_s(operator)
                played = peer.play(Turn(workload, sys.maxsize, 0, seconds / TURNS, number))
                # A turn begins with one product that it does not report.
                cpu_s[size] += (master_cpu_s(operator) - before) / (len(played) + 1) / TURNS
                samples[size] += played
    print(f"\n{unit:>24}{'master CPU ms':>15}{'median ms':>11}{'products':>10}")
    for size, own in samples.items():
        print(f"{size:24g}{1e3 * cpu_s[size]:15.3f}{1e3 * percentile_s(own):11.3f}{len(own):10}")
    slope, fixed = np.polyfit(list(cpu_s), list(cpu_s.values()), 1)
    print(f"Master's CPU: {1e3 * fixed:.3f} ms + {1e3 * slope:.4f} ms × {unit}")
    return 1e3 * slope


def measure_channel(few: rayshard.Cluster, options: argparse.Namespace) -> dict[str, float]:
    costs = {}
    if "workers" in options.parts:
        with ExitStack() as stack:
            clusters = {FEW_WORKERS: few} | {
                count: stack.enter_context(rayshard.Cluster(count, channel=options.channel))
                for count in WORKER_COUNTS
                if count != FEW_WORKERS
            }
            tiny: Setups = {n: (clusters[n], (SHORT_SIDE * n, SHORT_SIDE)) for n in WORKER_COUNTS}
            costs[WORKER] = fit_cost(WORKER, tiny, options.seconds)
    if "results" in options.parts:
        tall: Setups = {8 * n / 1e6: (few, (n, SHORT_SIDE)) for n in LENGTHS}
        costs[RESULT] = fit_cost(RESULT, tall, options.seconds)
    if "vectors" in options.parts:
        wide: Setups = {FEW_WORKERS * 8 * n / 1e6: (few, (SHORT_SIDE, n)) for n in LENGTHS}
        costs[VECTOR] = fit_cost(VECTOR, wide, options.seconds)
    return costs


def main() -> int:
    parser = command_line(__doc__, ["workers", "results", "vectors"])
    parser.add_argument("--channel", default="zmq", help="auto gives the cost on one machine")
    parser.add_argument("--seconds", type=float, default=2.0, help="of products at each size")
    options = parser.parse_args()
    print(f"Channel: {options.channel}")
    # Before Ray starts, as even idle actors slow the yardstick.
    targets, machine = Targets(), slowness()
    with rayshard.Cluster(FEW_WORKERS, channel=options.channel) as few:
        costs = measure_channel(few, options)
    for unit, reference in REFERENCE.get(options.channel, {}).items():
        if unit in costs:
            targets.no_worse(f"ms × {unit}", costs[unit] / machine, reference, 2 * NOISE)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
