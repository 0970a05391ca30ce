"""The delays that a plan's nodes inject, and what a round would take under them alone."""

import time
from dataclasses import replace
from functools import cache
from typing import get_args

import numpy as np

from rayshard.errors import InputError
from rayshard.model.clock.moments import Moments
from rayshard.model.clock.round import round_delays
from rayshard.model.delays import DelayLaw, Delays, DelaySource
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Master, Scenario


def resolve_delays(scenario: Scenario, delays: Delays | None) -> tuple[Scenario, Delays]:
    """The kind of delays to inject, and the scenario with the laws that this means.

    "model" replaces what was measured by its fit. A SciPy law is always injected as it is.
    """
    replayable = scenario.has_samples or bool(scenario.stalls)
    if delays is None:
        delays = "trace" if replayable else "model"
    if delays not in get_args(Delays):
        raise InputError(f"delays must be one of {', '.join(get_args(Delays))}, got {delays!r}.")
    if delays == "trace" and not replayable:
        raise InputError(
            f"Scenario {scenario.name} has no samples to replay. Give a node `samples` or "
            "`stalls`, or choose the delays `model`."
        )
    if delays == "model":
        scenario = scenario.with_laws(DelayLaw.without_samples).with_stalls(lambda s: s.fitted())
    return scenario, delays


def delay_sources(scenario: Scenario, master_index: int, seed: int) -> dict[str, DelaySource]:
    """By node: one source for each worker, and for the master's own share if it has one."""
    scenario = _injected(scenario)
    master = scenario.masters[master_index]
    slowdowns = {worker.name: worker.slowdown for worker in scenario.workers}
    timelines = scenario.timelines(seed)
    origin = _replay_origin() if timelines else 0.0
    return {
        name: DelaySource(
            scenario.law(master_index, name),
            seed,
            master.name,
            name,
            slowdowns.get(name),
            timelines.get(name),
            origin,
        )
        for name in [*slowdowns, *[master.name] * bool(master.law)]
    }


def _injected(scenario: Scenario) -> Scenario:
    """What is left to inject, given that a live round pays for its own messages and cores.

    The latency between a master and a node on the same machine is nothing but such a cost.
    """
    if not scenario.shared_cores:
        return replace(scenario, costs=None) if scenario.costs else scenario
    machines = {name: i for i, shared in enumerate(scenario.shared_cores) for name in shared.nodes}

    def law(master: Master, node: str, stated: DelayLaw) -> DelayLaw:
        beside = machines.get(node, -1) == machines.get(master.name)
        return replace(stated, latency=0.0) if beside else stated

    masters = tuple(replace(m, law=m.law and law(m, m.name, m.law)) for m in scenario.masters)
    workers = tuple(
        replace(w, laws=tuple(law(m, w.name, own) for m, own in zip(masters, w.laws, strict=True)))
        for w in scenario.workers
    )
    return Scenario(scenario.name, masters, workers)


@cache
def _replay_origin() -> float:
    """One for the whole program, so that a worker stalls for all its masters at once."""
    return time.time()


def with_draws(
    record: MasterRecord,
    plan: Plan,
    master_index: int,
    sources: dict[str, DelaySource],
    round_index: int,
) -> MasterRecord:
    """Add what the nodes drew, and the delay that this and their stalls give with no overhead."""
    planned = plan.masters[master_index].nodes
    draws = {node.node: sources[node.node].draw(round_index) for node in planned}
    link, compute = np.array(list(draws.values())).T[:, np.newaxis]
    nodes = tuple(
        replace(node, link_draw_s=draws[node.node][0], compute_draw_s=draws[node.node][1])
        for node in record.nodes
    )
    plan = replace(plan, scenario=_injected(plan.scenario), given_message_s=None)
    stalling = [source for source in sources.values() if source.stalls]
    if not stalling:
        modelled_s = float(round_delays(plan, master_index, link, compute)[0])
    elif record.started_at is None:
        modelled_s = None
    else:
        timelines = {source.node: source.stalls for source in stalling if source.stalls}
        start = np.array([record.started_at - stalling[0].origin])
        moment = Moments(timelines, start, luck=np.zeros(1))
        modelled_s = float(round_delays(plan, master_index, link, compute, moment)[0])
    return replace(record, nodes=nodes, modelled_s=modelled_s)
