"""The delays that a plan's nodes inject, and what a round would take under them alone."""

from dataclasses import replace
from typing import get_args

import numpy as np

from rayshard.errors import InputError
from rayshard.model.delays import DelayLaw, Delays, DelaySource
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Scenario
from rayshard.model.timing import completion_delays


def resolve_delays(scenario: Scenario, delays: Delays | None) -> tuple[Scenario, Delays]:
    """The kind of delays to inject, and the scenario with the laws that this means."""
    if delays is None:
        delays = "trace" if scenario.has_samples else "model"
    if delays not in get_args(Delays):
        raise InputError(f"delays must be one of {', '.join(get_args(Delays))}, got {delays!r}.")
    if delays == "trace" and not scenario.has_samples:
        raise InputError(
            f"Scenario {scenario.name} has no samples to replay. Give a node `samples`, or choose "
            "the delays `model`."
        )
    return scenario.with_laws(DelayLaw.fitted) if delays == "model" else scenario, delays


def delay_sources(scenario: Scenario, master_index: int, seed: int) -> dict[str, DelaySource]:
    """By node: one source for each worker, and for the master's own share if it has one."""
    master = scenario.masters[master_index]
    slowdowns = {worker.name: worker.slowdown for worker in scenario.workers}
    return {
        name: DelaySource(
            scenario.law(master_index, name), seed, master.name, name, slowdowns.get(name)
        )
        for name in [*slowdowns, *[master.name] * bool(master.law)]
    }


def with_draws(
    record: MasterRecord,
    plan: Plan,
    master_index: int,
    sources: dict[str, DelaySource],
    round_index: int,
) -> MasterRecord:
    """Add what the nodes drew, and the delay that this gives with no overhead."""
    planned = plan.masters[master_index].nodes
    draws = {node.node: sources[node.node].draw(round_index) for node in planned}
    link, compute = np.array(list(draws.values())).T[:, np.newaxis]
    nodes = tuple(
        replace(node, link_draw_s=draws[node.node][0], compute_draw_s=draws[node.node][1])
        for node in record.nodes
    )
    modelled_s = float(completion_delays(plan, master_index, link, compute)[0])
    return replace(record, nodes=nodes, modelled_s=modelled_s)
