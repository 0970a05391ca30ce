"""`rayshard.run`: check everything, plan, and only then start Ray and play the rounds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from rayshard.errors import InputError, check_whole
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.results import RunResult
from rayshard.experiments.setup import (
    check_actors,
    check_room,
    run_limits,
)
from rayshard.formats.runs.records import check_run_directory
from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.delays import Delays, Mode
from rayshard.model.injected import resolve_delays
from rayshard.model.rounds import RoundRecord
from rayshard.model.scenario import Scenario, warn_if_profiled_otherwise
from rayshard.planning.options import Objective, PlanOptions
from rayshard.planning.policies import DEFAULT_POLICY, check_policy, plan_with
from rayshard.runtime.settings import RUN_PATIENCE_S, Channel, ClusterSettings


def run(
    scenario: Scenario | str | Path,
    policy: str | Sequence[str] = DEFAULT_POLICY,
    rounds: int = 20,
    *,
    seed: int = 0,
    time_scale: float = 1.0,
    mode: Mode = "ship",
    delays: Delays | None = None,
    adapt: bool = False,
    out: str | Path | None = None,
    address: str | None = None,
    channel: Channel = "auto",
    workers_per_node: int | None = None,
    cpus_per_worker: float | None = None,
    patience: float = RUN_PATIENCE_S,
    deadline: float | None = None,
    objective: Objective = "mean",
    max_redundancy: float | None = None,
    block_rows: int | None = None,
    max_masters_per_worker: int | None = None,
    on_round: Callable[[RoundRecord], None] | None = None,
) -> RunResult:
    """Run live rounds on Ray, and measure their completion delay on the wall clock.

    Args:
        scenario: A Scenario, or what `load_scenario` takes.
        policy: One policy or several. Several take turns, on the same draws.
        rounds: Rounds for each policy.
        seed: Seeds the draws, the matrices and the planners.
        time_scale: Multiplies every delay in the scenario.
        mode: "ship" sends the rows in every round, "resident" only once.
        delays: What nodes inject: "model", "trace" or "none". By default a scenario's samples if
            it has any, and its model otherwise.
        adapt: Plan again when the rounds show that speeds have changed.
        out: A directory in which to save the run, round by round.
        patience: Seconds without an answer to a ping before a node counts as silent.
        deadline: Seconds after which a round fails. By default far beyond any injected delay.
        on_round: Called with each round's record as it ends.

    `address`, `channel`, `workers_per_node` and `cpus_per_worker` are those of `Cluster`, and
    the remaining arguments those of `plan`.

    Raises:
        InputError: An argument or file cannot be used.
        RunError: The cluster could not start, or round after round failed.
    """
    policies = [policy] if isinstance(policy, str) else list(dict.fromkeys(policy))
    if not policies:
        raise InputError("policy must name at least one policy, got none.")
    for name in policies:
        check_policy(name)
    check_whole("rounds", rounds, 1)
    settings = ClusterSettings(address, channel, workers_per_node, cpus_per_worker)
    directory = None if out is None else Path(out)
    if directory:
        check_run_directory(directory)
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    scenario, delays = resolve_delays(scenario.scaled(time_scale), delays)

    check_actors(scenario, settings)
    options = PlanOptions(
        mode,
        objective,
        max_redundancy,
        block_rows,
        max_masters_per_worker,
        seed=seed,
        message_s=settings.message_s,
    )
    planner = partial(plan_with, options=options)
    plans = [planner(scenario, name) for name in policies]
    warn_if_profiled_otherwise(scenario, mode)
    limits = run_limits(plans, patience, deadline)
    check_room(plans, settings)
    inputs = [master_inputs(master, seed) for master in scenario.masters]
    if any(master.matrix for master in scenario.masters):
        check_room(plans, settings, [own.matrix for own in inputs])

    # Importing Ray takes a second, which bad input should not have to wait for.
    from rayshard.experiments.rounds import Schedule, play_rounds
    from rayshard.runtime.driver.pool import open_pool

    notes = {"time_scale": time_scale, "objective": objective}
    replan = planner if adapt else None
    schedule = Schedule(plans, inputs, rounds, seed, delays, limits, directory, replan, notes)
    with open_pool(scenario.worker_pins, replace(settings, injecting=delays != "none")) as pool:
        return play_rounds(pool, schedule, on_round)
