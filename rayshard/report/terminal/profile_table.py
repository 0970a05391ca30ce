"""A measured scenario, as a table for people and as fields for JSON."""

import math
from typing import Any

import numpy as np
from rich.console import Group
from rich.text import Text

from rayshard.model.scenario import Scenario
from rayshard.report.terminal.style import number_table
from rayshard.report.units import format_time, three_figures


def profile_fields(scenario: Scenario) -> list[dict[str, Any]]:
    """One entry for each master and node. Times are seconds per row, but for the latency."""
    entries = []
    for index, master in enumerate(scenario.masters):
        row_bytes = master.cols * np.dtype(master.dtype).itemsize
        for node in [worker.name for worker in scenario.workers] + [master.name] * bool(master.law):
            law = scenario.law(index, node)
            linked = math.isfinite(law.link_rate)
            entries.append(
                {
                    "master": master.name,
                    "node": node,
                    "samples": len(law.samples),
                    "latency_s": law.latency,
                    "mean_s": law.mean_compute,
                    "p99_s": float(np.quantile(law.samples, 0.99)),
                    "link_bytes_per_s": law.link_rate * row_bytes if linked else None,
                }
            )
    return entries


def profile_report(scenario: Scenario) -> Group:
    table = number_table(
        "master → node", "samples", "fixed cost", "link, MB/s", "compute a row", "p99"
    )
    for entry in profile_fields(scenario):
        speed = entry["link_bytes_per_s"]
        table.add_row(
            Text(f"{entry['master']} → {entry['node']}"),
            str(entry["samples"]),
            format_time(entry["latency_s"]),
            three_figures(speed / 1e6) if speed else "-",
            format_time(entry["mean_s"]),
            format_time(entry["p99_s"]),
        )
    return Group(table)
