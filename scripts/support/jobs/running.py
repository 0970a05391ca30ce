"""Running one side's job on a test bed, while its machines are disturbed."""

import json
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any

from testbed import Bed, CommandError

from support.jobs.files import warm

OURS, RAY, FUSED_RAY, DASK = "rayshard", "Ray", "fused Ray", "Dask"
DASK_ADDRESS = "tcp://head:8786"
MACHINES, STALL_S = 4, 1.0
# Long vectors pass through it, and Ray spills to disk when it is full.
OBJECT_STORE_BYTES = 600 << 20


@dataclass
class Outcome:
    """A job's seconds to each milestone, the facts that it gave, and the bytes on all links."""

    seconds: dict[str, float] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    sent_bytes: int = 0

    @property
    def total_s(self) -> float:
        return self.seconds["solved"]


def run_job(
    bed: Bed, order: Mapping[str, Any], at: Mapping[str, Callable[[], object]] | None = None
) -> Outcome:
    """Run program.py on `order`, and call each function of `at` when its milestone comes."""
    warm(order["path"])
    outcome, start, before = Outcome(), 0.0, _sent_bytes(bed)
    program = Path(__file__).with_name("program.py")
    process = bed.head.popen("python", program, json.dumps(order, default=str), stderr=None)
    assert process.stdout
    for line in process.stdout:
        if not line.startswith('{"milestone"'):
            print(line, end="", file=sys.stderr)
            continue
        outcome.facts |= json.loads(line)
        milestone, now = outcome.facts.pop("milestone"), outcome.facts.pop("time")
        start = start or now
        outcome.seconds[milestone] = now - start
        if at and milestone in at:
            at[milestone]()
    if process.wait():
        raise CommandError(f"The job on {order['side']} failed. See above.")
    outcome.sent_bytes = _sent_bytes(bed) - before
    return outcome


def _sent_bytes(bed: Bed) -> int:
    return sum(machine.traffic().sent for machine in bed.machines)


@contextmanager
def limited(bed: Bed, megabits: float) -> Iterator[None]:
    """Every link at this rate, or as it is with 0."""
    with ExitStack() as stack:
        for machine in bed.machines if megabits else ():
            machine.limit(megabits)
            stack.callback(machine.unlimit)
        yield


@contextmanager
def rotating_stalls(bed: Bed, share: float) -> Iterator[dict[str, Callable[[], object]]]:
    """Hooks for `run_job`: one machine after another stands still, for `share` of the job."""
    over = threading.Event()

    def stall() -> None:
        calm_s = STALL_S * (1 / share - 1)
        # Half a pause first, so that a short job too is stalled for its share.
        over.wait(calm_s / 2)
        for node in cycle(bed.nodes):
            with node.paused():
                over.wait(STALL_S)
            if over.wait(calm_s):
                return

    thread = threading.Thread(target=stall)
    try:
        yield {"start": thread.start, "solved": over.set} if share else {}
    finally:
        over.set()
        if thread.is_alive():
            thread.join()


@contextmanager
def dask_cluster(bed: Bed) -> Iterator[None]:
    """A scheduler on the head and a worker on each other machine.

    Each is told its address, or Dask would look for it by aiming a socket at a public resolver.
    """
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    processes = []
    for machine in bed.machines:
        role = ["worker", DASK_ADDRESS, "--nthreads=1", "--no-nanny", "--memory-limit=0"]
        words = ["scheduler"] if machine is bed.head else role
        flags = f"--host={machine.address}", "--no-dashboard"
        processes.append(machine.popen("python", "-m", "dask", *words, *flags, **quiet))
    wait = f"Client({DASK_ADDRESS!r}, timeout=90).wait_for_workers({len(bed.nodes)}, 90)"
    try:
        bed.head.run("python", "-c", f"from distributed import Client; {wait}")
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()
