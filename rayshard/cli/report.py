"""`rayshard report`: one HTML page, with figures and CSV, from saved runs."""

from pathlib import Path
from typing import Annotated

import typer

from rayshard.cli.common import JsonFlag, print_json, stderr, stdout


def report_command(
    directory: Annotated[Path, typer.Argument(help="The directory given to `run --out`.")],
    round_index: Annotated[
        int | None,
        typer.Option(
            "--round", min=0, help="The round in the timelines. By default a typical one."
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Write DIRECTORY/report.html, its figures as PNG and PDF, and the rounds as CSV."""
    from rayshard.report.page.document import write_report

    with stderr.status("Drawing"):
        page, figures, tables = write_report(directory, round_index)
    if json:
        files = {"figures": list(map(str, figures)), "tables": list(map(str, tables))}
        print_json({"page": str(page), **files})
    else:
        names = " and ".join(table.name for table in tables)
        stdout.print(f"Wrote {page}, with {names} and figures/ beside it.", soft_wrap=True)
