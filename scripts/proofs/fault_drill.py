"""Run many products under seeded kills, freezes, corrupted results and master restarts.

Products take turns over A x, Aᴴ y and Aᴴ A x of a dense matrix, a sparse one, a narrow one and a
row source. Each is checked against NumPy or SciPy, and one that hangs raises DeadlineError. Workers
are also killed during an operator's set-up, during a repair, while tolerate="auto" builds its
redundancy, and all at once. lost_machines.py does the like to whole machines.
"""

import argparse
import logging
import os
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
from support.checked import KINDS, Errors, Subject, await_healing, check_all

import rayshard
from rayshard.runtime.wire.messages import Result

FAULTS = ("kill", "freeze", "corrupt shard", "corrupt results", "kill master")
# These take seconds each.
LONG_FAULTS = ("kill in set-up", "kill in repair", "kill in build", "kill all")
FREEZE_S = 1.0
# Faults must come no faster than a worker can be replaced.
LEAST_BETWEEN_FAULTS_S = 0.4
MOST_MEMORY_GROWTH = 1.1

log = logging.getLogger("drill")


@dataclass
class Tally(Errors):
    """`memory` holds the bytes of the driver, the masters and the workers, at each fault."""

    faults: Counter[str] = field(default_factory=Counter)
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
                entries = block.matrix if dense else block.matrix.data
                entries[0] += damage if entries.dtype.kind == "f" else 1

    contact = cluster._pool.contacts.get(worker)
    return contact and contact.actor.__ray_call__.remote(inside)


def send_later(delay_s: float, pid: int, number: int) -> threading.Timer:
    def send() -> None:
        with suppress(ProcessLookupError):
            os.kill(pid, number)

    timer = threading.Timer(delay_s, send)
    timer.start()
    return timer


def kill_in_repair(
    cluster: rayshard.Cluster, name: str, pid: int, rng: np.random.Generator
) -> threading.Thread:
    """Once worker `name` is no longer `pid`, and so is being refilled, kill it or another."""
    pick, moment = rng.random(), rng.uniform(0, 0.05)

    def kill() -> None:
        give_up = time.monotonic() + 60
        while time.monotonic() < give_up:
            workers = cluster.workers
            if any(worker.name == name and worker.pid != pid for worker in workers):
                send_later(moment, workers[int(pick * len(workers))].pid, signal.SIGKILL).join()
                return
            time.sleep(0.005)

    thread = threading.Thread(target=kill)
    thread.start()
    return thread


def kill_in_set_up(
    cluster: rayshard.Cluster, like: Subject, tally: Tally, rng: np.random.Generator
) -> None:
    """Open one more operator, kill a worker meanwhile, and check each of its products."""
    victim = cluster.workers[rng.integers(len(cluster.workers))]
    timer = send_later(rng.uniform(0, like.set_up_s), victim.pid, signal.SIGKILL)
    subject = Subject(cluster, like.kind, rng)
    with subject.operator:
        check_all([subject], rng, tally)
    timer.join()


def kill_in_build(
    cluster: rayshard.Cluster, kind: str, tally: Tally, rng: np.random.Generator
) -> None:
    """Open an operator with "auto", kill a worker, and kill another as its redundancy is begun."""
    subject, workers = Subject(cluster, kind, rng, "auto"), cluster.workers
    first, second = (workers[n].pid for n in rng.permutation(len(workers))[:2])
    master, moment = subject.operator._shards.master, rng.uniform(0, 0.02)
    timers: list[threading.Timer] = []
    revise = master.revise

    def revise_and_kill(*arguments: Any) -> None:
        revise(*arguments)
        if not timers:
            timers.append(send_later(moment, second, signal.SIGKILL))

    master.revise = revise_and_kill  # type: ignore[method-assign, assignment]
    with subject.operator:
        os.kill(first, signal.SIGKILL)
        await_healing(cluster, len(workers), [subject], rng, tally)
        timers[0].join()
        await_healing(cluster, len(workers), [subject], rng, tally)


def strike(
    fault: str, cluster: rayshard.Cluster, master_pid: int | None, rng: np.random.Generator
) -> list[threading.Thread]:
    """Signals land a moment later, so that some of them come in the middle of a product."""
    workers, pick, moment = cluster.workers, rng.random(), rng.uniform(0, 0.005)
    damage = float(rng.choice([1e-7, 1.0, np.nan]))
    if fault == "kill master" and master_pid:
        return [send_later(moment, master_pid, signal.SIGKILL)]
    if not workers:
        return []
    if fault == "kill all":
        return [send_later(moment, worker.pid, signal.SIGKILL) for worker in workers]
    victim = workers[int(pick * len(workers))]
    if fault == "kill":
        return [send_later(moment, victim.pid, signal.SIGKILL)]
    if fault == "kill in repair":
        second = kill_in_repair(cluster, victim.name, victim.pid, rng)
        return [send_later(moment, victim.pid, signal.SIGKILL), second]
    if fault == "freeze":
        stop = send_later(moment, victim.pid, signal.SIGSTOP)
        return [stop, send_later(FREEZE_S, victim.pid, signal.SIGCONT)]
    corrupt(cluster, victim.name, fault == "corrupt shard", damage)
    return []


def held_bytes(masters: list[int | None], workers: list[int]) -> int:
    """Each actor counts as the largest of its kind, so that a new one hides no leak."""

    def private(pid: int | None) -> int:
        with suppress(psutil.Error):
            return psutil.Process(pid).memory_full_info().uss
        return 0

    largest = (len(pids) * max(map(private, pids), default=0) for pids in (masters, workers))
    return private(os.getpid()) + sum(largest)


def drill(
    cluster: rayshard.Cluster,
    products: int,
    every: int,
    seed: int,
    kinds: tuple[str, ...] = KINDS,
    faults: tuple[str, ...] = FAULTS,
) -> Tally:
    """One fault to `every` products. Each kind comes once before any comes again."""
    rng, tally, size = np.random.default_rng(seed), Tally(), len(cluster.workers)
    timers: list[threading.Thread] = []
    upcoming: list[str] = []
    with ExitStack() as stack:
        subjects = [Subject(cluster, kind, rng) for kind in kinds]
        operators = [stack.enter_context(subject.operator) for subject in subjects]
        turns = [(subject, way) for subject in subjects for way in range(len(subject.ways))]
        struck = 0.0
        for product in range(products):
            subject, way = turns[product % len(turns)]
            if product % every == every // 2:
                time.sleep(max(0.0, struck + LEAST_BETWEEN_FAULTS_S - time.monotonic()))
                upcoming = upcoming or rng.permutation(faults).tolist()
                tally.faults[fault := upcoming.pop()] += 1
                log.info("product %d: %s", product, fault)
                if fault in LONG_FAULTS:
                    # Or it might strike nobody, or a repair that is not its own.
                    for timer in timers:
                        timer.join()
                    await_healing(cluster, size, subjects, rng, tally)
                pids = [op.master_pid for op in operators], [w.pid for w in cluster.workers]
                tally.memory.append(held_bytes(*pids))
                timers = [timer for timer in timers if timer.is_alive()]
                struck_one = rng.integers(len(kinds))
                if fault == "kill in set-up":
                    kill_in_set_up(cluster, subjects[struck_one], tally, rng)
                elif fault == "kill in build":
                    for kind in kinds:
                        kill_in_build(cluster, kind, tally, rng)
                else:
                    timers += strike(fault, cluster, pids[0][struck_one], rng)
                struck = time.monotonic()
            subject.check(way, rng, tally)
        for timer in timers:
            timer.join()
        if set(faults) & set(LONG_FAULTS):
            await_healing(cluster, size, subjects, rng, tally)
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--products", type=int, default=10_000)
    parser.add_argument("--every", type=int, default=500, help="products between faults")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--channel", choices=["auto", "zmq", "ray"], default="auto")
    parser.add_argument("--verbose", action="store_true", help="show each fault and warning")
    faults = FAULTS + LONG_FAULTS
    parser.add_argument("--faults", nargs="+", choices=faults, default=faults)
    arguments = parser.parse_args()
    if arguments.every < 1 or arguments.products < 4 * arguments.every:
        parser.error("--products must be at least 4 times --every, which must be 1 or more")
    logging.basicConfig(format="%(relativeCreated)7.0f ms  %(message)s")
    for logger in log, logging.getLogger("rayshard"):
        logger.setLevel(logging.INFO if arguments.verbose else logging.ERROR)
    with rayshard.Cluster(5, channel=arguments.channel) as cluster:
        tally = drill(
            cluster,
            arguments.products,
            arguments.every,
            arguments.seed,
            KINDS,
            tuple(arguments.faults),
        )
    # The first quarter warms up.
    _, early, _, late = (np.median(part) / 1e6 for part in np.array_split(tally.memory, 4))
    print("Faults:", ", ".join(f"{count} × {fault}" for fault, count in tally.faults.items()))
    print(tally.summary())
    print(f"Memory: {early:.0f} MB in the second quarter, {late:.0f} MB in the last.")
    return 1 if tally.wrong or late > MOST_MEMORY_GROWTH * early else 0


if __name__ == "__main__":
    sys.exit(main())
