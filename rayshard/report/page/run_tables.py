"""The tables and notices on a report's page, as HTML."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from rayshard.formats.runs.records import SavedRun
from rayshard.model.measured.uncertainty import predicted_interval
from rayshard.model.plan import Plan
from rayshard.report.findings.sentences import habit
from rayshard.report.findings.summary import Findings
from rayshard.report.outcomes import Outcome, matrix_bytes, shard_bytes
from rayshard.report.page.markup import element, table
from rayshard.stragglers.clock import Clock
from rayshard.stragglers.replay import Cost
from rayshard.units import format_bytes, format_time, three_figures, time_unit

_NONE = "–"


def about(run: SavedRun) -> Iterator[str]:
    scenario = run.plans[0].scenario
    facts = {"masters": len(scenario.masters), "workers": len(scenario.workers)}
    hidden = {*facts, "laws", "stored_bytes", "source", "transposed"}
    hidden |= {
        "program",
        "operator",
        "shards",
        "plain_bytes",
        "setup_s",
        "redundancy_s",
        "steps_in",
    }
    facts |= {key: value for key, value in run.settings.items() if key not in hidden}
    listed = [
        f"{key} {value}" for key, value in facts.items() if isinstance(value, str | int | float)
    ]
    owners = defaultdict(list)
    for master in scenario.masters:
        owners[f"{master.rows:,} × {master.cols:,}, {master.dtype}"].append(master.name)
    yield element("p", " · ".join(f"{', '.join(own)}: {shape}" for shape, own in owners.items()))
    yield element("p", " · ".join(listed), "quiet")
    versions = [f"{name} {version}" for name, version in run.versions.items()]
    yield element("p", " · ".join([f"started {run.started}", *versions]), "quiet")


def notices(run: SavedRun, outcomes: Sequence[Outcome]) -> Iterator[str]:
    asked, saved = run.settings.get("rounds"), min(len(outcome.rounds) for outcome in outcomes)
    if isinstance(asked, int) and saved < asked:
        yield element("p", f"This run saved only {saved} of its {asked} planned rounds.", "alert")
    for outcome in outcomes:
        policy = outcome.plan.policy
        if failed := [record for record in outcome.rounds if record.failure]:
            text = (
                f"{policy} failed in {len(failed)} of {len(outcome.rounds)} rounds. The table of "
                "delays counts a failed round as ending at the deadline. The first to fail was "
                f"round {failed[0].round}: {failed[0].failure}"
            )
            yield element("p", text, "alert")
        if outcome.revisions:
            rounds = ", ".join(str(revision.round) for revision in outcome.revisions[:20])
            text = f"{policy} changed its plan at round {rounds}"
            text += " and others." if outcome.revisions[20:] else "."
            text += " The prediction is for its first plan." * outcome.laws_known
            yield element("p", text, "quiet")
        yield from (element("p", f"{policy}: {note}", "quiet") for note in outcome.plan.notes)
    if run.weights:
        text = "Only a sample of the products was saved. It is weighted to represent them all."
        yield element("p", text, "quiet")
    if any(worker.slowdown for worker in run.plans[0].scenario.workers):
        yield element("p", "The prediction ignores the slowdowns in the scenario.", "quiet")


def delay_table(outcomes: Sequence[Outcome]) -> str:
    def row(outcome: Outcome) -> dict[str, str]:
        measured = outcome.stats
        cells = {
            "policy": outcome.policy,
            "finished rounds": f"{len(outcome.finished):,}",
            "measured mean": format_time(measured.mean_s),
            "p50": format_time(measured.p50_s),
            "p95": format_time(measured.p95_s) if outcome.supports("p95") else "too few",
            "p99": format_time(measured.p99_s) if outcome.supports("p99") else "too few",
            "modelled mean": _NONE,
        }
        if outcome.modelled.size:
            cells["modelled mean"] = format_time(outcome.mean(outcome.modelled))
        if outcome.predicted:
            predicted = outcome.predicted.stats
            cells["predicted mean"] = format_time(predicted.mean_s)
            if interval := predicted_interval(outcome.plan.scenario, outcome.predicted):
                cells["its 90% interval"] = " to ".join(map(format_time, interval))
            cells["predicted p95"] = format_time(predicted.p95_s)
            cells["measured ÷ predicted mean"] = f"{measured.mean_s / predicted.mean_s:,.2f}"
        errors = [m.error for r in outcome.finished for m in r.masters if m.error is not None]
        return cells | {"worst error": f"{max(errors):.0e}" if errors else _NONE}

    return _table_of(list(map(row, outcomes)))


def coding_table(run: SavedRun, outcomes: Sequence[Outcome]) -> str:
    def row(outcome: Outcome) -> dict[str, str]:
        encode_s = run.settings.get("encode_s", {}).get(outcome.policy)
        decodes = [max(master.decode_s for master in r.masters) for r in outcome.finished]
        recomputed = [sum(m.recomputed_rows for m in r.masters) for r in outcome.finished]
        stored = shard_bytes(run, outcome.plan)
        return {
            "policy": outcome.policy,
            "redundancy": f"{stored / matrix_bytes(run):.2f}",
            "size of the shards": format_bytes(stored),
            "encode, once": _NONE if encode_s is None else format_time(encode_s),
            "decode, in a mean round": format_time(outcome.mean(decodes)),
            "rows recomputed, in a mean round": f"{outcome.mean(recomputed):,.0f}",
            "share of busy time wasted": f"{outcome.work.wasted_time:.0%}",
        }

    return _table_of(list(map(row, outcomes)))


def straggler_table(findings: Findings, clock: Clock) -> str:
    unit, per_second = time_unit(min(cost.measured_s for cost in findings.costs.values()))

    def added(cost: Cost, node: str) -> str:
        seconds = cost.by_node.get(node, 0)
        return three_figures(seconds * per_second) if seconds >= 1e-3 * cost.measured_s else _NONE

    rows = (
        [
            f"{s.node} {habit(s, clock)}",
            s.host or _NONE,
            s.cause,
            *(added(cost, s.node) for cost in findings.costs.values()),
        ]
        for s in findings.stragglers
    )
    costs = (f"{unit} added to a mean round of {policy}" for policy in findings.costs)
    return table(["straggler", "machine", "cause", *costs], rows, prose=True)


def work_table(outcomes: Sequence[Outcome]) -> str:
    def row(outcome: Outcome) -> dict[str, str]:
        work = outcome.work
        return {
            "policy": outcome.policy,
            "rows sent out": f"{work.sent:,.0f}",
            "used": f"{work.share(work.used):.0%}",
            "returned, not used": f"{work.share(work.unused):.0%}",
            "cancelled or lost": f"{work.share(work.never_returned):.0%}",
            "wasted in all": f"{work.wasted_rows:.0%}",
        }

    return _table_of(list(map(row, outcomes)))


def _table_of(rows: list[dict[str, str]]) -> str:
    return table(list(rows[0]), (list(row.values()) for row in rows))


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
