"""`rayshard plan`: show a policy's assignment, shares and loads, and the delay they give."""

from typing import Annotated

import typer

from rayshard.cli.common import JsonFlag, ScenarioArgument, print_json, stdout, warn
from rayshard.cli.plan_options import PlanFlags, with_plan_flags


@with_plan_flags()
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
    *,
    flags: PlanFlags,
    json: JsonFlag = False,
) -> None:
    """Show who computes what under a policy, and the delay to expect."""
    from rayshard.formats.scenarios.files import load_scenario
    from rayshard.model.distribution import Distribution, check_probability
    from rayshard.planning.policies import DEFAULT_POLICY, plan
    from rayshard.report.terminal.plan_tables import plan_fields, plan_report

    check_probability(success_probability)
    planned = plan(
        load_scenario(scenario).scaled(flags.time_scale),
        DEFAULT_POLICY if policy is None else policy,
        **flags.plan_keywords,
    )
    for note in planned.notes:
        warn(note)
    distribution = Distribution(planned)
    if json:
        print_json(plan_fields(planned, distribution, success_probability))
    else:
        stdout.print(plan_report(planned, distribution, success_probability))
