"""The options of every command that makes a plan."""

from typing import Annotated, Literal

import typer

# Spelled out here so that --help need not import NumPy.
ModeOption = Annotated[
    Literal["ship", "resident"],
    typer.Option("--mode", help="Send the rows in every round, or only once."),
]
ObjectiveOption = Annotated[
    Literal["mean", "p95", "p99"],
    typer.Option("--objective", help="What direct and stream minimise."),
]
PoliciesOption = Annotated[
    list[str] | None,
    typer.Option("--policy", "-p", help="A policy. Repeat it to compare several."),
]
MaxRedundancyOption = Annotated[
    float | None,
    typer.Option(
        "--max-redundancy",
        help="The most rows handed out per row needed.",
        show_default="the policy's own",
    ),
]
BlockRowsOption = Annotated[
    int | None,
    typer.Option("--block-rows", help="Rows per coded block.", show_default="the policy's own"),
]
MaxMastersOption = Annotated[
    int | None,
    typer.Option(
        "--max-masters-per-worker",
        help="The most masters that may share one worker.",
        show_default="no limit",
    ),
]
SeedOption = Annotated[int, typer.Option("--seed", help="Seeds every random choice.")]
TimeScaleOption = Annotated[
    float, typer.Option("--time-scale", help="Multiply every delay in the scenario by this.")
]
