"""Run many products under seeded kills, freezes, corrupted results and master restarts.

Products take turns over a dense matrix, a sparse one and a row source, and their adjoints. Each is
checked against NumPy or SciPy, and one that hangs raises DeadlineError.
"""

import argparse
import logging
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
import scipy.sparse

import rayshard
from rayshard.coding.norms import row_norms
from rayshard.runtime.wire.messages import Result

FAULTS = ("kill", "freeze", "corrupt shard", "corrupt results", "kill master")
KINDS = ("dense", "sparse", "source")
FREEZE_S = 1.0
# Faults must come no faster than a worker can be replaced.
LEAST_BETWEEN_FAULTS_S = 0.4
MOST_MEMORY_GROWTH = 1.1


@dataclass
class Tally:
    """`memory` holds the bytes of the driver, the masters and the workers, at each fault."""

    faults: Counter[str] = field(default_factory=Counter)
    wrong: int = 0
    caught: int = 0
    recomputed: int = 0
    worst_error: float = 0.0
    longest_s: float = 0.0
    memory: list[int] = field(default_factory=list)


def corrupt(cluster: rayshard.Cluster, worker: str, shard: bool, damage: float) -> Any:
    """Damage a worker's shards, as failing memory would, or else its next few results."""

    def inside(actor: Any) -> None:
        def spoil_replies(peer: Any) -> None:
            send, left = peer.send, iter(range(5))

            def spoiled(message: Any) -> None:
                if isinstance(message, Result) and next(left, None) is not None:
                    values = message.array.copy()
                    values[len(values) // 2] += damage
                    message = message._replace(array=values)
                send(message)

            peer.send = spoiled

        for client in list(actor._server.clients.values()):
            if not shard:
                spoil_replies(client.peer)
                continue
            for block in (block for job in client.jobs.values() for block in job.blocks.values()):
                dense = isinstance(block.matrix, np.ndarray)
                (block.matrix if dense else block.matrix.data)[0] += damage

    contact = cluster._pool.contacts.get(worker)
    return contact and contact.actor.__ray_call__.remote(inside)


def send_later(delay_s: float, pid: int, number: int) -> threading.Timer:
    def send() -> None:
        with suppress(ProcessLookupError):
            os.kill(pid, number)

    timer = threading.Timer(delay_s, send)
    timer.start()
    return timer


def strike(
    fault: str, cluster: rayshard.Cluster, master_pid: int | None, rng: np.random.Generator
) -> list[threading.Timer]:
    """Signals land a moment later, so that some of them come in the middle of a product."""
    workers, pick, moment = cluster.workers, rng.random(), rng.uniform(0, 0.005)
    damage = float(rng.choice([1e-7, 1.0, np.nan]))
    if fault == "kill master" and master_pid:
        return [send_later(moment, master_pid, signal.SIGKILL)]
    if not workers:
        return []
    victim = workers[int(pick * len(workers))]
    if fault == "kill":
        return [send_later(moment, victim.pid, signal.SIGKILL)]
    if fault == "freeze":
        stop = send_later(moment, victim.pid, signal.SIGSTOP)
        return [stop, send_later(FREEZE_S, victim.pid, signal.SIGCONT)]
    corrupt(cluster, victim.name, fault == "corrupt shard", damage)
    return []


def make_matrix(kind: str, rng: np.random.Generator) -> tuple[Any, Any]:
    """A matrix, and what an operator is to be made from."""
    if kind == "sparse":
        matrix = scipy.sparse.random_array((4000, 1000), density=0.02, rng=rng, format="csr")
        return matrix, matrix
    if kind == "dense":
        return (matrix := rng.standard_normal((2000, 200))), matrix
    rows, cols = rng.standard_normal((2000, 1)), rng.standard_normal(200)
    source = rayshard.RowSource(lambda start, stop: np.cos(rows[start:stop] - cols), (2000, 200))
    return source.read(0, 2000), source


def checker(operator: Any, matrix: Any, tally: Tally) -> Callable[[np.random.Generator], None]:
    norms = row_norms(matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix)

    def check(rng: np.random.Generator) -> None:
        vector, start = rng.standard_normal(matrix.shape[1]), time.monotonic()
        result = operator @ vector
        tally.longest_s = max(tally.longest_s, time.monotonic() - start)
        error = np.max(np.abs(result - matrix @ vector) / norms) / np.linalg.norm(vector)
        tally.wrong += not error <= 1e-10
        tally.worst_error = max(tally.worst_error, float(error))

    return check


def held_bytes(masters: list[int | None], workers: list[int]) -> int:
    """Each actor counts as the largest of its kind, so that a new one hides no leak."""

    def private(pid: int | None) -> int:
        with suppress(psutil.Error):
            return psutil.Process(pid).memory_full_info().uss
        return 0

    largest = (len(pids) * max(map(private, pids), default=0) for pids in (masters, workers))
    return private(os.getpid()) + sum(largest)


def drill(
    cluster: rayshard.Cluster, products: int, every: int, seed: int, kinds: tuple[str, ...] = KINDS
) -> Tally:
    """One fault to `every` products. Each kind comes once before any comes again."""
    rng, tally = np.random.default_rng(seed), Tally()
    timers: list[threading.Timer] = []
    upcoming: list[str] = []
    with ExitStack() as stack:
        operators, turns = [], []
        for matrix, given in (make_matrix(kind, rng) for kind in kinds):
            operators.append(op := cluster.operator(given, tolerate=1, patience=0.3, deadline=60))
            stack.enter_context(op)
            turns += [(op, checker(op, matrix, tally)), (op, checker(op.H, matrix.T, tally))]
        struck = 0.0
        for product in range(products):
            operator, check = turns[product % len(turns)]
            if product % every == every // 2:
                time.sleep(max(0.0, struck + LEAST_BETWEEN_FAULTS_S - time.monotonic()))
                pids = [op.master_pid for op in operators], [w.pid for w in cluster.workers]
                tally.memory.append(held_bytes(*pids))
                upcoming = upcoming or rng.permutation(FAULTS).tolist()
                tally.faults[fault := upcoming.pop()] += 1
                timers = [timer for timer in timers if timer.is_alive()]
                timers += strike(fault, cluster, pids[0][rng.integers(len(kinds))], rng)
                struck = time.monotonic()
            check(rng)
            record = operator.last_round
            assert record
            tally.caught += any(node.status == "corrupt" for node in record.nodes)
            tally.recomputed += record.recomputed_rows > 0
        for timer in timers:
            timer.join()
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--products", type=int, default=10_000)
    parser.add_argument("--every", type=int, default=500, help="products between faults")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--channel", choices=["auto", "zmq", "ray"], default="auto")
    arguments = parser.parse_args()
    logging.getLogger("rayshard").setLevel(logging.ERROR)
    with rayshard.Cluster(5, channel=arguments.channel) as cluster:
        tally = drill(cluster, arguments.products, arguments.every, arguments.seed)
    # The first quarter warms up.
    _, early, _, late = (np.median(part) / 1e6 for part in np.array_split(tally.memory, 4))
    print("Faults:", ", ".join(f"{count} × {fault}" for fault, count in tally.faults.items()))
    print(
        f"{arguments.products} products, {tally.wrong} wrong; worst error {tally.worst_error:.1e}; "
        f"longest {tally.longest_s:.1f} s.\n{tally.caught} caught a wrong block, and in "
        f"{tally.recomputed} the master saw to missing rows itself.\n"
        f"Memory: {early:.0f} MB in the second quarter, {late:.0f} MB in the last."
    )
    return 1 if tally.wrong or late > MOST_MEMORY_GROWTH * early else 0


if __name__ == "__main__":
    sys.exit(main())
