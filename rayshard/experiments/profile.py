"""Profiling: time real tasks between each master and node, and make a scenario of the times."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.live import Stage, Staged
from rayshard.experiments.profiling.bench import (
    LOADS,
    bench_scenario,
    copying_plan,
    first_master_alone,
    timing_plan,
)
from rayshard.experiments.profiling.laws import Laws
from rayshard.experiments.profiling.result import Profile, Sample
from rayshard.experiments.profiling.watching import (
    patience_s,
    time_blocks,
    time_decoding,
    watch_nodes,
)
from rayshard.experiments.setup import run_limits
from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.delays import DelayLaw, Mode
from rayshard.model.measured.costs import cores, lag_s, result_s, task_s
from rayshard.model.measured.law import Timing
from rayshard.model.measured.stalls import History, histories
from rayshard.model.measured.watch import Watch
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.wire.messages import WARM_UP

_LEAST_REPEATS = 5
_PATIENCE_S = 10.0
# The kernel counts CPU time in ticks, so a shorter span would show only noise.
_LOAD_INTERVAL_S = 0.25
# Rows travel to a resident node only as a speculative copy, which deserves few timings.
_COPY_EVERY_REPEATS = 8
# The part of the time for laws that decoding and blocks are each timed for on top.
_COSTS_PART = 0.2
_UNMEASURED = DelayLaw(shift=0.0, rate=1e9)


@dataclass(frozen=True)
class ProfileSettings:
    """Laws are timed for `repeats` of each load, or for `seconds`, in turn or `together`.

    Then all nodes are watched for `watch_s`. Without that, a profile finds no stalls and no costs.
    With a `seed`, nodes inject the template's delays, which lets the profiler be checked.
    """

    mode: Mode = "ship"
    repeats: int = 200
    seconds: float = 60.0
    together: bool = False
    seed: int | None = None
    watch_s: float = 0.0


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
    on_progress: Callable[[float], None] = lambda _: None,
) -> Profile:
    """Measure every master and node of `template`, whose workers are the pool's.

    `on_progress` is told the part of the work that is done, from 0 to 1.
    """
    bench, mode, watching = bench_scenario(template), settings.mode, settings.watch_s > 0
    inputs = [master_inputs(master, 0) for master in bench.masters]
    limits = run_limits([timing_plan(bench, mode, LOADS[-1])], _PATIENCE_S)
    first_part = 0.25 if watching else 1.0
    with Stage(pool, bench, inputs, limits, settings.seed) as stage:
        machines = {**pool.placement, **{master.name: master.machine for master in stage.masters}}
        hosts = {name: machine.address for name, machine in machines.items()}
        cpus = {machine.address: machine.cpus for machine in machines.values()}
        crowded = frozenset(h for h, count in Counter(hosts.values()).items() if count > cpus[h])
        if watching and crowded and settings.seed is None:
            # The watch measures how cores are shared, so the laws must not hold that too.
            settings = replace(settings, together=False)
        samples, copies = _time_laws(
            pool, stage, bench, settings, hosts, lambda done: on_progress(first_part * done)
        )
        laws = Laws(template, mode, samples, copies)
        if not watching:
            return Profile(_pinned(laws.scenario(None), pool), mode, tuple(samples))
        costs = time_decoding(stage, bench, _COSTS_PART * settings.seconds)
        costs = replace(
            costs, block=time_blocks(stage, bench, mode, _COSTS_PART * settings.seconds)
        )

    alone = first_master_alone(bench)
    nodes = laws.watched_nodes(alone, hosts)
    hasty = replace(limits, patience=patience_s(nodes, cpus))
    with Stage(pool, alone, inputs[:1], hasty, settings.seed) as stage:

        def advance(done: float) -> None:
            on_progress(first_part + (1 - first_part) * min(done, 1))

        watch = watch_nodes(stage, alone, mode, nodes, crowded, settings.watch_s, advance)
    found = histories(watch)
    scenario = _with_costs(laws.scenario(found), costs, watch, found, hosts)
    return Profile(_pinned(scenario, pool), mode, tuple(samples), watch, found)


def _time_laws(
    pool: Pool,
    stage: Stage,
    bench: Scenario,
    settings: ProfileSettings,
    hosts: dict[str, str],
    on_progress: Callable[[float], None],
) -> tuple[list[Sample], list[Sample]]:
    """Tasks at each load, and those that stand for speculative copies to resident nodes."""
    loads = [stage.prepare(timing_plan(bench, settings.mode, load)) for load in (0, *LOADS)]
    copying = settings.mode == "resident" and settings.watch_s
    shipped = [stage.prepare(copying_plan(bench))] if copying else []
    for staged in loads + shipped:
        list(_time_load(stage, staged, WARM_UP, together=True))
    pool.machine_loads()
    start = looked = time.monotonic()
    samples: list[Sample] = []
    copies: list[Sample] = []
    batch: list[tuple[str, str, int, Timing]] = []
    for repeat in range(settings.repeats):
        for number, staged in enumerate(loads):
            timed = _time_load(stage, staged, repeat * len(loads) + number, settings.together)
            batch += [(master, node, repeat, timing) for master, node, timing in timed]
        if shipped and (repeat < _LEAST_REPEATS or repeat % _COPY_EVERY_REPEATS == 0):
            timed = _time_load(stage, shipped[0], repeat, together=False)
            copies += [Sample(master, node, repeat, timing, None) for master, node, timing in timed]
        now = time.monotonic()
        on_progress(min(1, max((repeat + 1) / settings.repeats, (now - start) / settings.seconds)))
        out_of_time = now - start > settings.seconds and repeat + 1 >= _LEAST_REPEATS
        if out_of_time or repeat + 1 == settings.repeats or now - looked > _LOAD_INTERVAL_S:
            busy, looked = pool.machine_loads(), now
            samples += [Sample(*entry, busy.get(hosts[entry[1]])) for entry in batch]
            batch = []
        if out_of_time:
            break
    for staged in loads + shipped:
        stage.discard(staged)
    return samples, copies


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


def _with_costs(
    scenario: Scenario, costs: Costs, watch: Watch, found: dict[str, History], hosts: dict[str, str]
) -> Scenario:
    """As they were at the end of the watch, after any lasting change."""
    changes = [found[node.name].change for node in watch.nodes]
    watch = watch.since(max((change.at_s for change in changes if change), default=0.0))
    work_s = np.array([node.work_s for node in watch.nodes])
    work_s *= [change.steady_factor if change else 1.0 for change in changes]
    costs = replace(costs, task=task_s(watch), result=result_s(watch))
    shared = []
    for machine in sorted(watch.crowded & watch.machines.keys()):
        values = cores(watch, machine, work_s, (costs.task, costs.result))
        names = tuple(name for name, host in hosts.items() if host == machine)
        if scenario.masters[0].name in names:
            costs = replace(costs, lag=lag_s(watch, machine))
        if len(values):
            shared.append(SharedCores(names, tuple(float(f"{value:.3g}") for value in values)))
    return replace(scenario, costs=costs, shared_cores=tuple(shared))


def _pinned(scenario: Scenario, pool: Pool) -> Scenario:
    """What was measured is a machine, so later runs must find each worker there again."""
    if len(pool.machines) == 1:
        return scenario
    workers = (
        replace(w, pin=replace(w.pin, address=pool.placement[w.name].address))
        for w in scenario.workers
    )
    return replace(scenario, workers=tuple(workers))
