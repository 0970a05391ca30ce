"""Reading Matrix Market text in all its forms.

SciPy's reader is fast, but stops at the first character that it does not expect: it takes 1,5 and
1.0D+03 for 1. So it gets only files whose every line is plain. The numbers of any other file go
through the same checks as a table's, which also say what is wrong with it.
"""

import io
import re
import warnings
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from scipy.io import mmread
from scipy.sparse import coo_array, csc_array, csr_array

from rayshard.errors import InputError
from rayshard.formats.matrices.readers.plain_lines import count_plain_lines
from rayshard.formats.size_limit import check_dense_size, check_sparse_size
from rayshard.formats.tables.layout import Row, Table

_BANNER = re.compile(
    r"%+MatrixMarket\s+(matrix|vector)\s+(coordinate|array)"
    r"\s+(real|double|complex|(?:unsigned-)?integer|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)\s*",
    re.IGNORECASE,
)
# Smaller blocks lose time in Python, and larger ones leave the processor's cache.
_BLOCK_BYTES = 2**20
_PLAIN_HEAD = re.compile(
    rb"(%%MatrixMarket matrix [ -~]*+)\r?\n(?:[ \t]*+(?:%[^\r\n\0]*+)?\r?\n)*+([0-9 \t]++)\r?\n"
)


@dataclass(frozen=True)
class _Header:
    """The banner and the size line of a Matrix Market file."""

    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    # An entry's line has this many indices, and then this many numbers for its value.
    indices: int
    numbers: int

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(complex if self.field == "complex" else float)


def is_matrix_market(text: str) -> bool:
    return bool(re.match(r"\s*%+\s*MatrixMarket", text, re.IGNORECASE))


def read_plain_matrix_market(file: IO[bytes], source: str) -> Any:
    """As `parse_matrix_market`, but many times faster. None unless the file is plainly written."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if not (head := _PLAIN_HEAD.match(file.read(_BLOCK_BYTES))):
        return None
    header = _parse_header(head[1].decode(), head[2].decode(), source)
    if not 0 < header.entries < size / 2:
        return None
    if header.indices:
        _check_size(header, source)
    file.seek(head.end())
    stream = _PlainStream(file, header)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            stored = mmread(stream)
    except (ValueError, OverflowError):
        return None
    if stream.lines != header.entries or file.tell() < size:
        return None
    if not header.indices:
        return _dense(header, stored.ravel())
    # Rebinding frees the indices that pointers have replaced, before the rows are allocated.
    stored = _sparse(header, stored.row, stored.col, stored.data, source)
    return _as_rows(stored)


def parse_matrix_market(text: str, source: str) -> Any:
    """A csr_array for the coordinate layout, and a 2-D array for the other."""
    lines = text.split("\n")
    numbered = [i for i, line in enumerate(lines) if line.strip()[:1] not in ("", "%")]
    banner = next(filter(None, map(str.strip, lines)))
    header = _parse_header(banner, lines[numbered[0]] if numbered else "", source)
    if len(numbered) - 1 != header.entries:
        raise InputError(
            f"{source} promises {header.entries:,} entries but has {len(numbered) - 1:,} lines of "
            "them. It is cut short or its size line is wrong."
        )
    indices, width = header.indices, header.indices + header.numbers

    def entry(index: int) -> Row:
        cells = lines[index].split()
        if len(cells) != width:
            raise InputError(
                f"{source}, line {index + 1}: an entry of this {header.layout} {header.field} file "
                f"has {width} values, not {len(cells)}. Correct the line or the banner."
            )
        return index + 1, cells

    table = Table(source, width, None, lambda: map(entry, numbered[1:]))
    entries = table.numbers(range(width))
    if entries.dtype.kind == "c":
        raise InputError(f"{source}: write a complex entry as two real numbers, without i or j.")
    values = np.ones(header.entries)
    if header.numbers:
        values = entries[:, indices:].copy().view(header.dtype).ravel()
    if indices:
        _check_size(header, source)
        row, col = _coordinates(table, entries[:, :indices], header.shape)
        return _as_rows(_sparse(header, row, col, values, source))
    return _dense(header, values)


def _parse_header(first_line: str, size_line: str, source: str) -> _Header:
    banner = _BANNER.fullmatch(first_line)
    if not banner or (banner[2].lower(), banner[3].lower()) == ("array", "pattern"):
        raise InputError(
            f"{source}: the first line is no valid Matrix Market banner. "
            "An example is %%MatrixMarket matrix coordinate real general"
        )
    kind, layout, field, symmetry = map(str.lower, banner.groups())
    sides = 2 if kind == "matrix" else 1
    indices = sides if layout == "coordinate" else 0

    sizes = size_line.split()
    if len(sizes) != sides + bool(indices) or not all(
        re.fullmatch("[0-9]{1,18}", s) for s in sizes
    ):
        names = ["rows", "columns"][:sides] + ["entries"] * bool(indices)
        raise InputError(f"{source}: the line after the comments must give {', '.join(names)}.")
    rows, cols = int(sizes[0]), int(sizes[1]) if sides == 2 else 1
    if symmetry != "general" and rows != cols:
        raise InputError(f"{source}: a {symmetry} matrix must be square, not {rows} × {cols}.")

    if indices:
        entries = int(sizes[-1])
    elif symmetry == "general":
        entries = rows * cols
    else:
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    numbers = {"pattern": 0, "complex": 2}.get(field, 1)
    header = _Header(layout, field, symmetry, (rows, cols), entries, indices, numbers)
    if not indices:
        check_dense_size((max(rows, 1), max(cols, 1)), header.dtype, source)
    return header


def _check_size(header: _Header, source: str) -> None:
    # The entries are held as read and then as rows, and both times with their mirror images.
    copies = 2 if header.symmetry == "general" else 4
    check_sparse_size(header.shape, header.entries, header.dtype, source, copies=copies)


def _dense(header: _Header, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "general":
        return np.ascontiguousarray(values.reshape(header.shape[::-1]).T)
    col, row = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    matrix = np.zeros(header.shape, header.dtype)
    matrix[col, row] = _mirrored(header, values)
    matrix[row, col] = values
    return matrix


def _sparse(
    header: _Header, row: np.ndarray, col: np.ndarray, values: np.ndarray, source: str
) -> Any:
    """The entries and their mirror images, in the sparse layout that is quickest to make."""
    if header.symmetry != "general":
        off = row != col
        if (row < col).any() and (row > col).any():
            stored = coo_array((values[off], (row[off], col[off])), header.shape).tocsr() != 0
            if stored.multiply(stored.T).count_nonzero():
                raise InputError(
                    f"{source} is marked {header.symmetry} but stores both triangles. "
                    "Keep one of them, or mark it general."
                )
        row, col = np.concatenate([row, col[off]]), np.concatenate([col, row[off]])
        values = np.concatenate([values, _mirrored(header, values[off])])
    # Most files list their entries in order, which saves a pass over them and their copy.
    for layout, outer, inner, count in (
        (csr_array, row, col, header.shape[0]),
        (csc_array, col, row, header.shape[1]),
    ):
        if count <= len(values) < 2**31 and (outer[:-1] <= outer[1:]).all():
            pointers = np.searchsorted(outer, np.arange(count + 1, dtype=outer.dtype))
            return layout((values, inner, pointers.astype(outer.dtype)), header.shape)
    return coo_array((values, (row, col)), header.shape)


def _as_rows(stored: Any) -> csr_array:
    """Repeated coordinates add up, as is the format's custom."""
    rows = stored.tocsr()
    rows.sum_duplicates()
    return rows


def _mirrored(header: _Header, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "skew-symmetric":
        return -values
    return values.conj() if header.symmetry == "hermitian" else values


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
    indices = given.astype(np.int32 if max(shape) < 2**31 else np.int64) - 1
    return indices[:, 0], indices[:, 1] if given.shape[1] == 2 else np.zeros_like(indices[:, 0])


class _PlainStream:
    """The file for SciPy, whose threads parse one block while the next is checked here.

    It ends before the first block that is not plain, and `lines` is then None.
    """

    def __init__(self, file: IO[bytes], header: _Header) -> None:
        self.file, self.header = file, header
        self.lines: int | None = 0
        # Under this banner, SciPy returns the entries as they are stored.
        field = ("pattern", "real", "complex")[header.numbers]
        sizes = (*header.shape, header.entries) if header.indices else (header.entries, 1)
        banner = f"%%MatrixMarket matrix {header.layout} {field} general"
        self.head = f"{banner}\n{' '.join(map(str, sizes))}\n".encode()

    def read(self, _size: int = -1) -> bytes:
        """SciPy asks for a kilobyte at a time, but takes any amount, which is much faster."""
        if head := self.head:
            self.head = b""
            return head
        if self.lines is None or not (block := self.file.read(_BLOCK_BYTES)):
            return b""
        rest = self.file.readline(_BLOCK_BYTES)
        block += rest
        count = count_plain_lines(block, self.header.indices, self.header.numbers)
        if count is None or len(rest) == _BLOCK_BYTES:
            self.lines = None
            return b""
        self.lines += count
        return block if block.endswith(b"\n") else block + b"\n"
