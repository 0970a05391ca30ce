"""The report on a directory of saved runs: one page, with its figures and tables beside it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from rayshard.errors import InputError
from rayshard.formats.atomic import check_writable, write_text
from rayshard.formats.runs.records import SavedRun, read_runs
from rayshard.report.findings.summary import Findings, findings_of
from rayshard.report.outcomes import Outcome, check_round, outcomes_of, typical_round
from rayshard.report.page import run_tables
from rayshard.report.page.glossary import TERMS, policy_line
from rayshard.report.page.markup import (
    bullets,
    definitions,
    document,
    element,
    file_links,
    folded,
    image,
)
from rayshard.report.page.spreadsheets import write_spreadsheets
from rayshard.report.page.trace import write_trace
from rayshard.report.plots import charts
from rayshard.report.plots.figures import house_style, policy_colours, save_figure
from rayshard.report.plots.stragglers import heat_maps, stall_figure
from rayshard.report.plots.timeline import lane_count, timeline_figure
from rayshard.report.program.summary import ProgramSummary, program_summaries

# Timelines share one figure up to this many lanes. Beyond it each policy gets its own.
_SHARED_LANES = 70
_TIMELINE = (
    "Each lane is one node's task. A chunk's bar ends when its result reached the master. "
    "The link's bar is the time to get the task to the node, including any wait for a core. Grey "
    "is work that had not come back when the master could decode."
)
_WORK = (
    "Each percentage is a share of the rows that nodes were asked to compute in a mean round. "
    "A cancelled row may never have been computed."
)
_STRAGGLERS = (
    "Each cell below shows a node's time from dispatch to arrival, divided by the rows that it "
    "returned. All policies share one colour scale. A dark lane is a slow node, and a single dark "
    "cell is a brief delay."
)


@dataclass(frozen=True)
class Report:
    """A written report: its files, and the findings on each run and program, oldest first."""

    page: Path
    figures: list[Path]
    tables: list[Path]
    traces: list[Path]
    findings: list[Findings]
    programs: list[ProgramSummary]


def write_report(directory: Path, round_index: int | None = None) -> Report:
    runs = _worth_showing(read_runs(directory))
    if round_index is not None:
        check_round(runs, round_index)
    page = directory / "report.html"
    check_writable(page)
    policies = [plan.policy for run in runs for plan in run.plans]
    gallery = _Gallery(directory / "figures", policy_colours(policies))
    findings = [findings_of(run) for run in runs]
    programs = program_summaries(findings)
    tables = write_spreadsheets(directory, runs)
    traces: list[Path] = []
    sections: list[str] = []
    for found in findings:
        shown = 0
        if found.clock:
            shown = typical_round(found.outcomes) if round_index is None else round_index
            traces.append(directory / f"{found.run.name}.trace.json")
            write_trace(traces[-1], found.clock, found.stalls, shown)
        with house_style():
            sections += _run_section(found, gallery, shown, typical=round_index is None)
    parts = [
        *(bullets(program.title, program.sentences) for program in reversed(programs)),
        *(bullets(f"Findings of {run_title(f.run)}", f.sentences) for f in reversed(findings)),
        file_links("The rounds as CSV:", (path.name for path in tables)),
        file_links("Timelines for Perfetto:", (path.name for path in traces)) if traces else "",
        *sections,
        element("h2", "Terms"),
        definitions(TERMS),
    ]
    write_text(page, document("rayshard report", parts))
    return Report(page, gallery.saved, tables, traces, findings, programs)


def _worth_showing(runs: Sequence[SavedRun]) -> list[SavedRun]:
    """An operator that made only other kinds of product has an empty run for A x."""
    used = {run.settings.get("operator") for run in runs if run.rounds} - {None}
    return [run for run in runs if run.rounds or run.settings.get("operator") not in used]


def run_title(run: SavedRun) -> str:
    scenario = run.plans[0].scenario
    if not run.from_operator:
        return f"{run.name}: {scenario.name}"
    rows, cols = scenario.masters[0].rows, scenario.masters[0].cols
    if run.settings.get("operation") == "gram":
        return f"{run.name}: Aᴴ A x of a {rows:,} × {cols:,} operator"
    if run.settings.get("transposed"):
        rows, cols = (rows, cols) if run.summed else (cols, rows)
        return f"{run.name}: the adjoint of a {rows:,} × {cols:,} operator"
    return f"{run.name}: a {rows:,} × {cols:,} operator"


class _Gallery:
    """A folder of figures, each saved as PNG and PDF and handed back as an image for the page."""

    def __init__(self, folder: Path, colours: dict[str, str]) -> None:
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot create {folder}: {error.strerror}.") from error
        self.folder = folder
        self.colours = colours
        self.saved: list[Path] = []

    def add(self, figure: Figure, description: str, *name: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9+-]", "_", "-".join(name))
        png, pdf = self.folder / f"{stem}.png", self.folder / f"{stem}.pdf"
        for path in (png, pdf):
            save_figure(figure, path)
            self.saved.append(path)
        return image(png.read_bytes(), description)


def _run_section(findings: Findings, gallery: _Gallery, shown: int, typical: bool) -> Iterator[str]:
    run, outcomes = findings.run, findings.outcomes
    yield element("h2", run_title(run))
    yield from run_tables.about(run)
    yield from run_tables.notices(run, outcomes_of(run))
    if not findings.clock:
        yield element("p", "No round of this run finished.", "alert")
        return

    yield element("h3", "Delay")
    yield run_tables.delay_table(outcomes)
    figure = charts.delay_figure(outcomes, gallery.colours)
    yield gallery.add(figure, "Delay distributions", run.name, "delays")

    yield element("h3", "Policies and their price")
    yield definitions({outcome.policy: policy_line(outcome.policy) for outcome in outcomes})
    yield run_tables.coding_table(run, outcomes)

    yield element("h3", "Stragglers")
    if findings.stragglers:
        yield run_tables.straggler_table(findings, findings.clock)
    if findings.stalls:
        figure = stall_figure(run.plans[0].scenario, findings.stalls, findings.clock)
        yield gallery.add(figure, "Stalls over time", run.name, "stalls")
    yield element("p", _STRAGGLERS)
    # With many workers these charts are tall, so all but the last policy's start folded.
    few = len(run.plans[0].scenario.workers) <= 20
    for outcome, figure in zip(outcomes, heat_maps(outcomes), strict=True):
        policy = outcome.policy
        picture = gallery.add(figure, f"Stragglers under {policy}", run.name, "stragglers", policy)
        yield picture if few else folded(policy, picture, shown=outcome is outcomes[-1])

    yield element("h3", f"Round {shown}" + ", a typical one" * typical)
    yield from _timelines(run, outcomes, gallery, shown)

    yield element("h3", "Wasted work")
    yield element("p", _WORK)
    yield run_tables.work_table(outcomes)
    yield gallery.add(charts.work_figure(outcomes), "Rows by their fate", run.name, "work")

    yield element("h3", "Loads and shares")
    for outcome in outcomes:
        versions = [("", outcome.plan)]
        versions += [(f" from round {last.round}", last.plan) for last in outcome.revisions[-1:]]
        for when, plan in versions:
            label = plan.policy + when
            figure = charts.loads_figure(plan, gallery.colours[plan.policy], when)
            picture = gallery.add(figure, f"Loads under {label}", run.name, "loads", label)
            yield picture if few else folded(label, picture, shown=outcome is outcomes[-1])
            yield folded(f"{label}, as a table", run_tables.load_table(plan))


def _timelines(
    run: SavedRun, outcomes: Sequence[Outcome], gallery: _Gallery, chosen: int
) -> Iterator[str]:
    records = [r for outcome in outcomes for r in outcome.finished if r.round == chosen]
    yield element("p", _TIMELINE if records else "This run did not finish that round.")
    if not records:
        return
    if sum(map(lane_count, records)) <= _SHARED_LANES:
        yield gallery.add(timeline_figure(records), "Timeline", run.name, "timeline")
        return
    for record in records:
        policy, figure = record.policy, timeline_figure([record])
        picture = gallery.add(figure, f"Timeline of {policy}", run.name, "timeline", policy)
        yield folded(policy, picture, shown=record is records[-1])
