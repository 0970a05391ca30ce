"""`rayshard fit`: the paper's shifted exponential, fitted to measured delays."""

from pathlib import Path
from typing import Annotated

import typer

from rayshard.cli.common import JsonFlag, print_json, stdout, warn
from rayshard.errors import InputError


def fit_command(
    file: Annotated[Path, typer.Argument(help="CSV, TSV, JSON Lines, or one number a line.")],
    column: Annotated[
        str | None, typer.Option(help="The column of delays: its name, or its number from 1.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="s, ms, us or ns. By default the file's own, or else s.")
    ] = None,
    invert: Annotated[
        bool, typer.Option("--invert", help="The column is a throughput: fit 1 / value.")
    ] = False,
    node: Annotated[str | None, typer.Option(help="Use only this node's rows.")] = None,
    master: Annotated[str | None, typer.Option(help="Use only this master's rows.")] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the samples and the fit in a .png, .pdf or .svg.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Fit a shifted exponential to delay samples, and say how well it fits."""
    from rayshard.formats.samples.traces import read_trace
    from rayshard.model.fitting import fit_shifted_exponential
    from rayshard.report.terminal.fit_summary import fit_fields, fit_summary, fit_warnings

    trace = read_trace(file, column=column, unit=unit, invert=invert, node=node, master=master)
    unit = trace.unit or "s"
    try:
        fit = fit_shifted_exponential(trace.delays)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    if plot:
        from rayshard.report.plots.fit_plot import plot_fit

        plot_fit(plot, trace.delays, fit, unit)
    if json:
        print_json(fit_fields(fit, unit))
    else:
        stdout.print(fit_summary(trace, fit, unit), soft_wrap=True)
    for message in fit_warnings(trace, fit, unit):
        warn(message)
