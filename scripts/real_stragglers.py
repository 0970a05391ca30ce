"""Make real stragglers on this machine, then profile, plan and run with nothing injected.

The chosen workers suffer in random bursts: stopped and continued by signals, or made to share one
core with busy processes. Only processes that this script started are touched.
"""

import argparse
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

import rayshard
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.profile import ProfileSettings, blank_scenario, profile
from rayshard.experiments.rounds import Schedule, play_rounds
from rayshard.experiments.setup import run_limits
from rayshard.model.distribution import predict
from rayshard.runtime.driver.placement import numbered_workers
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.settings import ClusterSettings

POLICIES = ("uncoded-balanced", "speculative", "replicated", "stream")
BURST_S, CALM_S = 0.1, 0.2
RIVALS = 4
TARGET = 0.5


@contextmanager
def bursts(pids: list[int], stopped_s: float, running_s: float, seed: int) -> Iterator[None]:
    """Stop and continue `pids` together, for random times with these means."""
    rng, done = np.random.default_rng(seed), threading.Event()

    def alternate() -> None:
        while not done.is_set():
            for number, mean_s in ((signal.SIGSTOP, stopped_s), (signal.SIGCONT, running_s)):
                for pid in pids:
                    os.kill(pid, number)
                done.wait(mean_s * rng.uniform(0.5, 1.5))

    thread = threading.Thread(target=alternate)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def competition(pid: int, seed: int) -> Iterator[None]:
    """Tie a worker to one core, behind busy processes that come and go."""
    core = {max(os.sched_getaffinity(0))}
    for thread in psutil.Process(pid).threads():
        os.sched_setaffinity(thread.id, core)
        os.setpriority(os.PRIO_PROCESS, thread.id, 19)
    spin = f"import os\nos.nice(10)\nwhile os.getppid() == {os.getpid()}: pass"
    with ExitStack() as stack:
        rivals = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(RIVALS)]
        for rival in rivals:
            stack.callback(rival.wait)
            stack.callback(rival.kill)
            os.sched_setaffinity(rival.pid, core)
        yield stack.enter_context(bursts([rival.pid for rival in rivals], CALM_S, BURST_S, seed))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=["stop", "cpu"], default="stop")
    parser.add_argument("--workers", type=int, default=6)
    parser.add_argument("--slow", nargs="+", default=["w1", "w2"], help="the workers that suffer")
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/stragglers"))
    arguments = parser.parse_args()
    if unknown := set(arguments.slow) - numbered_workers(arguments.workers).keys():
        parser.error(f"the workers are w1 to w{arguments.workers}, not {', '.join(unknown)}")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        pool = stack.enter_context(
            open_pool(numbered_workers(arguments.workers), ClusterSettings())
        )
        for seed, name in enumerate(arguments.slow):
            pid = pool.contacts[name].info.pid
            stop = arguments.kind == "stop"
            stack.enter_context(
                bursts([pid], BURST_S, CALM_S, seed) if stop else competition(pid, seed)
            )

        settings = ProfileSettings("resident", seconds=30, together=True)
        measured = profile(pool, blank_scenario(pool, 1, 20_000, 1000), settings)
        measured.save(arguments.out / "cluster.toml")
        scenario = rayshard.load_scenario(arguments.out / "cluster.toml")
        plans = [
            rayshard.plan(scenario, name, mode="resident", objective="p95") for name in POLICIES
        ]
        inputs = [master_inputs(scenario.masters[0], 0)]
        schedule = Schedule(
            plans, inputs, arguments.rounds, 0, "none", run_limits(plans), arguments.out
        )
        results = play_rounds(pool, schedule).results

    print(f"{'ms':18}{'mean':>8}{'p50':>8}{'p95':>8}{'p99':>8}{'predicted mean':>16}")
    tails = {}
    for result in results:
        assert result.measured
        tails[result.policy] = result.measured.p95_s
        figures = "".join(f"{seconds * 1e3:8.1f}" for seconds in vars(result.measured).values())
        predicted = predict(result.plan).mean_s
        gap = predicted / result.measured.mean_s - 1
        print(f"{result.policy:18}{figures}{predicted * 1e3:9.1f} ({gap:+.0%})")
    ratio = tails["stream"] / tails["uncoded-balanced"]
    print(f"p95 of stream over uncoded-balanced: {ratio:.2f}, target {TARGET}")
    print(f"To see it: rayshard report {arguments.out}")
    return 0 if ratio <= TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
