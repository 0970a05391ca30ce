"""Who was slow when: heat maps of time per row, and the stalls on a time axis."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from rayshard.model.scenario import Scenario
from rayshard.report.outcomes import Outcome, time_per_row
from rayshard.report.plots import figures
from rayshard.stragglers.clock import Clock
from rayshard.stragglers.stalls import Stall
from rayshard.stragglers.window import tasks
from rayshard.units import time_unit

_MOST_COLUMNS = 200
# Red means trouble, so the middle of the scale stays pale.
_REDS = ListedColormap(colormaps["Reds"](np.linspace(0, 1, 256) ** 2))


class _Paces:
    """A grid of times per row, by node and column, with 0 where the time is unknown.

    A column is a saved round, or several in a row, of which it shows the slowest. The speeds of a
    divided worker add up.
    """

    def __init__(self, outcome: Outcome) -> None:
        seen = [task for task in tasks(outcome.by_work) if not task[2].copy_of]
        self.lanes = figures.node_lanes(outcome.plan.scenario, {node.node for _, _, node in seen})
        places = {record.round: place for place, record in enumerate(outcome.rounds)}
        speed = np.zeros((len(self.lanes), len(places)))
        bounded, faulty = np.zeros((2, *speed.shape), dtype=bool)
        for record, master, node in seen:
            cell = self.lanes[node.node], places[record.round]
            seconds, is_bound = time_per_row(master, node)
            speed[cell] += 1 / seconds if seconds > 0 else 0
            bounded[cell] |= is_bound
            faulty[cell] |= node.status in ("silent", "corrupt") or node.dispatched_s is None

        self.step = -(-len(places) // _MOST_COLUMNS)
        firsts = np.arange(0, len(places), self.step)
        self.rounds = np.array(list(places))[firsts]
        pace = np.divide(1, speed, out=np.zeros_like(speed), where=speed > 0)
        self.seconds = np.maximum.reduceat(pace, firsts, axis=1)
        self.faulty = np.logical_or.reduceat(faulty, firsts, axis=1)
        self.bounded = np.logical_and.reduceat(bounded, firsts, axis=1) & ~self.faulty


def heat_maps(outcomes: Sequence[Outcome]) -> Iterator[Figure]:
    """For each policy, nodes by rounds, coloured by time per row on a scale that all share."""
    grids = [_Paces(outcome) for outcome in outcomes]
    known = np.concatenate([grid.seconds[grid.seconds > 0] for grid in grids])
    low, usual, high = np.quantile(known if known.size else [1.0], [0.01, 0.5, 0.995]).tolist()
    high = max(high, 4 * low)  # A narrower scale would make stragglers out of noise.
    for outcome, grid in zip(outcomes, grids, strict=True):
        yield _heat_map(outcome, grid, low, high, *time_unit(usual))


def _heat_map(
    outcome: Outcome, grid: _Paces, low_s: float, high_s: float, unit: str, per_second: float
) -> Figure:
    lanes, columns = grid.seconds.shape
    figure = figures.new_figure(figures.lanes_height(lanes) + 1.1)
    axes = figure.subplots()
    image = axes.imshow(
        np.ma.masked_equal(grid.seconds * per_second, 0),
        cmap=_REDS,
        norm=LogNorm(low_s * per_second, high_s * per_second),
        aspect="auto",
        interpolation="nearest",
    )
    bar = figure.colorbar(image, label=f"{unit} per row", pad=0.015, aspect=10 + lanes // 2)
    figures.plain_log_ticks(bar.ax.yaxis, high_s / low_s)

    legend: dict[str, Artist] = {}
    size = min(5, 600 / columns)
    for label, cells, marker, colour in (
        ("cancelled: at least this slow", grid.bounded, "o", figures.GREY),
        ("silent, corrupt or not sent", grid.faulty, "X", figures.INK),
    ):
        if cells.any():
            style: dict[str, Any] = {"marker": marker, "color": colour, "linestyle": ""}
            style |= {"markeredgecolor": figures.INK, "markeredgewidth": size / 20}
            rows, places = np.nonzero(cells)
            axes.add_line(Line2D(places, rows, markersize=size, **style))
            legend[label] = Line2D([], [], **style)
    for revision in outcome.revisions:
        place = float(np.searchsorted(grid.rounds, revision.round)) - 0.5
        legend["new plan"] = axes.axvline(place, color=figures.INK, linestyle="--")
    figures.label_lanes(axes, {lane: figures.short(n) for n, lane in grid.lanes.items()}, lanes)
    ticks = MaxNLocator(integer=True, min_n_ticks=1).tick_values(0, columns - 1)
    labelled = sorted({int(tick) for tick in ticks if 0 <= tick < columns})
    axes.set_xticks(labelled, [f"{index:,}" for index in grid.rounds[labelled]])
    grouping = f" (a cell is the slowest of {grid.step} saved rounds)" * (grid.step > 1)
    axes.set(xlabel=f"round{grouping}", title=outcome.policy)
    if legend:
        figures.add_legend(figure, legend)
    return figure


def stall_figure(scenario: Scenario, stalls: dict[str, list[Stall]], clock: Clock) -> Figure:
    """A lane for each node that stalled. It shows whether they suffer together."""
    lanes = figures.node_lanes(scenario, set(stalls))
    figure = figures.new_figure(figures.lanes_height(len(lanes)) + 1)
    axes = figure.subplots()
    for node, lane in lanes.items():
        spans = [(stall.start_s, stall.length_s) for stall in stalls[node]]
        axes.broken_barh(spans, (lane - 0.4, 0.8), color=figures.RED, linewidth=0.2)
    legend: dict[str, Artist] = {"stalled": Patch(color=figures.RED)}
    gaps = clock.starts[1:] - clock.ends[:-1]
    blind = gaps > clock.longest_gap_s
    if gaps[blind].sum() > 0.05 * clock.ends[-1]:
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": figures.GREY, "hatch": "///"}
        spans = list(zip(clock.ends[:-1][blind], gaps[blind], strict=True))
        axes.broken_barh(spans, (-0.7, len(lanes) + 0.4), linewidth=0, **style)
        legend["no record"] = Patch(**style)
    figures.label_lanes(axes, {lane: figures.short(n) for n, lane in lanes.items()}, len(lanes))
    axes.set(xlabel="time since the first round (s)", xlim=(0, clock.ends[-1]))
    axes.grid(axis="x")
    figures.add_legend(figure, legend)
    return figure
