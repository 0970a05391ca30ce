"""Real stalls for workers on this machine. Only processes that the caller started are touched."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import psutil

RIVALS_PER_CORE = 4


@dataclass(frozen=True)
class Pattern:
    """The first `victims` workers suffer for `length_s` in `every_s`, both give or take a half.

    By `stop`, each is stopped and continued by signals, on a schedule of its own. By `cpu`, busy
    processes come and go on the victims' core, or on every core if all workers are victims.
    """

    name: str
    kind: str = "quiet"
    victims: int | None = 0
    length_s: float = 0.0
    every_s: float = 0.0

    @classmethod
    def parse(cls, text: str) -> "Pattern":
        """From `quiet`, or from KIND-VICTIMS-LENGTH-EVERY in ms, as in `stop-all-100-300`."""
        if text == "quiet":
            return cls(text)
        kind, victims, length, every = text.split("-")
        if kind not in ("stop", "cpu") or not 0 < int(length) < int(every):
            raise ValueError(text)
        count = None if victims == "all" else int(victims)
        return cls(text, kind, count, int(length) / 1e3, int(every) / 1e3)


@contextmanager
def disturbed(pattern: Pattern, pids: Sequence[int], seed: int) -> Iterator[None]:
    victims, cores = pids[: pattern.victims], os.sched_getaffinity(0)
    stalled_s, calm_s = pattern.length_s, pattern.every_s - pattern.length_s
    with ExitStack() as stack:
        if pattern.kind == "stop":
            for number, pid in enumerate(victims):
                stack.enter_context(_bursts([pid], stalled_s, calm_s, [seed, number]))
        elif pattern.kind == "cpu":
            contested = cores if len(victims) == len(pids) else {max(cores)}
            for pid in victims:
                stack.enter_context(_at_the_back(pid, contested))
            rivals = [stack.enter_context(_rival(c)) for c in [*contested] * RIVALS_PER_CORE]
            stack.enter_context(_bursts(rivals, calm_s, stalled_s, [seed]))
        yield


@contextmanager
def repeating(step: Callable[[threading.Event], object]) -> Iterator[None]:
    """Call `step` again and again on a thread. It is given the event that marks the end."""
    done = threading.Event()

    def repeat() -> None:
        while not done.is_set():
            step(done)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def paused_now_and_then(pid: int) -> AbstractContextManager[None]:
    """Stop whichever worker descends from that process for 100 ms in every 400."""

    def pause(done: threading.Event) -> None:
        done.wait(0.3)
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                if "WorkerActor" in " ".join(process.cmdline()[:1]):
                    process.suspend()
                    done.wait(0.1)
                    process.resume()

    return repeating(pause)


def _bursts(
    pids: list[int], stopped_s: float, running_s: float, seed: list[int]
) -> AbstractContextManager[None]:
    """Stop and continue `pids` together, for random times with these means."""
    rng = np.random.default_rng(seed)

    def alternate(done: threading.Event) -> None:
        for number, mean_s in ((signal.SIGSTOP, stopped_s), (signal.SIGCONT, running_s)):
            for pid in pids:
                # A command's workers end with it, which may be before the disturbance does.
                with suppress(ProcessLookupError):
                    os.kill(pid, number)
            done.wait(mean_s * rng.uniform(0.5, 1.5))

    return repeating(alternate)


@contextmanager
def _at_the_back(pid: int, cores: set[int]) -> Iterator[None]:
    """Tie a process to `cores`, at the lowest priority. Only root can raise that again."""
    before = {t.id: os.getpriority(os.PRIO_PROCESS, t.id) for t in psutil.Process(pid).threads()}
    for thread in before:
        os.sched_setaffinity(thread, cores)
        os.setpriority(os.PRIO_PROCESS, thread, 19)
    try:
        yield
    finally:
        for thread, priority in before.items():
            with suppress(OSError):
                os.sched_setaffinity(thread, os.sched_getaffinity(0))
                os.setpriority(os.PRIO_PROCESS, thread, priority)


@contextmanager
def _rival(core: int) -> Iterator[int]:
    spin = f"import os\nos.nice(10)\nwhile os.getppid() == {os.getpid()}: pass"
    with subprocess.Popen([sys.executable, "-S", "-c", spin]) as rival:
        try:
            os.sched_setaffinity(rival.pid, {core})
            yield rival.pid
        finally:
            rival.kill()
