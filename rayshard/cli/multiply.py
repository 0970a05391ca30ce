"""`rayshard multiply`: one coded product of the user's files."""

from pathlib import Path
from typing import Annotated

import typer

from rayshard.cli.cluster_options import (
    AddressOption,
    ChannelOption,
    WorkersOption,
    WorkersPerNodeOption,
    live_progress,
)
from rayshard.cli.common import JsonFlag, print_json, stdout, warn
from rayshard.cli.plan_options import SeedOption
from rayshard.errors import InputError


def multiply_command(
    matrix: Annotated[Path, typer.Argument(help="A: .npy, .npz, Matrix Market, CSV or text.")],
    vector: Annotated[Path, typer.Argument(help="x, in any of the same formats.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="Where to write A x.")],
    workers: WorkersOption = None,
    scenario: Annotated[
        str | None,
        typer.Option(help="Use this scenario's first master and its workers, with their delays."),
    ] = None,
    policy: Annotated[
        str | None, typer.Option(help="The policy, with --scenario.", show_default="stream")
    ] = None,
    seed: SeedOption = 0,
    address: AddressOption = None,
    channel: ChannelOption = "auto",
    workers_per_node: WorkersPerNodeOption = None,
    json: JsonFlag = False,
) -> None:
    """Multiply a matrix by a vector, coded, on Ray."""
    from rayshard.experiments.inputs import Inputs
    from rayshard.experiments.multiply import multiply_plainly, multiply_under, plan_for
    from rayshard.formats.matrices import files as matrices
    from rayshard.formats.scenarios.files import load_scenario
    from rayshard.planning.policies import DEFAULT_POLICY
    from rayshard.report.units import format_time
    from rayshard.runtime.settings import ClusterSettings

    if workers and scenario:
        raise InputError(
            "A scenario lists its own workers. Give --workers or --scenario, not both."
        )
    if policy and not scenario:
        raise InputError(
            "A policy plans from a scenario's delays. Add --scenario, or drop --policy."
        )
    matrices.check_vector_destination(out)
    if out.resolve() in (matrix.resolve(), vector.resolve()):
        raise InputError(f"{out} is one of the inputs. Write the result to another file.")
    inputs = Inputs(matrices.read_matrix(matrix), (matrices.read_vector(vector),))
    (rows, cols), length = inputs.matrix.shape, len(inputs.vectors[0])
    if length != cols:
        raise InputError(
            f"The shapes do not match: {matrix} is {rows} × {cols}, so the vector needs {cols} "
            f"entries, but {vector} has {length}."
        )
    settings = ClusterSettings(address, channel, workers_per_node)
    with live_progress("Multiplying", None):
        if scenario:
            planned = plan_for(inputs, load_scenario(scenario), policy or DEFAULT_POLICY, seed)
            result, record = multiply_under(inputs, planned, seed, settings)
        else:
            result, record = multiply_plainly(inputs, workers, settings)
    matrices.write_vector(out, result)

    if record.error is None:
        warn(f"Some entries of the product are too large for {result.dtype}, and are infinite.")
    parity_rows = min(rows, record.parity_rows)
    if json:
        fields = {"rows": rows, "cols": cols, "delay_s": record.delay_s, "parity_rows": parity_rows}
        print_json({**fields, "max_error": record.error})
    else:
        check = "" if record.error is None else f", error {record.error:.0e} against NumPy"
        stdout.print(
            f"Wrote {rows:,} entries to {out}: {format_time(record.delay_s)}, "
            f"{parity_rows:,} rows from parity{check}.",
            soft_wrap=True,
        )
