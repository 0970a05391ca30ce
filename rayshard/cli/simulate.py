"""`rayshard simulate`: compare policies by Monte Carlo, on the same draws."""

from typing import Annotated

import typer

from rayshard.cli.common import JsonFlag, ScenarioArgument, print_json, stderr, stdout, warn
from rayshard.cli.plan_options import PlanFlags, PoliciesOption, with_plan_flags


@with_plan_flags()
def simulate_command(
    scenario: ScenarioArgument,
    policy: PoliciesOption = None,
    trials: Annotated[int, typer.Option(min=1, help="Rounds to draw.")] = 100_000,
    *,
    flags: PlanFlags,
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
    loaded = load_scenario(scenario).scaled(flags.time_scale)
    plans = [plan(loaded, name, **flags.plan_keywords) for name in names]
    for planned in plans:
        for note in planned.notes:
            warn(f"{planned.policy}: {note}")
    with stderr.status("Simulating"):
        results = [simulate(planned, trials, seed=flags.seed) for planned in plans]
    if json:
        print_json({"results": [simulation_fields(result) for result in results]})
    else:
        stdout.print(simulation_report(plans, results))
