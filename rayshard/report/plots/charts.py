"""The charts of a run: delays, wasted work, loads and stragglers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from rayshard.model.plan import Plan
from rayshard.model.scenario import Scenario
from rayshard.report.outcomes import Outcome, tasks, time_per_row
from rayshard.report.plots import figures
from rayshard.report.units import time_unit


def delay_figure(outcomes: Sequence[Outcome]) -> Figure:
    """Each policy's distribution of delays: measured, modelled and predicted."""
    longest = max(outcome.measured.max() for outcome in outcomes)
    shortest = min(outcome.measured.min() for outcome in outcomes)
    # A prediction far from the measurements must stay in sight, and not flatten them.
    end = 1.05 * max(longest, *(outcome.predicted.stats.p99_s for outcome in outcomes))
    start = 0.7 * min(shortest, *(outcome.predicted.stats.p50_s for outcome in outcomes))
    logarithmic = 0 < 30 * start < end
    grid = np.geomspace(start, end, 300) if logarithmic else np.linspace(0, end, 300)
    unit, per_second = time_unit(longest)

    figure = figures.new_figure(4.2)
    axes = figure.subplots()
    legend: dict[str, Artist] = {}
    for index, outcome in enumerate(outcomes):
        colour = figures.series_colour(index)
        legend[outcome.plan.policy] = Patch(color=colour)
        axes.ecdf(outcome.measured * per_second, color=colour, linewidth=1.8)
        if outcome.modelled.size:
            axes.ecdf(outcome.modelled * per_second, color=colour, linewidth=1, linestyle=":")
        axes.plot(grid * per_second, outcome.predicted.cdf(grid), "--", color=colour, linewidth=1)
    styles: dict[str, Any] = {"measured": "-", "modelled": ":", "predicted": "--"}
    if not any(outcome.modelled.size for outcome in outcomes):
        del styles["modelled"]
    lines = [Line2D([], [], color=figures.INK, linestyle=style) for style in styles.values()]
    axes.legend(lines, styles, loc="lower right")
    if logarithmic:
        axes.set_xscale("log")
        figures.plain_log_ticks(axes.xaxis, end / start)
    axes.set(xlabel=f"delay of a round ({unit})", ylabel="share of rounds done", ylim=(0, 1.02))
    axes.set_xlim(grid[0] * per_second, end * per_second)
    axes.grid()
    figures.add_legend(figure, legend)
    return figure


def work_figure(outcomes: Sequence[Outcome]) -> Figure:
    """The rows that each policy sent out in a mean round, by what became of them."""
    figure = figures.new_figure(1.1 + 0.3 * len(outcomes))
    axes = figure.subplots()
    fates = {
        "used": (figures.BLUE, [o.work.used for o in outcomes]),
        "returned, not used": (figures.SKY, [o.work.unused for o in outcomes]),
        "cancelled or lost": (figures.GREY, [o.work.never_returned for o in outcomes]),
    }
    needed = sum(master.rows for master in outcomes[0].plan.masters)
    lanes, left = np.arange(len(outcomes)), np.zeros(len(outcomes))
    for colour, rows in fates.values():
        axes.barh(lanes, np.divide(rows, needed), 0.65, left / needed, color=colour)
        left += rows
    axes.set_yticks(lanes, [outcome.plan.policy for outcome in outcomes])
    axes.invert_yaxis()
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(f"rows sent out, as a share of the {needed:,} needed")
    axes.grid(axis="x")
    figures.add_legend(figure, {fate: Patch(color=colour) for fate, (colour, _) in fates.items()})
    return figure


def _node_lanes(scenario: Scenario, names: set[str]) -> dict[str, int]:
    """A lane for each of `names`, in the scenario's order with the masters first."""
    ordered = [m.name for m in scenario.masters] + [w.name for w in scenario.workers]
    known = [name for name in ordered if name in names]
    return {name: lane for lane, name in enumerate(known + sorted(names - set(known)))}


def loads_figure(plan: Plan, when: str = "") -> Figure:
    """Each node's rows by master, and its shares if any worker is divided."""
    placed = [(i, master, node) for i, master in enumerate(plan.masters) for node in master.nodes]
    lanes = _node_lanes(plan.scenario, {node.node for _, _, node in placed})
    panels: dict[str, list[float]] = {"rows": [m.node_rows(node) for _, m, node in placed]}
    if any(min(node.compute_share, node.bandwidth_share) < 1 for _, _, node in placed):
        panels["compute share"] = [node.compute_share for _, _, node in placed]
        panels["bandwidth share"] = [
            0 if node.node == master.name else node.bandwidth_share for _, master, node in placed
        ]

    figure = figures.new_figure(figures.lanes_height(len(lanes)) + 1)
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        filled = np.zeros(len(lanes))
        for index in range(len(plan.masters)):
            own = [
                (lanes[n.node], v)
                for (i, _, n), v in zip(placed, values, strict=True)
                if i == index
            ]
            at, widths = map(list, zip(*own, strict=True))
            axes.barh(at, widths, 0.75, filled[at], color=figures.series_colour(index))
            filled[at] += widths
        names = {lane: figures.short(name) for name, lane in lanes.items()}
        figures.label_lanes(axes, names if axes is row[0] else {}, len(lanes))
        axes.set_xlabel(title)
        axes.grid(axis="x")
        if axes is not row[0]:
            axes.xaxis.set_major_formatter(PercentFormatter(1))
    row[0].set_title(f"{plan.policy}{when}: redundancy {plan.redundancy:.2f}")
    if len(plan.masters) <= figures.SERIES_COLOURS:
        masters = enumerate(plan.masters)
        figures.add_legend(
            figure,
            {
                f"for {figures.short(m.name)}": Patch(color=figures.series_colour(i))
                for i, m in masters
            },
        )
    return figure


def straggler_figure(outcome: Outcome) -> Figure:
    """Nodes by rounds, coloured by time per row. The speeds of a divided worker add up."""
    seen = [task for task in tasks(outcome.finished) if not task[2].copy_of]
    lanes = _node_lanes(outcome.plan.scenario, {node.node for _, _, node in seen})
    first, last = (pick(record.round for record in outcome.rounds) for pick in (min, max))
    speed = np.zeros((len(lanes), last - first + 1))
    bounded, faulty = np.zeros((2, *speed.shape), dtype=bool)
    for record, master, node in seen:
        cell = lanes[node.node], record.round - first
        seconds, is_bound = time_per_row(master, node)
        speed[cell] += 1 / seconds if seconds > 0 else 0
        bounded[cell] |= is_bound
        faulty[cell] |= node.status in ("silent", "corrupt") or node.dispatched_s is None

    pace = np.divide(1, speed, out=np.zeros_like(speed), where=speed > 0)
    known = pace[pace > 0] if pace.any() else np.ones(1)
    unit, per_second = time_unit(float(np.median(known)))
    low, high = np.quantile(known, [0.01, 0.995]) * per_second
    high = max(high, 2 * low)  # A narrower scale would make stragglers out of noise.
    figure = figures.new_figure(figures.lanes_height(len(lanes)) + 1.1)
    axes = figure.subplots()
    image = axes.imshow(
        np.ma.masked_equal(pace * per_second, 0),
        cmap="YlOrRd",
        norm=LogNorm(low, high),
        aspect="auto",
        extent=(first - 0.5, last + 0.5, len(lanes) - 0.5, -0.5),
    )
    bar = figure.colorbar(image, label=f"{unit} per row", pad=0.015, aspect=10 + len(lanes) // 2)
    figures.plain_log_ticks(bar.ax.yaxis, high / low)

    legend: dict[str, Artist] = {}
    size = min(5, 400 / pace.shape[1])
    for label, cells, marker in (
        ("cancelled: at least this slow", bounded & ~faulty, "o"),
        ("silent, corrupt or not sent", faulty, "X"),
    ):
        if cells.any():
            rows, columns = np.nonzero(cells)
            style: dict[str, Any] = {"marker": marker, "color": figures.INK, "linestyle": ""}
            style |= {"markeredgecolor": "white", "markeredgewidth": size / 10}
            axes.add_line(Line2D(columns + first, rows, markersize=size, **style))
            legend[label] = Line2D([], [], **style)
    for revision in outcome.revisions:
        legend["new plan"] = axes.axvline(revision.round - 0.5, color=figures.BLUE)
    figures.label_lanes(axes, {lane: figures.short(n) for n, lane in lanes.items()}, len(lanes))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="round", title=outcome.plan.policy)
    if legend:
        figures.add_legend(figure, legend)
    return figure
