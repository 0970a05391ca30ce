"""Profiling: time real tasks between each master and node, and make a scenario of the times."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rayshard.errors import RunError
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.live import Stage, Staged
from rayshard.experiments.setup import run_limits
from rayshard.formats.scenarios.files import save_scenario
from rayshard.formats.tables.csv_files import write_csv
from rayshard.model.delays import DelayLaw, Mode
from rayshard.model.measured_law import Timing, law_from
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.scenario import Master, Pin, Scenario, Worker
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.wire.messages import WARM_UP
from rayshard.runtime.worker.machine_load import MachineLoad

# Loads in blocks of half an even share, so that they bracket what a plan will hand out.
_LOADS = (1, 2, 4)
_LARGEST_TASK_BYTES = 64 << 20
_LEAST_REPEATS = 5
# The kernel counts CPU time in ticks, so a shorter span would show only noise.
_LOAD_INTERVAL_S = 0.25
_UNMEASURED = DelayLaw(shift=0.0, rate=1e9)


@dataclass(frozen=True)
class ProfileSettings:
    """Stops after `repeats` of each load, or after `seconds`. Nodes work in turn or `together`.

    With a `seed`, nodes inject the template's delays, which lets the profiler be checked.
    """

    mode: Mode = "ship"
    repeats: int = 200
    seconds: float = 60.0
    together: bool = False
    seed: int | None = None


@dataclass(frozen=True)
class Sample:
    master: str
    node: str
    repeat: int
    timing: Timing
    load: MachineLoad | None


@dataclass(frozen=True)
class Profile:
    scenario: Scenario
    mode: Mode
    samples: tuple[Sample, ...]

    def save(self, path: Path) -> Path:
        """Write the scenario to `path` and the raw samples beside it. Returns where those are."""
        raw = path.with_name(f"{path.stem}.samples.csv")
        write_csv(raw, self._rows(single=False))
        write_csv(path.with_name(f"{path.stem}.latency.csv"), self._rows(single=True))
        header = f"Measured by `rayshard profile` for --mode {self.mode}. Raw samples: {raw.name}"
        save_scenario(path, self.scenario, "us", header=header)
        return raw

    def _rows(self, single: bool) -> Iterator[tuple[object, ...]]:
        """A table of the tasks of a `single` row, which have no times per row, or the others."""
        times = "latency_s", "link_s_per_row", "compute_s_per_row", "total_s"
        yield "master", "node", "rows", "repeat", *times, *MachineLoad._fields
        indices = {master.name: index for index, master in enumerate(self.scenario.masters)}
        for sample in self.samples:
            timing = sample.timing
            if (timing.rows == 1) != single:
                continue
            latency_s = self.scenario.law(indices[sample.master], sample.node).latency
            if single:
                latency_s = timing.total_s - timing.compute_s
            per_row = timing.per_row(
                latency_s, self.mode == "ship" and sample.node != sample.master
            )
            yield (
                *(sample.master, sample.node, timing.rows, sample.repeat, latency_s),
                *((None, None) if single else per_row),
                timing.total_s,
                *(sample.load or [None] * len(MachineLoad._fields)),
            )


def blank_scenario(pool: Pool, masters: int, rows: int, cols: int) -> Scenario:
    """A template with the pool's workers, and masters that take a share."""
    return Scenario(
        "profile",
        tuple(Master(f"m{index}", rows, cols, _UNMEASURED) for index in range(masters)),
        tuple(Worker(name, (_UNMEASURED,) * masters) for name in pool.placement),
    )


def profile(
    pool: Pool,
    template: Scenario,
    settings: ProfileSettings,
    on_repeat: Callable[[], None] = lambda: None,
) -> Profile:
    """Measure a law for every master and node of `template`, whose workers are the pool's."""
    bench = replace(template, masters=tuple(_bench_master(m, template) for m in template.masters))
    plans = [_timing_plan(bench, settings.mode, load) for load in (0, *_LOADS)]
    inputs = [master_inputs(master, 0) for master in bench.masters]
    samples: list[Sample] = []
    with Stage(pool, bench, inputs, run_limits(plans, patience=10.0), settings.seed) as stage:
        loads = [stage.prepare(plan) for plan in plans]
        hosts = {name: machine.address for name, machine in pool.placement.items()}
        hosts |= {master.name: master.machine.address for master in stage.masters}
        for staged in loads:
            list(_time_load(stage, staged, WARM_UP, together=True))
        pool.machine_loads()
        start = looked = time.monotonic()
        batch: list[tuple[str, str, int, Timing]] = []
        for repeat in range(settings.repeats):
            for number, staged in enumerate(loads):
                timed = _time_load(stage, staged, repeat * len(loads) + number, settings.together)
                batch += [(master, node, repeat, timing) for master, node, timing in timed]
            on_repeat()
            now = time.monotonic()
            out_of_time = now - start > settings.seconds and repeat + 1 >= _LEAST_REPEATS
            if out_of_time or repeat + 1 == settings.repeats or now - looked > _LOAD_INTERVAL_S:
                busy, looked = pool.machine_loads(), now
                samples += [Sample(*entry, busy.get(hosts[entry[1]])) for entry in batch]
                batch = []
            if out_of_time:
                break
    return Profile(_measured(template, pool, samples, settings.mode), settings.mode, tuple(samples))


def _bench_master(master: Master, template: Scenario) -> Master:
    """The master with a seeded matrix of its width and type, as tall as the largest load."""
    share = master.rows * min(1, len(template.masters) / max(1, len(template.workers)))
    most = _LARGEST_TASK_BYTES // (master.cols * np.dtype(master.dtype).itemsize)
    block_rows = max(2, int(min(share / 2, most / _LOADS[-1])))
    return replace(master, rows=block_rows * _LOADS[-1], matrix=None, vector=None)


def _timing_plan(bench: Scenario, mode: Mode, load: int) -> Plan:
    """Every node holds the same `load` blocks. A load of 0 stands for a single row."""
    masters = []
    for master in bench.masters:
        names = [worker.name for worker in bench.workers] + [master.name] * bool(master.law)
        nodes = tuple(NodePlan(name, tuple(range(load or 1))) for name in names)
        block_rows = master.rows // _LOADS[-1] if load else 1
        masters.append(MasterPlan(master.name, master.rows, block_rows, nodes))
    return Plan(bench, "profile", tuple(masters), mode)


def _time_load(
    stage: Stage, staged: Staged, round_index: int, together: bool
) -> Iterator[tuple[str, str, Timing]]:
    for index, plan in enumerate(staged.plan.masters):
        names = [node.node for node in plan.nodes]
        for group in [set(names)] if together else [{name} for name in names]:
            for node in stage.time_nodes(staged, index, round_index, group).nodes:
                if node.chunks and node.dispatched_s is not None:
                    chunk = node.chunks[0]
                    total_s = chunk.arrived_s - node.dispatched_s
                    yield plan.name, node.node, Timing(chunk.rows, total_s, chunk.compute_s)


def _measured(template: Scenario, pool: Pool, samples: list[Sample], mode: Mode) -> Scenario:
    timings: dict[tuple[str, str, bool], list[Timing]] = defaultdict(list)
    for sample in samples:
        timings[sample.master, sample.node, sample.timing.rows > 1].append(sample.timing)

    def law(master: str, node: str) -> DelayLaw:
        single_rows, loads = timings[master, node, False], timings[master, node, True]
        if not single_rows or not loads:
            raise RunError(f"{node} never answered {master}. Run `rayshard doctor` to see why.")
        return law_from(single_rows, loads, shipped=mode == "ship" and node != master)

    def pin(worker: Worker) -> Pin:
        """What was measured is a machine, so later runs must find the worker there again."""
        spread = len(pool.machines) > 1
        return (
            replace(worker.pin, address=pool.placement[worker.name].address)
            if spread
            else worker.pin
        )

    masters = [replace(m, law=law(m.name, m.name)) if m.law else m for m in template.masters]
    workers = [
        Worker(w.name, tuple(law(m.name, w.name) for m in masters), pin(w))
        for w in template.workers
    ]
    return Scenario(template.name, tuple(masters), tuple(workers))
