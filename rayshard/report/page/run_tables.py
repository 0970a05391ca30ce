"""The tables and notices on a report's page, as HTML."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple

from rayshard.formats.runs.records import SavedRun
from rayshard.model.plan import Plan
from rayshard.model.stats import Stats
from rayshard.report.outcomes import Outcome
from rayshard.report.page.markup import element, table
from rayshard.report.units import format_time

_NONE = "–"


def about(run: SavedRun) -> Iterator[str]:
    scenario = run.plans[0].scenario
    facts = {"masters": len(scenario.masters), "workers": len(scenario.workers)}
    facts |= {key: value for key, value in run.settings.items() if key not in facts}
    listed = [
        f"{key} {value}" for key, value in facts.items() if isinstance(value, str | int | float)
    ]
    yield element("p", " · ".join(listed), "quiet")
    versions = [f"{name} {version}" for name, version in run.versions.items()]
    yield element("p", " · ".join([f"started {run.started}", *versions]), "quiet")


def notices(run: SavedRun, outcomes: Sequence[Outcome]) -> Iterator[str]:
    asked, saved = run.settings.get("rounds"), min(len(outcome.rounds) for outcome in outcomes)
    if isinstance(asked, int) and saved < asked:
        yield element("p", f"This run has only {saved} of its {asked} rounds.", "alert")
    for outcome in outcomes:
        policy = outcome.plan.policy
        if failed := [record for record in outcome.rounds if record.failure]:
            text = (
                f"{policy} failed in {len(failed)} of {len(outcome.rounds)} rounds, which its "
                f"figures leave out. Round {failed[0].round}: {failed[0].failure}"
            )
            yield element("p", text, "alert")
        if outcome.revisions:
            rounds = ", ".join(str(revision.round) for revision in outcome.revisions)
            text = f"{policy} changed its plan at round {rounds}. The prediction is for its first."
            yield element("p", text, "quiet")
        yield from (element("p", f"{policy}: {note}", "quiet") for note in outcome.plan.notes)
    if any(worker.slowdown for worker in run.plans[0].scenario.workers):
        yield element("p", "The prediction leaves out the scenario's slowdown.", "quiet")


def delay_table(outcomes: Sequence[Outcome]) -> str:
    def row(outcome: Outcome) -> list[str]:
        measured, predicted = Stats.of(outcome.measured), outcome.predicted.stats
        errors = [m.error for r in outcome.finished for m in r.masters if m.error is not None]
        return [
            outcome.plan.policy,
            f"{len(outcome.finished):,}",
            *map(format_time, astuple(measured)),
            format_time(outcome.modelled.mean()) if outcome.modelled.size else _NONE,
            format_time(predicted.mean_s),
            format_time(predicted.p95_s),
            f"{measured.mean_s / predicted.mean_s:,.2f}",
            f"{max(errors):.0e}" if errors else _NONE,
        ]

    header = (
        *("policy", "rounds", "measured mean", "p50", "p95", "p99", "modelled mean"),
        *("predicted mean", "predicted p95", "measured over predicted", "worst error"),
    )
    return table(header, map(row, outcomes))


def work_table(outcomes: Sequence[Outcome]) -> str:
    def row(outcome: Outcome) -> list[str]:
        work = outcome.work
        recomputed = sum(m.recomputed_rows for r in outcome.finished for m in r.masters)
        rows = work.used, work.unused, work.never_returned, recomputed / len(outcome.finished)
        shares = f"{work.wasted_rows:.0%}", f"{work.wasted_time:.0%}"
        return [outcome.plan.policy, *(f"{count:,.0f}" for count in rows), *shares]

    header = (
        *("policy", "rows used", "returned, not used", "cancelled or lost"),
        *("recomputed by masters", "wasted rows", "wasted busy time"),
    )
    return table(header, map(row, outcomes))


def load_table(plan: Plan) -> str:
    rows = (
        [
            *(node.node, master.name, f"{master.node_rows(node):,}", str(node.chunks)),
            f"{node.compute_share:.1%}",
            _NONE if node.node == master.name else f"{node.bandwidth_share:.1%}",
        ]
        for master in plan.masters
        for node in master.nodes
    )
    return table(("node", "master", "rows", "chunks", "compute share", "bandwidth share"), rows)
