"""`rayshard.run`: check everything, plan, and only then start Ray and play the rounds."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rayshard.errors import check_whole, listed, warn_caller
from rayshard.experiments.inputs import master_inputs
from rayshard.experiments.results import PolicyResult, RunResult
from rayshard.experiments.setup import (
    Schedule,
    check_actors,
    check_room,
    run_limits,
    warn_if_made_for_cheaper,
)
from rayshard.formats.runs.records import check_run_directory
from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.delays import Delays, Mode
from rayshard.model.injected import resolve_delays
from rayshard.model.plan import Plan
from rayshard.model.rounds import RoundRecord
from rayshard.model.scenario import Scenario, warn_if_profiled_otherwise
from rayshard.model.simulation import warn_of_heavy_tails
from rayshard.planning.options import Objective, PlanOptions
from rayshard.planning.own import Policies, named_policies, plan_named
from rayshard.planning.policies import DEFAULT_POLICY
from rayshard.runtime.settings import RUN_PATIENCE_S, Channel, ClusterSettings

ScenarioLike = Scenario | str | Path | Mapping[str, Any]


def run(
    scenario: ScenarioLike,
    policy: Policies = DEFAULT_POLICY,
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
    message_s: float | None = None,
    on_round: Callable[[RoundRecord], None] | None = None,
) -> RunResult:
    """Run live rounds on Ray, and measure their completion delay on the wall clock.

    Args:
        scenario: A Scenario, or what `load_scenario` takes.
        policy: A policy's name, a `Plan`, a function from a scenario to a `Plan`, or a list of
            these. Several take turns, on the same draws.
        rounds: Rounds for each policy.
        seed: Seeds the draws, the matrices and the planners.
        time_scale: Multiplies every delay in the scenario.
        mode: "ship" sends the rows in every round, "resident" only once.
        delays: What nodes inject: "model", "trace" or "none". By default "trace" if the
            scenario has samples or stalls, and "model" otherwise.
        adapt: Plan again when the rounds show that speeds have changed.
        out: A directory in which to save the run, round by round.
        patience: Seconds without an answer to a ping before a node counts as silent.
        deadline: Seconds after which a round fails. By default far beyond any injected delay.
        message_s: The cost of a message to plan for. By default the scenario's `costs`, or else
            what is usual on the channel. Live messages cost what they cost.
        on_round: Called with each round's record as it ends.

    `address`, `channel`, `workers_per_node` and `cpus_per_worker` are those of `Cluster`, and
    the remaining arguments those of `plan`.

    Raises:
        InputError: An argument or file cannot be used.
        RunError: The cluster could not start, or round after round failed.

    Example:
        >>> run = rayshard.run("demo", ["uncoded", "stream"], rounds=20)  # doctest: +SKIP
        >>> {result.policy: result.measured.mean_s for result in run.results}  # doctest: +SKIP
    """
    options = PlanOptions(
        mode,
        objective,
        max_redundancy,
        block_rows,
        max_masters_per_worker,
        seed=seed,
        message_s=message_s,
    )
    schedule = schedule_run(
        scenario,
        policy,
        rounds,
        options,
        ClusterSettings(address, channel, workers_per_node, cpus_per_worker),
        time_scale=time_scale,
        delays=delays,
        adapt=adapt,
        out=out,
        patience=patience,
        deadline=deadline,
    )
    return play(schedule, on_round)


def schedule_run(
    scenario: ScenarioLike,
    policy: Policies,
    rounds: int,
    options: PlanOptions,
    settings: ClusterSettings,
    *,
    time_scale: float = 1.0,
    delays: Delays | None = None,
    adapt: bool = False,
    out: str | Path | None = None,
    patience: float = RUN_PATIENCE_S,
    deadline: float | None = None,
) -> Schedule:
    """Check everything and make the plans. It starts nothing, and writes nothing."""
    policies = named_policies(policy, live=True)
    check_whole("rounds", rounds, 1)
    directory = None if out is None else Path(out)
    if directory:
        check_run_directory(directory)
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    scenario, delays = resolve_delays(scenario.scaled(time_scale), delays)

    check_actors(scenario, settings)
    options = replace(options, channel_message_s=settings.message_s)
    plans, replanners = [], {}
    for name, given in policies.items():
        if isinstance(given, Plan):
            given = given.scaled(time_scale)
        planner = partial(plan_named, name=name, policy=given, options=options)
        plans.append(planner(scenario))
        if adapt and not isinstance(given, Plan):
            replanners[name] = planner
        if not isinstance(given, str):
            usual_s = scenario.costs.result if scenario.costs else settings.message_s
            warn_if_made_for_cheaper(plans[-1], usual_s)
    if adapt and (fixed := [name for name in policies if name not in replanners]):
        warn_caller(f"A Plan cannot adapt, so {listed(fixed)} will stay as given.")
    warn_if_profiled_otherwise(scenario, options.mode)
    if delays != "none":
        warn_of_heavy_tails(plans)
    limits = run_limits(plans, patience, deadline)
    check_room(plans, settings)
    inputs = [master_inputs(master, options.seed) for master in scenario.masters]
    if any(master.matrix for master in scenario.masters):
        check_room(plans, settings, [own.matrix for own in inputs])
    notes = {"time_scale": time_scale, "objective": options.objective}
    settings = replace(settings, injecting=delays != "none")
    return Schedule(
        plans, inputs, rounds, options.seed, delays, limits, directory, replanners, notes, settings
    )


def play(
    schedule: Schedule,
    on_round: Callable[[RoundRecord], None] | None = None,
    so_far: list[PolicyResult] | None = None,
) -> RunResult:
    """Start the actors and play the rounds. `so_far` is that of `play_rounds`."""
    # Importing Ray takes a second, which bad input should not have to wait for.
    from rayshard.experiments.rounds import play_rounds
    from rayshard.runtime.driver.pool import open_pool

    with open_pool(schedule.plans[0].scenario.worker_pins, schedule.settings) as pool:
        return play_rounds(pool, schedule, on_round, so_far)
