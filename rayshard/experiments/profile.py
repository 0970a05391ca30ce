"""Profiling: time real tasks between each master and node, and make a scenario of the times."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from operator import attrgetter

import numpy as np

from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.live import LiveMasters
from rayshard.experiments.profiling.bench import (
    LOADS,
    SHARE,
    bench_scenario,
    first_master_alone,
    timing_plan,
)
from rayshard.experiments.profiling.costs import cores, lag_s, result_s, task_s
from rayshard.experiments.profiling.histories import NodeHistory, histories
from rayshard.experiments.profiling.laws import Laws
from rayshard.experiments.profiling.result import Profile, Sample
from rayshard.experiments.profiling.sharing import find_sharing
from rayshard.experiments.profiling.timing import time_links, time_loads
from rayshard.experiments.profiling.watch import Watch
from rayshard.experiments.profiling.watching import (
    patience_s,
    time_blocks,
    time_decoding,
    watch_nodes,
)
from rayshard.experiments.setup import run_limits
from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.delays import DelayLaw, Mode
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.runtime.driver.placement import Machine
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.driver.sampling import sampled
from rayshard.runtime.worker.monitor import Kernel, MachineLoad, this_kernel

_PATIENCE_S = 10.0
# The part of the time for laws that decoding and blocks are each timed for on top. Links get two.
_COSTS_PART = 0.2
_UNMEASURED = DelayLaw(shift=0.0, rate=1e9)


@dataclass(frozen=True)
class ProfileSettings:
    """The settings of a profile: how long it measures, and how.

    Laws are timed for `repeats` of each load, or for `seconds`, in turn or `together`. Then all
    nodes are watched for `watch_s`. Without that, a profile finds no stalls and no costs.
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
    first_part, costs_s = 0.25 if watching else 1.0, _COSTS_PART * settings.seconds
    with LiveMasters(pool, bench, inputs, limits, settings.seed) as live:
        machines = {**pool.placement, **{master.name: master.machine for master in live.masters}}
        sharing = find_sharing(machines, _kernels(pool))
        if watching and sharing.crowded and settings.seed is None:
            # The watch measures how cores are shared, so the laws must not hold that too.
            settings = replace(settings, together=False)
        samples, resident = _time_laws(
            pool, live, bench, settings, machines, lambda done: on_progress(first_part * done)
        )
        laws = Laws(template, mode, samples)
        if not watching:
            return Profile(_pinned(laws.scenario(), pool), mode, tuple(samples))
        copies, send = time_links(
            live, bench, 2 * costs_s, laws.latency_s, one_by_one=mode == "resident"
        )
        costs = time_decoding(live, bench, costs_s)
        costs = replace(costs, block=time_blocks(live, bench, costs_s), send=send)

    alone = first_master_alone(bench)
    nodes = Laws(template, "resident", resident).watched_nodes(alone, sharing.groups)
    hasty = replace(limits, patience=patience_s(nodes, sharing.cores))
    with LiveMasters(pool, alone, inputs[:1], hasty, settings.seed) as live:

        def advance(done: float) -> None:
            on_progress(first_part + (1 - first_part) * min(done, 1))

        with sampled(pool) as counters:
            watch = watch_nodes(live, alone, nodes, sharing.crowded, settings.watch_s, advance)
    found = histories(watch)
    laws = Laws(template, mode, samples, copies)
    scenario, samples = laws.scenario(found, watch.seconds), laws.marked(samples, found)
    scenario = _with_costs(scenario, costs, watch, found, sharing.groups)
    hosts = {name: machine.address for name, machine in machines.items()}
    watched = watch, found, tuple(counters), hosts, settings.seed is not None
    return Profile(_pinned(scenario, pool), mode, tuple(samples), *watched)


def _kernels(pool: Pool) -> dict[Machine, Kernel]:
    here = {machine: this_kernel() for machine in pool.machines if machine.local}
    return here | pool.ask_machines("kernel", pool.machines, _PATIENCE_S)


def _time_laws(
    pool: Pool,
    live: LiveMasters,
    bench: Scenario,
    settings: ProfileSettings,
    machines: dict[str, Machine],
    on_progress: Callable[[float], None],
) -> tuple[list[Sample], list[Sample]]:
    """Tasks at each load in the profile's mode, and resident ones, for the watch to go by."""

    def machine_loads() -> dict[str, MachineLoad | None]:
        busy = pool.machine_loads()
        return {node: busy.get(machine.address) for node, machine in machines.items()}

    plans = [timing_plan(bench, settings.mode, load) for load in (0, *LOADS)]
    own = len(plans)
    if settings.mode == "ship" and settings.watch_s:
        plans += [timing_plan(bench, "resident", load) for load in (0, SHARE)]
    limits = settings.repeats, settings.seconds
    timed = time_loads(live, plans, *limits, settings.together, machine_loads, on_progress)
    samples = sorted(chain(*timed[:own]), key=attrgetter("repeat"))
    return samples, list(chain(*timed[own:])) or samples


def _with_costs(
    scenario: Scenario,
    costs: Costs,
    watch: Watch,
    found: dict[str, NodeHistory],
    groups: dict[str, str],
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
        names = tuple(name for name, group in groups.items() if group == machine)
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
