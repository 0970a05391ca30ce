"""Run many products under seeded kills, freezes, corrupted results and master restarts.

Every product is checked against NumPy, and one that hangs raises DeadlineError.
"""

import argparse
import logging
import os
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import rayshard
from rayshard.runtime.driver.operator import CodedOperator
from rayshard.runtime.wire.messages import Result, pack, unpack

FAULTS = ("kill", "freeze", "corrupt shard", "corrupt results", "kill master")
FREEZE_S = 1.0


@dataclass
class Tally:
    faults: Counter[str] = field(default_factory=Counter)
    wrong: int = 0
    caught: int = 0
    recomputed: int = 0
    worst_error: float = 0.0
    longest_s: float = 0.0


def corrupt(cluster: rayshard.Cluster, worker: str, shard: bool, damage: float) -> Any:
    """Damage a worker's shards, as failing memory would, or else its next few results."""

    def inside(actor: Any) -> None:
        def spoil_replies(session: Any) -> None:
            reply, left = session.reply, iter(range(5))

            def spoiled(frame: bytes) -> None:
                message = unpack(frame)
                if isinstance(message, Result) and next(left, None) is not None:
                    values = message.array.copy()
                    values[len(values) // 2] += damage
                    frame = pack(message._replace(array=values))
                reply(frame)

            session.reply = spoiled

        for session in actor._node.sessions.values():
            if not shard:
                spoil_replies(session)
                continue
            for job in session.jobs.values():
                if job.shard is not None:
                    job.shard[0] += damage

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
    fault: str, cluster: rayshard.Cluster, operator: CodedOperator, rng: np.random.Generator
) -> list[threading.Timer]:
    """Signals land a moment later, so that some of them come in the middle of a product."""
    workers, pick, moment = cluster.workers, rng.random(), rng.uniform(0, 0.005)
    damage = float(rng.choice([1e-7, 1.0, np.nan]))
    if fault == "kill master" and operator.master_pid:
        return [send_later(moment, operator.master_pid, signal.SIGKILL)]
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


def drill(cluster: rayshard.Cluster, products: int, every: int, seed: int) -> Tally:
    """One fault to `every` products. Each kind comes once before any comes again."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((2000, 200))
    norms = np.linalg.norm(matrix, axis=1)
    tally, timers = Tally(), []
    upcoming: list[str] = []
    with cluster.operator(matrix, tolerate=1, patience=0.3, deadline=20) as operator:
        for product in range(products):
            if product % every == every // 2:
                upcoming = upcoming or rng.permutation(FAULTS).tolist()
                tally.faults[fault := upcoming.pop()] += 1
                timers += strike(fault, cluster, operator, rng)
            vector = rng.standard_normal(200)
            start = time.monotonic()
            result = operator @ vector
            tally.longest_s = max(tally.longest_s, time.monotonic() - start)
            error = np.max(np.abs(result - matrix @ vector) / norms) / np.linalg.norm(vector)
            tally.wrong += not error <= 1e-10
            tally.worst_error = max(tally.worst_error, float(error))
            assert operator.last_round
            tally.caught += any(node.status == "corrupt" for node in operator.last_round.nodes)
            tally.recomputed += operator.last_round.recomputed_rows > 0
            # At full speed, faults would come faster than any worker can be replaced.
            time.sleep(0.01)
        for timer in timers:
            timer.join()
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--products", type=int, default=2000)
    parser.add_argument("--every", type=int, default=40, help="products between faults")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--channel", choices=["zmq", "ray"], default="zmq")
    arguments = parser.parse_args()
    logging.getLogger("rayshard").setLevel(logging.ERROR)
    with rayshard.Cluster(5, channel=arguments.channel) as cluster:
        tally = drill(cluster, arguments.products, arguments.every, arguments.seed)
    print("Faults:", ", ".join(f"{count} × {fault}" for fault, count in tally.faults.items()))
    print(
        f"{arguments.products} products, {tally.wrong} wrong; worst error {tally.worst_error:.1e}; "
        f"longest {tally.longest_s:.1f} s.\n{tally.caught} caught a wrong block, and in "
        f"{tally.recomputed} the master computed missing rows itself."
    )
    return 1 if tally.wrong else 0


if __name__ == "__main__":
    sys.exit(main())
