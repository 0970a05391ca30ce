"""Running work on stripes as Ray tasks all over the cluster, past machines that fail or stall."""

import pickle
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ray
from ray.exceptions import RayError

from rayshard.coding.checked_rows import CheckedRows
from rayshard.errors import RayshardError, RunError
from rayshard.runtime.master.supply import Stripes
from rayshard.runtime.ray_errors import cause

_MOST_TASKS_PER_MACHINE = 4
_RUNS_PER_TASK_SLOT = 4
_MOST_FAILURES = 4
# A run is started again elsewhere when it has taken this much longer than any that ended.
_OVERDUE_FACTOR, _OVERDUE_MARGIN_S = 3, 10.0

# Each stripe's first row and its rows' fingerprints.
Fingerprints = list[tuple[int, np.ndarray]]


@dataclass(frozen=True)
class Reading:
    """`source` is pickled, so that a machine which cannot load it can say so."""

    source: bytes
    dtype: np.dtype
    fingerprints: np.ndarray | None
    sparse: bool
    work: Callable[[Stripes], Any]
    master: Any


def read_stripes(
    rows: CheckedRows,
    stripes: Sequence[range],
    sparse: bool,
    work: Callable[[Stripes], Any],
    advance: Callable[[int], object],
) -> tuple[Any, Fingerprints]:
    """The result of `work`, and the fingerprints if they were not yet known."""
    fingerprints: Fingerprints = []

    def read() -> Stripes:
        for stripe in stripes:
            block, found = rows.read(stripe, sparse)
            if rows.fingerprints is None:
                fingerprints.append((stripe.start, found))
            yield stripe, block
            del block
            advance(len(stripe))

    return work(read()), fingerprints


@ray.remote(num_cpus=0, max_retries=0)
def _read_run(reading: Reading, stripes: list[range]) -> Any:
    """What `read_stripes` gives, an error to raise, or None if the source is not to be had here."""
    try:
        source = pickle.loads(reading.source)
    except Exception:
        return None
    if not source.readable_here():
        return None
    rows, advance = CheckedRows(source, reading.dtype, reading.fingerprints), reading.master.advance
    try:
        return read_stripes(rows, stripes, reading.sparse, reading.work, advance.remote)
    except RayshardError as error:
        return error.with_traceback(None)


class _Attempt(NamedTuple):
    run: int
    machine: str
    started: float


class StripeTasks:
    """One pass. `machines` gives the CPUs of those that may read, and `home` is the last resort."""

    def __init__(self, machines: Callable[[], dict[str, int]], home: str, reading: Reading) -> None:
        self._machines = machines
        self._home = home
        self._reading = ray.put(reading)
        self._unreadable: set[str] = set()
        self._running: dict[Any, _Attempt] = {}
        self._results: dict[int, tuple[Any, Fingerprints]] = {}
        self._failures: Counter[int] = Counter()
        self._failed_on: Counter[str] = Counter()
        self._longest_s = 0.0

    def run(self, stripes: Sequence[range], most_runs: int) -> list[tuple[Any, Fingerprints]]:
        slots = sum(self._slots().values())
        count = min(len(stripes), slots * max(1, min(_RUNS_PER_TASK_SLOT, most_runs // slots)))
        runs = [
            stripes[i * len(stripes) // count : (i + 1) * len(stripes) // count]
            for i in range(count)
        ]
        try:
            while len(self._results) < count:
                self._start_due(runs)
                for call in ray.wait(list(self._running), timeout=0.5)[0]:
                    self._settle(call)
        finally:
            self._cancel(list(self._running))
        return [self._results[run] for run in range(count)]

    def _slots(self) -> dict[str, int]:
        usable = {m: cpus for m, cpus in self._machines().items() if m not in self._unreadable}
        return {m: min(cpus, _MOST_TASKS_PER_MACHINE) for m, cpus in usable.items()} or {
            self._home: 1
        }

    def _start_due(self, runs: list[Sequence[range]]) -> None:
        free, now = self._slots(), time.monotonic()
        running = self._running.items()
        self._cancel([c for c, a in running if a.machine not in free or a.run in self._results])
        for attempt in self._running.values():
            free[attempt.machine] -= 1
        overdue_s = _OVERDUE_FACTOR * self._longest_s + _OVERDUE_MARGIN_S
        for run, stripes in enumerate(runs):
            attempts = [attempt for attempt in self._running.values() if attempt.run == run]
            waiting = any(not self._results or now - a.started < overdue_s for a in attempts)
            options = free.keys() - {attempt.machine for attempt in attempts}
            options = {machine for machine in options if free[machine] > 0}
            if run in self._results or waiting or not options:
                continue
            machine = max(options, key=lambda m: (-self._failed_on[m], free[m]))
            free[machine] -= 1
            task = _read_run.options(label_selector={"ray.io/node-id": machine})
            self._running[task.remote(self._reading, list(stripes))] = _Attempt(run, machine, now)

    def _settle(self, call: Any) -> None:
        run, machine, started = self._running.pop(call)
        try:
            outcome = ray.get(call)
        except RayError as error:
            self._failures[run] += 1
            self._failed_on[machine] += 1
            if self._failures[run] < _MOST_FAILURES:
                return
            raise RunError(
                f"The task that reads A's rows failed {_MOST_FAILURES} times. Check that its "
                f"source neither crashes nor runs out of memory. Ray said: {cause(error)}"
            ) from error
        if isinstance(outcome, RayshardError):
            raise outcome
        if outcome is not None:
            self._results[run] = outcome
            self._longest_s = max(self._longest_s, time.monotonic() - started)
        elif machine == self._home:
            raise RunError("A's source cannot be read any more. Was its file moved or replaced?")
        else:
            self._unreadable.add(machine)

    def _cancel(self, calls: list[Any]) -> None:
        for call in calls:
            del self._running[call]
            ray.cancel(call, force=True)
