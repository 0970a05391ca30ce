"""Reading Matrix Market text in all its forms.

SciPy's reader is not used because it stops at the first character that it does not expect: it
takes 1,5 and 1.0D+03 for 1. Here the numbers go through the same checks as any table's.
"""

import re

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.matrices.size_limit import check_dense_size
from rayshard.formats.tables.layout import Row, Table

_BANNER = re.compile(
    r"%+MatrixMarket\s+(matrix|vector)\s+(coordinate|array)"
    r"\s+(real|double|complex|(?:unsigned-)?integer|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)\s*",
    re.IGNORECASE,
)


def is_matrix_market(text: str) -> bool:
    return bool(re.match(r"\s*%+\s*MatrixMarket", text, re.IGNORECASE))


def parse_matrix_market(text: str, source: str) -> np.ndarray:
    """The dense 2-D array. Repeated coordinates add up, as is the format's custom."""
    lines = text.split("\n")
    banner = _BANNER.fullmatch(next(filter(None, map(str.strip, lines))))
    if not banner or (banner[2].lower(), banner[3].lower()) == ("array", "pattern"):
        raise InputError(
            f"{source}: the first line is no valid Matrix Market banner. "
            "An example is %%MatrixMarket matrix coordinate real general"
        )
    kind, layout, field, symmetry = map(str.lower, banner.groups())
    numbered = [i for i, line in enumerate(lines) if line.strip()[:1] not in ("", "%")]
    sides = 2 if kind == "matrix" else 1
    indices = sides if layout == "coordinate" else 0

    sizes = lines[numbered[0]].split() if numbered else []
    if len(sizes) != sides + bool(indices) or not all(
        re.fullmatch("[0-9]{1,18}", s) for s in sizes
    ):
        names = ["rows", "columns"][:sides] + ["entries"] * bool(indices)
        raise InputError(f"{source}: the line after the comments must give {', '.join(names)}.")
    rows, cols = int(sizes[0]), int(sizes[1]) if sides == 2 else 1
    if symmetry != "general" and rows != cols:
        raise InputError(f"{source}: a {symmetry} matrix must be square, not {rows} × {cols}.")
    dtype = np.dtype(complex if field == "complex" else float)
    check_dense_size((max(rows, 1), max(cols, 1)), dtype, source)

    offset = int(symmetry == "skew-symmetric")
    stored = rows * cols if symmetry == "general" else rows * (rows + 1) // 2 - offset * rows
    promised = int(sizes[-1]) if indices else stored
    if len(numbered) - 1 != promised:
        raise InputError(
            f"{source} promises {promised:,} entries but has {len(numbered) - 1:,} lines of them. "
            "It is cut short or its size line is wrong."
        )

    width = indices + {"pattern": 0, "complex": 2}.get(field, 1)

    def entry(index: int) -> Row:
        cells = lines[index].split()
        if len(cells) != width:
            raise InputError(
                f"{source}, line {index + 1}: an entry of this {layout} {field} file has {width} "
                f"values, not {len(cells)}. Correct the line or the banner."
            )
        return index + 1, cells

    table = Table(source, width, None, lambda: map(entry, numbered[1:]))
    entries = table.numbers(range(width))
    if entries.dtype.kind == "c":
        raise InputError(f"{source}: write a complex entry as two real numbers, without i or j.")
    values = np.ones(promised) if field == "pattern" else entries[:, indices:].copy().view(dtype)
    values = values.ravel()

    if indices:
        row, col = _coordinates(table, entries[:, :indices], (rows, cols))
    elif symmetry == "general":
        return np.ascontiguousarray(values.reshape(cols, rows).T)
    else:
        col, row = np.triu_indices(rows, offset)
    matrix = np.zeros((rows, cols), dtype)
    np.add.at(matrix, (row, col), values)
    if symmetry != "general":
        off = row != col
        if matrix[col[off], row[off]][values[off] != 0].any():
            raise InputError(
                f"{source} is marked {symmetry} but stores both triangles. "
                "Keep one of them, or mark it general."
            )
        mirrored = values.conj() if symmetry == "hermitian" else values * (-1 if offset else 1)
        np.add.at(matrix, (col[off], row[off]), mirrored[off])
    return matrix


def _coordinates(
    table: Table, given: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Row and column indices from 0. A vector's file gives rows only."""
    valid = (given >= 1) & (given <= shape[: given.shape[1]]) & (given == np.floor(given))
    if not valid.all():
        entry, axis = map(int, np.argwhere(~valid)[0])
        raise InputError(
            f"{table.locate(entry, axis)}: an index must be a whole number from 1 to "
            f"{shape[axis]}, not {given[entry, axis]:g}."
        )
    indices = given.astype(np.intp) - 1
    return indices[:, 0], indices[:, 1] if given.shape[1] == 2 else np.zeros_like(indices[:, 0])
