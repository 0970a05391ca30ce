"""Decisions about a live run that are made, and checked, before Ray starts."""

from collections.abc import Sequence

import numpy as np

from rayshard.model.plan import Plan
from rayshard.model.scenario import Pin, Scenario
from rayshard.runtime.settings import (
    RUN_PATIENCE_S,
    ClusterSettings,
    Limits,
    check_memory,
)

_LEAST_DEADLINE_S = 60.0


def run_limits(
    plans: Sequence[Plan], patience: float = RUN_PATIENCE_S, deadline: float | None = None
) -> Limits:
    """By default the deadline is far beyond any delay that the plans' laws can inject."""
    if deadline is None:
        deadline = min(1e6, _LEAST_DEADLINE_S + max(map(_longest_delay, plans)))
    return Limits(patience, deadline)


def _longest_delay(plan: Plan) -> float:
    longest = 0.0
    slowdowns = [w.slowdown.factor for w in plan.scenario.workers if w.slowdown]
    for index, master in enumerate(plan.masters):
        for node in master.nodes:
            law = plan.scenario.law(index, node.node)
            compute = max(law.samples, default=30 * law.mean_compute) / node.compute_share
            link = max(law.link_samples, default=30 * law.mean_link) / node.bandwidth_share
            longest = max(longest, law.latency + master.node_rows(node) * (compute + link))
    return longest * max([1.0, *slowdowns])


def check_room(plans: Sequence[Plan], settings: ClusterSettings) -> None:
    """Count what this machine must hold: on a joined cluster, that is the masters' part."""
    scenario, private = plans[0].scenario, settings.address is None
    needed = 0
    for index, master in enumerate(scenario.masters):
        # The command's copy, and the one in Ray's object store.
        rows = 2 * master.rows
        for plan in plans:
            own = plan.masters[index]
            # Shipped rows are on the master and, for a round, on the workers too.
            rows += own.total_rows * ((plan.mode == "ship") + private)
            # The parity weights, and the copies that making and solving them take.
            needed += 3 * 8 * own.plain_blocks * (own.coded_blocks - own.plain_blocks)
        needed += rows * master.cols * np.dtype(master.dtype).itemsize
    check_memory(needed, len(scenario.masters) + private * len(scenario.workers))


def worker_pins(scenario: Scenario) -> dict[str, Pin]:
    return {worker.name: worker.pin for worker in scenario.workers}
