"""One coded product of a user's matrix and vector."""

import math
from dataclasses import replace

import numpy as np

from rayshard.errors import RunError
from rayshard.experiments.inputs import Inputs
from rayshard.experiments.setup import check_room, run_limits, worker_pins
from rayshard.model.injected import resolve_delays
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Scenario
from rayshard.planning.policies import plan
from rayshard.runtime.driver.placement import LOCAL_WORKERS
from rayshard.runtime.settings import ClusterSettings, check_memory


def multiply_plainly(
    inputs: Inputs, workers: int | None, settings: ClusterSettings
) -> tuple[np.ndarray, MasterRecord]:
    """With no injected delay, and room for one silent worker wherever there are two."""
    if settings.address is None:
        copies = 1.5 if isinstance(inputs.matrix, np.memmap) else 2.5
        check_memory(
            int(copies * inputs.matrix.size * inputs.dtype.itemsize), (workers or LOCAL_WORKERS) + 1
        )
    from rayshard.runtime.driver.cluster import Cluster

    with Cluster(workers, **vars(settings)) as cluster:
        tolerate = min(1, len(cluster.workers) - 1)
        operator = cluster.operator(inputs.matrix, tolerate, dtype=inputs.dtype)
        result = operator @ inputs.vectors[0]
    assert operator.last_round is not None
    error = inputs.error(0, result)
    return result, replace(operator.last_round, error=error if math.isfinite(error) else None)


def plan_for(inputs: Inputs, scenario: Scenario, policy: str, seed: int) -> Plan:
    """A plan in which the scenario's first master has this matrix and all the workers."""
    rows, cols = inputs.matrix.shape
    master = replace(scenario.masters[0], rows=rows, cols=cols, dtype=inputs.dtype.name)
    workers = tuple(replace(worker, laws=worker.laws[:1]) for worker in scenario.workers)
    alone, _ = resolve_delays(replace(scenario, masters=(master,), workers=workers), None)
    return plan(alone, policy, seed=seed)


def multiply_under(
    inputs: Inputs, planned: Plan, seed: int, settings: ClusterSettings
) -> tuple[np.ndarray, MasterRecord]:
    """One round of `planned`, with its scenario's delays injected."""
    check_room([planned], settings)
    from rayshard.experiments.live import Stage
    from rayshard.runtime.driver.pool import open_pool

    with (
        open_pool(worker_pins(planned.scenario), settings) as pool,
        Stage(pool, planned.scenario, [inputs], run_limits([planned]), seed) as stage,
    ):
        record = stage.play(stage.prepare(planned), 0)
    if record.failure:
        raise RunError(record.failure)
    return stage.results[0], record.masters[0]
