"""Finding the table in a text file: its separator, its header, and the titles above it."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.tables.numbers import MISSING, is_number, parse_numbers

Row = tuple[int, list[str]]

# The layout is judged from the top of the file, and then every row is held to it.
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 200_000
_SEPARATORS = "\t;|, "
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)+(.*)")
_RULE = re.compile(r"[-=+|:\s]*[-=]{3}[-=+|:\s]*|```\w*")
_TIME_UNIT = re.compile(r"[(\[]?[mµμun]?s[)\]]?")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median):?", re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"(?<!\S)[-+−]?\d+,\d+(?:[eE][-+]?\d+)?(?!\S)")


@dataclass(frozen=True)
class Table:
    """`rows()` yields line numbers and `width` cells each. It parses afresh, to hold little."""

    source: str
    width: int
    header: list[str] | None
    rows: Callable[[], Iterator[Row]]
    semicolons: bool = False

    def head(self) -> list[list[str]]:
        """The cells of the first rows."""
        count = max(3, min(_SAMPLE_ROWS, _SAMPLE_CHARACTERS // (10 * self.width)))
        return [cells for _, cells in islice(self.rows(), count)]

    def locate(self, row: int, column: int) -> str:
        line, _ = next(islice(self.rows(), row, None))
        name = repr(self.header[column]) if self.header and self.header[column] else column + 1
        return f"{self.source}, line {line}, column {name}"

    def numbers(self, columns: range) -> np.ndarray:
        """The values in `columns`, shape (rows, columns)."""
        count = len(columns)
        return parse_numbers(
            lambda: (cell for _, row in self.rows() for cell in row[columns.start : columns.stop]),
            lambda index: self.locate(index // count, columns[index % count]),
            semicolons=self.semicolons,
        ).reshape(-1, count)


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are consecutive whole numbers, like an index."""
    if not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells):
        return False
    return all(int(after) - int(before) == 1 for before, after in pairwise(cells))


def find_table(text: str, source: str, *, one_column: bool) -> Table:
    """The table in `text`. If `one_column` would do, "1,5" may be one number and not two."""
    lines = text.split("\n")
    declared = _DECLARED.fullmatch(lines[0].strip(" "))
    comments = {}
    for index, line in enumerate(lines):
        if comment := _COMMENT.match(line):
            comments[index + 1] = comment[1]
        if comment or _RULE.fullmatch(line) or (declared and index == 0):
            lines[index] = ""
    sample = _sample(lines)
    if not sample:
        raise InputError(f"{source} is empty. Check that it is the right file.")
    separator = declared[1] if declared else _choose_separator(sample, source, one_column)

    top = list(islice(_records(lines, separator, source), len(sample)))
    start, size = _find_start([cells for _, cells in top], source)
    first_line = top[start][0]
    body = [cells for _, cells in top[start:]]
    above = [cells for _, cells in top[:start]]
    if _is_numbered_header(body):
        first_line, above, body = top[start + 1][0], [body[0]], body[1:]
    # NumPy writes its header as a comment.
    if not above and first_line - 1 in comments:
        remark = _split(comments[first_line - 1], separator)
        remark = _join_words(remark, size) if separator == " " else remark
        above = [remark] if len(remark) == size and all(remark) else []
    names = [_join_words(cells, size) for cells in above] if separator == " " else above
    header = _find_header(names, body, size)
    if above and any(is_number(cell) and re.search("[.,]", cell) for cell in above[-1]):
        warnings.warn(
            f"{source}: {' '.join(above[-1]).strip()[:40]!r} is skipped as a title, "
            "although it holds a number. Correct it if it is data.",
            stacklevel=2,
        )

    # Spreadsheets pad a table with empty columns on either side.
    used = [i for row in [*body, header or []] for i, cell in enumerate(row[:size]) if cell]
    left, right = min(used), max(used) + 1

    def rows() -> Iterator[Row]:
        for line, cells in _records(lines, separator, source):
            if line < first_line or (above and cells == above[-1] and not is_number(cells[-1])):
                continue
            if len(cells) < right or any(cells[right:]) or any(cells[:left]):
                raise InputError(
                    f"{source}, line {line}: the table is ragged. Other lines have {right} "
                    f"values, and this one has {len(cells)}. Correct it or delete it."
                )
            if _SUMMARY.fullmatch(cells[left]) and not _SUMMARY.fullmatch(body[0][left]):
                raise InputError(
                    f"{source}, line {line}: {cells[left]!r} marks a summary, not data. "
                    "Delete the line."
                )
            yield line, cells[left:right]

    return Table(source, right - left, header and header[left:right], rows, separator == ";")


def _sample(lines: list[str]) -> list[str]:
    sample, size = [], 0
    for line in filter(str.strip, lines):
        sample.append(line)
        size += len(line)
        if len(sample) == _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(sample) >= 12):
            break
    return sample


def _records(lines: list[str], separator: str, source: str) -> Iterator[Row]:
    """The rows that are not empty. A space as `separator` stands for any run of blanks."""
    if separator == " ":
        cleaned = (line.replace("\t", " ").strip() for line in lines)
    else:
        padding = re.compile(rf'" +(?={re.escape(separator)}|$)')
        cleaned = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(cleaned, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            stripped = list(map(str.strip, cells))
            # A lone "" is how pandas writes a missing value in a single column.
            if any(stripped) or lines[line - 1] == '""':
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: cannot be split into values ({error}). Check its quotes."
        ) from error


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(_records([line], separator, ""), (0, []))[1]
    except InputError:
        return []


def _choose_separator(sample: list[str], source: str, one_column: bool) -> str:
    def score(separator: str) -> float:
        total = 0
        for line in sample:
            cells = _split(line, separator)
            numeric = [is_number(cell) for cell in cells[:50] if cell]
            if any(numeric) and (len(cells) > 1 or separator == " "):
                total += 1 + all(numeric)
        # Titles and text cells hold blanks too, so blanks must explain more to win.
        return total * (0.75 if separator == " " else 1)

    separator = max(_SEPARATORS, key=score)
    if separator not in ", ":
        return separator
    data = [line for line in sample if any(map(is_number, re.split(r"[,\s]", line, maxsplit=50)))]
    data = [line for line in data if _COMMA_NUMBER.search(line) or not line.strip()[0].isalpha()]
    commas = [line for line in data if "," in line]
    if not commas or any("," in _COMMA_NUMBER.sub("", line) for line in commas):
        return separator
    if all(len(line.split()) > 1 for line in data) and separator == " ":
        return separator
    return _settle_commas(data, sample[: sample.index(data[0])], source, one_column)


def _settle_commas(data: list[str], above: list[str], source: str, one_column: bool) -> str:
    """The separator of a file in which every comma could be a decimal comma."""
    if above and len(_split(above[-1], ",")) == data[0].count(",") + 1 > 1:
        return ","
    is_fraction = any(re.search(r",0\d|[-−]0,", line) for line in data)
    is_ragged = not all("," in line for line in data)
    wholes = [line.split(",")[0].strip() for line in data]
    if not is_fraction and (not one_column or (len(data) == 1 and not above)):
        return ","
    if one_column and (is_fraction or is_ragged or above) and not counts_up(wholes):
        return " "
    example = next(line for line in data if "," in line).strip()
    raise InputError(
        f"{source}: the comma in {example[:40]!r} may separate two values or mark decimals. "
        "Add a first line that reads sep=, for two values or sep=; for decimal commas."
    )


def _find_start(rows: list[list[str]], source: str) -> tuple[int, int]:
    """The index of the first row of data, and how many cells such rows have."""
    numbers = [sum(map(is_number, cells[:50])) for cells in rows]
    sizes: Counter[int] = Counter()
    for cells, count in zip(rows, numbers, strict=True):
        if count:
            sizes[len(cells)] += 1 + (count == sum(map(bool, cells[:50])))
    if not sizes:
        example = " ".join(rows[-1] if rows else []).strip()[:40]
        raise InputError(
            f"{source} holds no numbers: a row reads {example!r}. "
            "It needs plain numbers, without units or brackets."
        )
    size = max(sizes, key=sizes.__getitem__)
    last = next(r for r, n in zip(rows[::-1], numbers[::-1], strict=True) if n and len(r) == size)
    full = sum(map(bool, last))

    after_header = False
    for index, (cells, count) in enumerate(zip(rows, numbers, strict=True)):
        filled = [cell for cell in cells if cell]
        if not count and any(map(_TIME_UNIT.fullmatch, filled)):
            continue
        if len(filled) == full or after_header:
            # A bad value in the first row must be reported, not taken for a header.
            broken = any(map(MISSING.fullmatch, filled)) or (
                full == 1 and re.match(r"[-+(<>~$€]?\.?\d\S*$", "".join(filled))
            )
            if count or broken:
                return index, size
        elif count and (2 * count > len(filled[:50]) or _same_kinds(cells, last)):
            return index, size
        after_header = len(filled) == full > 1 and len(cells) == size
    raise AssertionError("the last row of data is full, and holds a number")


def _same_kinds(cells: list[str], model: list[str]) -> bool:
    """Whether a row with gaps has numbers just where the `model` row has them."""
    pairs = zip(cells, model, strict=False)
    return all(is_number(cell) == is_number(other) for cell, other in pairs if cell)


def _is_numbered_header(body: list[list[str]]) -> bool:
    """Whether the first row is pandas' ",0,1,2" above a column of row labels."""
    corner, *names = body[0]
    if corner or not names or len(body) < 2 or not counts_up(names):
        return False
    labels = [row[0] for row in body[1:]]
    return all(labels) and (names[0] == "0" or counts_up(labels) or not any(map(is_number, labels)))


def _join_words(words: list[str], size: int) -> list[str]:
    """Column names from a line split at blanks, where "time (ms)" has come apart."""
    line = " ".join(words)
    if size == 1:
        return [line]
    return words if len(words) <= size else re.split(r" (?![(\[])", line)


def _find_header(above: list[list[str]], body: list[list[str]], size: int) -> list[str] | None:
    """The column names among the rows `above` the data, as `size` cells."""
    used = [i for i, cell in enumerate(body[0][:size]) if cell]
    fitting = [
        (cells + [""] * size)[:size]
        for cells in above
        if not any(cells[size:]) and all(i < len(cells) and cells[i] for i in used[1:] or used)
    ]
    if len(fitting) > 1 and any(map(_TIME_UNIT.fullmatch, fitting[-1])):
        pairs = zip(*fitting[-2:], strict=True)
        return [f"{name} {unit}" if _TIME_UNIT.fullmatch(unit) else name for name, unit in pairs]
    if fitting:
        return fitting[-1]
    # R names every column but that of the row labels.
    labels = [row[0] for row in body]
    is_index = len(labels) > 1 and labels[0] == "1" and counts_up(labels)
    if above and len(above[-1]) == size - 1 > 1 and is_index and above[-1][0] == "V1":
        return ["", *above[-1]]
    return None
