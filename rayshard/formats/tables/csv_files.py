"""Writing CSV that pandas reads and that a spreadsheet cannot be made to run."""

import codecs
import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from rayshard.formats.atomic import atomic_file

Row = Sequence[object]


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    # Excel needs the byte-order mark to read UTF-8, and pandas skips it.
    with atomic_file(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8-sig")(file))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
