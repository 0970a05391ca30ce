"""`rayshard simulate`: compare policies by Monte Carlo, on the same draws."""

from typing import Annotated

import typer

from rayshard.cli.common import JsonFlag, ScenarioArgument, print_json, stderr, stdout, warn
from rayshard.cli.plan_options import (
    BlockRowsOption,
    MaxMastersOption,
    MaxRedundancyOption,
    ModeOption,
    ObjectiveOption,
    PoliciesOption,
    SeedOption,
    TimeScaleOption,
)


def simulate_command(
    scenario: ScenarioArgument,
    policy: PoliciesOption = None,
    trials: Annotated[int, typer.Option(min=1, help="Rounds to draw.")] = 100_000,
    time_scale: TimeScaleOption = 1.0,
    mode: ModeOption = "ship",
    objective: ObjectiveOption = "mean",
    max_redundancy: MaxRedundancyOption = None,
    block_rows: BlockRowsOption = None,
    max_masters_per_worker: MaxMastersOption = None,
    seed: SeedOption = 0,
    json: JsonFlag = False,
) -> None:
    """Simulate many rounds of one or more policies, without Ray."""
    from rayshard.formats.scenarios.files import load_scenario
    from rayshard.model.simulation import simulate
    from rayshard.planning.policies import DEFAULT_POLICY, check_policy, plan
    from rayshard.report.terminal.plan_tables import simulation_fields, simulation_report

    names = list(dict.fromkeys(policy or [DEFAULT_POLICY]))
    for name in names:
        check_policy(name)
    loaded = load_scenario(scenario).scaled(time_scale)
    plans = [
        plan(
            loaded,
            name,
            mode=mode,
            objective=objective,
            max_redundancy=max_redundancy,
            block_rows=block_rows,
            max_masters_per_worker=max_masters_per_worker,
            seed=seed,
        )
        for name in names
    ]
    for planned in plans:
        for note in planned.notes:
            warn(f"{planned.policy}: {note}")
    with stderr.status("Simulating"):
        results = [simulate(planned, trials, seed=seed) for planned in plans]
    if json:
        print_json({"results": [simulation_fields(result) for result in results]})
    else:
        stdout.print(simulation_report(plans, results))
