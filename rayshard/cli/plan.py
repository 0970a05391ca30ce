"""`rayshard plan`: show a policy's assignment, shares and loads, and the delay they give."""

from typing import Annotated

import typer

from rayshard.cli.common import JsonFlag, ScenarioArgument, print_json, stdout, warn
from rayshard.cli.plan_options import (
    BlockRowsOption,
    MaxMastersOption,
    MaxRedundancyOption,
    ModeOption,
    ObjectiveOption,
    SeedOption,
    TimeScaleOption,
)


def plan_command(
    scenario: ScenarioArgument,
    policy: Annotated[
        str | None, typer.Option("--policy", "-p", help="The policy.", show_default="stream")
    ] = None,
    success_probability: Annotated[
        float,
        typer.Option(
            "--success-probability", "--rho", help="Also show the delay met with this probability."
        ),
    ] = 0.95,
    time_scale: TimeScaleOption = 1.0,
    mode: ModeOption = "ship",
    objective: ObjectiveOption = "mean",
    max_redundancy: MaxRedundancyOption = None,
    block_rows: BlockRowsOption = None,
    max_masters_per_worker: MaxMastersOption = None,
    seed: SeedOption = 0,
    json: JsonFlag = False,
) -> None:
    """Show who computes what under a policy, and the delay to expect."""
    from rayshard.formats.scenarios.files import load_scenario
    from rayshard.model.distribution import Distribution, check_probability
    from rayshard.planning.policies import DEFAULT_POLICY, plan
    from rayshard.report.terminal.plan_tables import plan_fields, plan_report

    check_probability(success_probability)
    planned = plan(
        load_scenario(scenario).scaled(time_scale),
        DEFAULT_POLICY if policy is None else policy,
        mode=mode,
        objective=objective,
        max_redundancy=max_redundancy,
        block_rows=block_rows,
        max_masters_per_worker=max_masters_per_worker,
        seed=seed,
    )
    for note in planned.notes:
        warn(note)
    distribution = Distribution(planned)
    if json:
        print_json(plan_fields(planned, distribution, success_probability))
    else:
        stdout.print(plan_report(planned, distribution, success_probability))
