"""Plans and simulations, as tables for people and as fields for JSON."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from rayshard.model.distribution import SIMULATED_TRIALS, Distribution
from rayshard.model.plan import MasterPlan, Plan
from rayshard.model.simulation import Simulation
from rayshard.report.terminal.style import number_table
from rayshard.report.units import format_time, three_figures, time_unit

STATISTICS = ("mean", "p50", "p95", "p99")


def plan_fields(plan: Plan, distribution: Distribution, probability: float) -> dict[str, Any]:
    return {
        "policy": plan.policy,
        "predicted": asdict(distribution.stats),
        "exact": distribution.exact,
        "success": {
            "probability": probability,
            "each_master_s": distribution.master_quantile(probability),
            "round_s": distribution.quantile(probability),
        },
        "redundancy": plan.redundancy,
        "masters": [
            {
                "name": master.name,
                "rows": master.rows,
                "block_rows": master.block_rows,
                "nodes": [
                    {
                        "node": node.node,
                        "rows": master.node_rows(node),
                        "compute_share": node.compute_share,
                        "bandwidth_share": node.bandwidth_share,
                        "chunks": node.chunks,
                    }
                    for node in master.nodes
                ],
            }
            for master in plan.masters
        ],
    }


def plan_report(plan: Plan, distribution: Distribution, probability: float) -> Group:
    lines: list[Text | Table] = [
        Text(
            f"{plan.policy} on {plan.scenario.name}, {plan.mode} mode, "
            f"redundancy {plan.redundancy:.2f}\n"
        )
    ]
    for master in plan.masters:
        heading = (
            f"{master.name}: {master.rows:,} rows in blocks of {master.block_rows:,}, "
            f"mean delay {format_time(distribution.master_means_s[master.name])}"
        )
        if master.speculate_after_s is not None:
            heading += f", late shards copied after {format_time(master.speculate_after_s)}"
        lines += [Text(heading), _load_table(master), Text()]
    source = "exact" if distribution.exact else f"simulated in {SIMULATED_TRIALS:,} trials"
    overhead = "with its costs" if plan.scenario.costs else "without overhead"
    stats = zip(STATISTICS, astuple(distribution.stats), strict=True)
    summary = (
        f"Delay of a round, set by its slowest master ({source}, {overhead}):\n"
        f"  {'   '.join(f'{name} {format_time(seconds)}' for name, seconds in stats)}\n"
        f"With probability {probability:g}:\n"
        f"  each master is done by {format_time(distribution.master_quantile(probability))} "
        f"(the paper's ρ), and all of them by {format_time(distribution.quantile(probability))}"
    )
    return Group(*lines, Text(summary))


def simulation_fields(result: Simulation) -> dict[str, Any]:
    return {
        "policy": result.policy,
        "trials": result.trials,
        "simulated": asdict(result.stats),
        "low": asdict(result.low),
        "high": asdict(result.high),
    }


def simulation_report(plans: Sequence[Plan], results: Sequence[Simulation]) -> Group:
    unit, per_second = time_unit(min(result.stats.mean_s for result in results))
    table = number_table("policy", *STATISTICS, "redundancy")
    # The longest policy's name must fit a terminal of 80 beside four intervals.
    table.collapse_padding, table.pad_edge = True, False
    for plan, result in zip(plans, results, strict=True):
        bounds = zip(astuple(result.stats), astuple(result.low), astuple(result.high), strict=True)
        cells = (
            f"{three_figures(value * per_second)} ± "
            f"{float(f'{max(value - low, high - value) * per_second:.1g}'):g}"
            for value, low, high in bounds
        )
        table.add_row(result.policy, *cells, f"{plan.redundancy:.2f}")
    heading = (
        f"Simulated delay of a round on {plans[0].scenario.name}, in {unit}\n"
        f"{results[0].trials:,} trials; ± is the 95% confidence interval"
    )
    if plans[0].scenario.stalls and len(plans) > 1:
        heading += "\nThe policies take turns through the stalls, as in a run"
    return Group(Text(heading), table)


def _load_table(master: MasterPlan) -> Table:
    table = number_table("node", "rows", "chunks", "compute share", "bandwidth share")
    for node in master.nodes:
        own = node.node == master.name
        table.add_row(
            Text(f"{node.node} (itself)" if own else node.node),
            f"{master.node_rows(node):,}",
            str(node.chunks),
            f"{node.compute_share:.1%}",
            "" if own else f"{node.bandwidth_share:.1%}",
        )
    return table
