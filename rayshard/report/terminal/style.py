"""The look of every table printed to a terminal."""

from rich import box
from rich.table import Column, Table


def number_table(label: str, *numbers: str) -> Table:
    return Table(
        Column(label, overflow="fold"),
        *(Column(header, justify="right", overflow="fold") for header in numbers),
        box=box.SIMPLE_HEAD,
        show_edge=False,
    )
