"""`rayshard run`: live rounds on Ray."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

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
from rayshard.runtime.settings import RUN_PATIENCE_S, ClusterSettings

if TYPE_CHECKING:
    from rayshard.experiments.results import PolicyResult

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
            help="What nodes inject.", show_default="trace if there are samples or stalls, or model"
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
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the options and plan, but start nothing.")
    ] = False,
    *,
    flags: PlanFlags,
    json: JsonFlag = False,
) -> None:
    """Run live rounds on Ray and measure their delay. The default policy is stream."""
    from rayshard.experiments.run import play, schedule_run
    from rayshard.planning.policies import DEFAULT_POLICY

    policies = policy or (DEMO_POLICIES if scenario == "demo" else [DEFAULT_POLICY])
    results: list[PolicyResult] = []
    try:
        with live_progress("Rounds", rounds * len(set(policies))) as advance:
            schedule = schedule_run(
                load_for(policies, scenario),
                policies,
                rounds,
                flags.options,
                ClusterSettings(address, channel, workers_per_node, cpus_per_worker),
                time_scale=flags.time_scale,
                delays=delays,
                adapt=adapt,
                out=out,
                patience=patience,
                deadline=deadline,
            )
            for plan in schedule.plans:
                for note in plan.notes:
                    warn(f"{plan.policy}: {note}")
            if dry_run:
                return
            play(schedule, advance, results)
    except (KeyboardInterrupt, SystemExit, RunError):
        if played := [result for result in results if result.rounds]:
            warn("The run stopped early. These are its rounds so far.")
            _show(played, json, out, stopped_early=True)
        raise
    _show(results, json, out, stopped_early=False)
    if failures := [failure for result in results for failure in result.failures]:
        raise RunError(f"{len(failures)} of the rounds failed. {failures[0]}")


def _show(results: "list[PolicyResult]", json: bool, out: Path | None, stopped_early: bool) -> None:
    from rayshard.report.terminal.live_table import run_cautions, run_fields, run_report

    for caution in run_cautions(results):
        warn(caution)
    if json:
        fields = [run_fields(result) for result in results]
        print_json({"results": fields, "stopped_early": stopped_early})
    else:
        stdout.print(run_report(results))
        if out:
            stderr.print(f"Saved. To see it: rayshard report {out}", soft_wrap=True)
