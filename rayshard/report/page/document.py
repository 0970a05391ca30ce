"""The report on a directory of saved runs: one page, with its figures and tables beside it."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from rayshard.errors import InputError
from rayshard.formats.atomic import check_writable, write_text
from rayshard.formats.runs.records import SavedRun, read_runs
from rayshard.report.outcomes import Outcome, check_round, outcomes_of, typical_round
from rayshard.report.page import run_tables
from rayshard.report.page.markup import document, element, folded, image
from rayshard.report.page.spreadsheets import write_spreadsheets
from rayshard.report.plots import charts
from rayshard.report.plots.figures import house_style, save_figure
from rayshard.report.plots.timeline import lane_count, timeline_figure

# Timelines share one figure up to this many lanes. Beyond it each policy gets its own.
_SHARED_LANES = 70
_DELAYS = (
    "A round lasts until its slowest master has decoded. Measured is the wall clock. Modelled is "
    "what the same rounds' injected delays give with no overhead; without injection there is none. "
    "Predicted is the plan's distribution under the scenario's delay laws, also with no overhead."
)
_TIMELINE = (
    "One lane is one node's task. A chunk's bar ends when its result reached the master. "
    "Grey is work that had not come back when the master could decode."
)
_WORK = (
    "Rows in a mean round. Busy time runs from a task's dispatch until it is done or cancelled, "
    "and is wasted after its last used result. Cancelled rows may never have been computed."
)
_STRAGGLERS = (
    "Measured time per returned row, from dispatch to arrival. A dark row is a slow node, and a "
    "dark cell a passing straggler."
)


def write_report(
    directory: Path, round_index: int | None = None
) -> tuple[Path, list[Path], list[Path]]:
    """Write the report, and return the paths of its page, its figures and its CSV files."""
    runs = read_runs(directory)
    if round_index is not None:
        check_round(runs, round_index)
    page = directory / "report.html"
    check_writable(page)
    gallery = _Gallery(directory / "figures")
    with house_style():
        parts = [part for run in runs for part in _run_section(run, gallery, round_index)]
    tables = write_spreadsheets(directory, runs)
    write_text(page, document("rayshard report", parts))
    return page, gallery.saved, tables


class _Gallery:
    """Saves each figure as PNG and PDF, and hands it back as an image for the page."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot create {folder}: {error.strerror}.") from error
        self.folder = folder
        self.saved: list[Path] = []

    def add(self, figure: Figure, description: str, *name: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9+-]", "_", "-".join(name))
        png, pdf = self.folder / f"{stem}.png", self.folder / f"{stem}.pdf"
        for path in (png, pdf):
            save_figure(figure, path)
            self.saved.append(path)
        return image(png.read_bytes(), description)


def _run_section(run: SavedRun, gallery: _Gallery, round_index: int | None) -> Iterator[str]:
    outcomes = outcomes_of(run)
    yield element("h2", f"{run.name}: {run.plans[0].scenario.name}")
    yield from run_tables.about(run)
    yield from run_tables.notices(run, outcomes)
    outcomes = [outcome for outcome in outcomes if outcome.finished]
    if not outcomes:
        yield element("p", "No round of this run finished.", "alert")
        return

    yield element("h3", "Delay")
    yield element("p", _DELAYS)
    yield run_tables.delay_table(outcomes)
    yield gallery.add(charts.delay_figure(outcomes), "Delay distributions", run.name, "delays")

    yield from _timelines(run, outcomes, gallery, round_index)

    yield element("h3", "Stragglers")
    yield element("p", _STRAGGLERS)
    # With many workers these charts are tall, so all but the last policy's start folded.
    few = len(run.plans[0].scenario.workers) <= 20
    for outcome in outcomes:
        policy, figure = outcome.plan.policy, charts.straggler_figure(outcome)
        picture = gallery.add(figure, f"Stragglers under {policy}", run.name, "stragglers", policy)
        yield picture if few else folded(policy, picture, shown=outcome is outcomes[-1])

    yield element("h3", "Wasted work")
    yield element("p", _WORK)
    yield run_tables.work_table(outcomes)
    yield gallery.add(charts.work_figure(outcomes), "Rows by their fate", run.name, "work")

    yield element("h3", "Loads and shares")
    for outcome in outcomes:
        versions = [("", outcome.plan)]
        versions += [(f" from round {last.round}", last.plan) for last in outcome.revisions[-1:]]
        for when, plan in versions:
            label, figure = plan.policy + when, charts.loads_figure(plan, when)
            picture = gallery.add(figure, f"Loads under {label}", run.name, "loads", label)
            yield picture if few else folded(label, picture, shown=outcome is outcomes[-1])
            yield folded(f"{label}, as a table", run_tables.load_table(plan))


def _timelines(
    run: SavedRun, outcomes: Sequence[Outcome], gallery: _Gallery, round_index: int | None
) -> Iterator[str]:
    chosen = typical_round(outcomes) if round_index is None else round_index
    records = [r for outcome in outcomes for r in outcome.finished if r.round == chosen]
    yield element("h3", f"Round {chosen}" + (", a typical one" if round_index is None else ""))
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
