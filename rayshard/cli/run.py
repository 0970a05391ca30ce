"""`rayshard run`: live rounds on Ray."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from rayshard.cli.cluster_options import (
    AddressOption,
    ChannelOption,
    CpusPerWorkerOption,
    WorkersPerNodeOption,
    live_progress,
)
from rayshard.cli.common import JsonFlag, ScenarioArgument, print_json, stderr, stdout, warn
from rayshard.cli.plan_options import PlanFlags, PoliciesOption, load_for, with_plan_flags
from rayshard.errors import RunError
from rayshard.runtime.settings import RUN_PATIENCE_S

# No coding, the paper's best on small clusters, and the default.
DEMO_POLICIES = ["uncoded", "fractional+sca", "stream"]


@with_plan_flags(delays=("seed", "time_scale", "mode"))
def run_command(
    scenario: ScenarioArgument = "demo",
    policy: PoliciesOption = None,
    rounds: Annotated[int, typer.Option(min=1, help="Rounds for each policy.")] = 20,
    delays: Annotated[
        Literal["model", "none", "trace"] | None,
        typer.Option(
            help="What nodes inject.", show_default="trace if there are samples, or model"
        ),
    ] = None,
    adapt: Annotated[bool, typer.Option("--adapt", help="Move load when speeds change.")] = False,
    out: Annotated[Path | None, typer.Option(help="Save the rounds in this directory.")] = None,
    address: AddressOption = None,
    channel: ChannelOption = "auto",
    workers_per_node: WorkersPerNodeOption = None,
    cpus_per_worker: CpusPerWorkerOption = None,
    patience: Annotated[
        float, typer.Option(help="Seconds without an answer to a ping that make a node silent.")
    ] = RUN_PATIENCE_S,
    deadline: Annotated[
        float | None,
        typer.Option(help="Seconds after which a round fails.", show_default="60 or more"),
    ] = None,
    *,
    flags: PlanFlags,
    json: JsonFlag = False,
) -> None:
    """Run live rounds on Ray and measure their delay. The default policy is stream."""
    from rayshard.experiments.run import run
    from rayshard.planning.policies import DEFAULT_POLICY
    from rayshard.report.terminal.live_table import run_fields, run_report

    policies = policy or (DEMO_POLICIES if scenario == "demo" else [DEFAULT_POLICY])
    with live_progress("Rounds", rounds * len(set(policies))) as advance:
        results = run(
            load_for(policies, scenario),
            policies,
            rounds,
            delays=delays,
            adapt=adapt,
            out=out,
            address=address,
            channel=channel,
            workers_per_node=workers_per_node,
            cpus_per_worker=cpus_per_worker,
            patience=patience,
            deadline=deadline,
            on_round=advance,
            **vars(flags),
        ).results
    for result in results:
        for note in result.plan.notes:
            warn(f"{result.policy}: {note}")
        if result.recomputed_rounds:
            warn(
                f"{result.policy}: in {result.recomputed_rounds} of {result.rounds} rounds a "
                "master computed missing rows itself, after a fault or to keep the error bound."
            )
    if json:
        print_json({"results": [run_fields(result) for result in results]})
    else:
        stdout.print(run_report(results))
        if out:
            stderr.print(f"Saved. To see it: rayshard report {out}", soft_wrap=True)
    if failures := [failure for result in results for failure in result.failures]:
        raise RunError(f"{len(failures)} of the rounds failed. {failures[0]}")
