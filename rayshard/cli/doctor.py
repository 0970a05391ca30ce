"""`rayshard doctor`: is this cluster ready?"""

from dataclasses import asdict

import typer

from rayshard.cli.cluster_options import AddressOption, live_progress
from rayshard.cli.common import JsonFlag, print_json, stdout


def doctor_command(address: AddressOption = None, json: JsonFlag = False) -> None:
    """Check each machine's software, memory and link, and say how to fix what is wrong."""
    from rayshard.experiments.doctor import examine
    from rayshard.report.terminal.doctor_table import doctor_report

    with live_progress("Examining", None):
        nodes = examine(address)
    ready = not any(node.problems for node in nodes)
    if json:
        print_json({"ready": ready, "nodes": [asdict(node) for node in nodes]})
    else:
        stdout.print(doctor_report(nodes))
    raise typer.Exit(0 if ready else 1)
