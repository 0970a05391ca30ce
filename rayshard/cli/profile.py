"""`rayshard profile`: measure a cluster, and write its scenario."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from rayshard.cli.cluster_options import (
    AddressOption,
    ChannelOption,
    CpusPerWorkerOption,
    WorkersOption,
    WorkersPerNodeOption,
    live_progress,
)
from rayshard.cli.common import JsonFlag, print_json, stdout
from rayshard.cli.plan_options import ModeOption, SeedOption
from rayshard.errors import InputError

# By default the watch lasts this long for each repeat, within its part of --seconds.
_WATCH_PER_REPEAT_S = 0.1
_WATCH_PART, _LAWS_PART = 0.7, 0.25


def _size(text: str, default: str) -> typer.models.OptionInfo:
    return typer.Option(min=1, max=10**9, help=text, show_default=default)


def profile_command(
    out: Annotated[Path, typer.Option("--out", "-o", help="The scenario file to write.")],
    scenario: Annotated[
        str | None, typer.Option(help="Take masters, sizes, workers and pins from this scenario.")
    ] = None,
    workers: WorkersOption = None,
    masters: Annotated[int | None, _size("How many masters.", "1")] = None,
    rows: Annotated[int | None, _size("Rows of each master's matrix.", "4000")] = None,
    rows_per_worker: Annotated[
        int | None, _size("Rows for each worker, in place of --rows.", "none")
    ] = None,
    cols: Annotated[int | None, _size("Columns of each master's matrix.", "256")] = None,
    workers_only: Annotated[
        bool, typer.Option("--workers-only", help="Give the masters no share of the rows.")
    ] = False,
    mode: ModeOption = "ship",
    repeats: Annotated[int, typer.Option(min=2, help="Timings at each load.")] = 200,
    seconds: Annotated[float, typer.Option(help="Stop early after this long.")] = 60.0,
    watch: Annotated[
        float | None,
        typer.Option(
            help="Seconds to watch for stalls and to time messages. 0 measures only the laws.",
            show_default="20",
        ),
    ] = None,
    together: Annotated[
        bool, typer.Option("--together", help="Time all nodes at once, as in a round, not in turn.")
    ] = False,
    delays: Annotated[
        Literal["none", "model", "trace"],
        typer.Option(help="Inject the delays of --scenario, to check the profiler."),
    ] = "none",
    seed: SeedOption = 0,
    address: AddressOption = None,
    channel: ChannelOption = "auto",
    workers_per_node: WorkersPerNodeOption = None,
    cpus_per_worker: CpusPerWorkerOption = None,
    json: JsonFlag = False,
) -> None:
    """Time real transfers and products, and write a scenario that plan and run accept."""
    from rayshard.formats.atomic import check_writable
    from rayshard.formats.scenarios.files import load_scenario
    from rayshard.model.injected import resolve_delays
    from rayshard.runtime import settings as checks
    from rayshard.runtime.driver.placement import numbered_workers

    if scenario and (workers or masters or rows or rows_per_worker or cols):
        raise InputError(
            "--scenario gives the sizes. Drop --workers, --masters, --rows, --rows-per-worker "
            "and --cols."
        )
    if rows and rows_per_worker:
        raise InputError("--rows and --rows-per-worker both give the rows. Drop one of them.")
    if delays != "none" and not scenario:
        raise InputError(f"--delays {delays} needs delays to inject. Add --scenario.")
    checks.check_seconds("--seconds", seconds)
    if watch:
        checks.check_seconds("--watch", watch)
    checks.check_whole("--seed", seed, 0)
    check_writable(out)
    injecting = delays != "none"
    cluster = checks.ClusterSettings(address, channel, workers_per_node, cpus_per_worker, injecting)
    template = resolve_delays(load_scenario(scenario), delays)[0] if scenario else None
    count = len(template.workers) if template else workers or 0
    checks.check_memory((cols or 0) * 1024, (masters or 1) + (0 if address else count))
    pins = template.worker_pins if template else numbered_workers(count) or None

    from rayshard.experiments.profile import ProfileSettings, blank_scenario, profile
    from rayshard.report.terminal.profile_table import profile_fields, profile_report, watch_fields
    from rayshard.runtime.driver.pool import open_pool

    if watch is None:
        only_laws = injecting and template and not template.stalls
        watch = 0 if only_laws else min(_WATCH_PER_REPEAT_S * repeats, _WATCH_PART * seconds)
    seconds *= _LAWS_PART if watch else 1
    # Injected waits do not compete for anything, so there is no reason to take turns.
    settings = ProfileSettings(
        mode, repeats, seconds, together or injecting, seed if injecting else None, watch
    )
    with live_progress("Percent", 100) as advance, open_pool(pins, cluster) as pool:
        shown = 0

        def show(done: float) -> None:
            nonlocal shown
            while shown < int(100 * done):
                shown += 1
                advance()

        if rows_per_worker:
            rows = -(-rows_per_worker * len(pool.placement) // (masters or 1))
        template = template or blank_scenario(pool, masters or 1, rows or 4000, cols or 256)
        if workers_only:
            template = template.workers_only()
        measured = profile(pool, template, settings, show)
    raw = measured.save(out)
    if json:
        files = {"scenario": str(out), "samples": str(raw)}
        print_json({**files, "nodes": profile_fields(measured), "watch": watch_fields(measured)})
    else:
        stdout.print(profile_report(measured))
        stdout.print(f"Wrote {out}, and the raw samples to {raw}.", soft_wrap=True)
