"""Delay samples against their fit: the whole distribution, and the tail on a log scale."""

from pathlib import Path

import numpy as np

from rayshard.model.fitting import Fit
from rayshard.report.plots.figures import (
    BLUE,
    ORANGE,
    add_legend,
    house_style,
    new_figure,
    plain_log_ticks,
    save_figure,
)
from rayshard.report.terminal.fit_summary import display_unit


def plot_fit(path: Path, delays: np.ndarray, fit: Fit, unit: str) -> None:
    shown, scale = display_unit(fit, unit)
    delays, n = np.sort(delays), len(delays)
    # Even steps show the body, and geometric steps from the end keep every point of the tail.
    ranks = np.union1d(
        np.linspace(0, n - 1, 2000).astype(int), n - np.geomspace(1, n, 1000).astype(int)
    )
    times = np.append(fit.shift, delays[ranks])
    below = np.append(0, ranks + 1) / n
    body_end = max(fit.tail.sample_quantile, fit.tail.fitted_quantile)
    grid = np.union1d(np.linspace(fit.shift, body_end, 300), times)

    with house_style():
        figure = new_figure(3.8)
        body, tail = figure.subplots(1, 2)
        (data,) = body.step(times * scale, below, where="post", color=BLUE)
        (model,) = body.plot(grid * scale, 1 - fit.survival(grid), "--", color=ORANGE)
        body.set(title=f"Distribution (KS distance {fit.ks:.3f})", ylabel="share of delays below")
        body.set_xlim((fit.shift - 0.04 * (body_end - fit.shift)) * scale, body_end * scale)
        tail.step(times * scale, 1 - below, where="post", color=BLUE)
        tail.plot(grid * scale, fit.survival(grid), "--", color=ORANGE)
        tail.set(title="Tail", ylabel="share of delays above", ylim=(0.5 / n, 1.2), yscale="log")
        plain_log_ticks(tail.yaxis, 2 * n)
        for axes in (body, tail):
            axes.set_xlabel(f"delay ({shown})")
            axes.grid()
        add_legend(figure, {f"{n:,} samples": data, "shifted-exponential fit": model})
        save_figure(figure, path)
