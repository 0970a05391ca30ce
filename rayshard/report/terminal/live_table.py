"""A live run's results, as a table for people and as fields for JSON."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from statistics import fmean
from typing import Any

from rich.console import Group
from rich.text import Text

from rayshard.experiments.results import PolicyResult
from rayshard.report.outcomes import ROUNDS_NEEDED
from rayshard.report.terminal.plan_tables import STATISTICS
from rayshard.report.terminal.style import number_table
from rayshard.report.units import three_figures, time_unit


def run_fields(result: PolicyResult) -> dict[str, Any]:
    measured, modelled = result.measured, result.modelled
    return {
        "policy": result.policy,
        "rounds": result.rounds,
        "failed_rounds": result.failed_rounds,
        "max_error": result.max_error,
        "measured": measured and asdict(measured),
        "modelled": modelled and asdict(modelled),
        "redundancy": result.plan.redundancy,
        "encode_s": result.encode_s,
        "decode_s": fmean(result.decodes_s) if result.decodes_s else None,
    }


def run_report(results: Sequence[PolicyResult]) -> Group:
    unit, per_second = time_unit(min((min(r.delays_s) for r in results if r.delays_s), default=1))
    if unit == "µs":
        unit, per_second = "ms", 1e3

    def cell(seconds: float | None) -> str:
        if seconds is None:
            return "-"
        value = seconds * per_second
        return three_figures(value) if value >= 1 else f"{value:.2f}"

    table = number_table(
        "policy", *STATISTICS, "modelled", "redundancy", "encode", "decode", "error"
    )
    # Ten columns must fit a terminal of 80.
    table.padding = (0, 0)
    for result in results:
        measured, modelled = result.measured, result.modelled
        table.add_row(
            result.policy,
            *map(cell, astuple(measured) if measured else [None] * len(STATISTICS)),
            cell(modelled.mean_s if modelled else None),
            f"{result.plan.redundancy:.2f}",
            cell(result.encode_s),
            cell(fmean(result.decodes_s) if result.decodes_s else None),
            f"{result.max_error:.0e}",
        )
    plan, rounds = results[0].plan, results[0].rounds
    heading = (
        f"Measured delay of a round on {plan.scenario.name}, in {unit} "
        f"({rounds:,} round{'s' * (rounds != 1)}, {plan.mode} mode)"
    )
    legend = "error: the worst against NumPy, over the norms of the row and the vector"
    if any(result.modelled for result in results):
        legend = f"modelled: the mean that the same draws give with no overhead\n{legend}"
    if lacking := [name for name, needed in ROUNDS_NEEDED.items() if rounds < needed]:
        needs = " and ".join(str(ROUNDS_NEEDED[name]) for name in lacking)
        legend += f"\n{', '.join(lacking)}: rough, with fewer rounds than {needs}"
    return Group(Text(heading), table, Text(legend, style="dim"))
