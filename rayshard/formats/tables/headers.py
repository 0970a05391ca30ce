"""Telling titles and the header from the first row of data, even when that row is damaged."""

import re
import warnings
from collections import Counter
from collections.abc import Callable

from rayshard.errors import InputError
from rayshard.formats.tables.names import names_a_time, names_values, unit_of
from rayshard.formats.tables.numbers import MISSING, is_number
from rayshard.formats.tables.options import TableOptions
from rayshard.formats.tables.table import Row, quote_cells

_TIME_UNIT = re.compile(r"[(\[]?([mµμun]|\w+/)?s(ec)?[)\]]?|[(\[](min|h)[)\]]")
_ANY_UNIT = re.compile(rf"{_TIME_UNIT.pattern}|[(\[].*[)\]]|%")
# What programs write in place of a number, and what is left of a mangled one.
_FAILED = re.compile(
    r"(?i:timed?[ _-]?out|fail(ed|ure)?|err|error:.*|killed|crashed|cancell?ed|aborted|lost|oom"
    r"|dnf|missing|unknown|undefined|invalid|nil|nat|<na>|n\.a\.|true|false)|ERROR"
    r"|[^\w%#]+|[-+<>~]?\d+[.,]+\d\S*|[<>~] ?\d\S*"
)
_ONE_WORD_TITLE = re.compile(r"[A-Z][a-z]+\W*")
_PERHAPS_FAILED = re.compile(r"(?i:error)|.*\.\d.*")


class Top:
    """The top of a file: its first `records`, whose data begins at `start` with `size` cells.

    `split_at_blanks` says that a name of several words has come apart.
    """

    def __init__(
        self,
        records: list[Row],
        source: str,
        is_value: Callable[[str], bool],
        *,
        split_at_blanks: bool,
    ) -> None:
        self.source, self.split_at_blanks, self._is_value = source, split_at_blanks, is_value
        self.lines = [line for line, _ in records]
        self.rows = [cells for _, cells in records]
        self.start, self.size = _find_numbers(self.rows, source, is_value)
        rows = [cells for cells in self.rows[self.start :] if len(cells) == self.size]
        rows = [cells for cells in rows if any(map(is_value, cells))] or rows
        self._columns = [[cell for cell in column if cell] for column in zip(*rows, strict=True)]
        self._used = [i for i, column in enumerate(self._columns) if column]
        self._numeric = [
            i
            for i in self._used
            if 2 * sum(map(is_value, self._columns[i][:10])) >= len(self._columns[i][:10])
        ]

    def find_header(self, options: TableOptions, remark: list[str]) -> list[str] | None:
        """The names of the columns. This also moves `start` to the true first row of data.

        `remark` is the comment right above the first record, where NumPy writes its header.
        """
        if options.header is not None:
            return self._obey(options.header)
        while self.start and self._is_damaged_data(self.start - 1):
            self.start -= 1
        remark = self._joined(remark)
        remark = remark if len(remark) == self.size and all(remark[self.size > 1 :]) else []
        if not self.start:
            return remark or None
        self._tell_of_doubt(options, remark)
        fitting = [self._cells(index) for index in range(self.start) if self._fits(index)]
        if len(fitting) > 1 and any(map(_TIME_UNIT.fullmatch, fitting[-1])):
            return _with_units(*fitting[-2:])
        if fitting:
            return fitting[-1]
        # R names every column but that of the row labels.
        above, first = self.rows[self.start - 1], self.rows[self.start]
        if len(above) == self.size - 1 > 1 and above[0] == "V1" and first[0] == "1":
            return ["", *above]
        return None

    def fits_under_labels(self, cells: list[str], has_labels: bool) -> bool:
        """Whether the data starts with labels, and `cells` have numbers wherever it has them."""
        slots = [i for i in self._numeric if i or not has_labels]
        return len(cells) == self.size and all(self._is_value(cells[i]) for i in slots or [0])

    def _obey(self, has_header: bool) -> list[str] | None:
        """The table starts with the first row that is as wide as the data."""
        first = self.start
        if first and (self._fits(first - 1) or self._is_damaged_data(first - 1)):
            first -= 1
        while self._follows_a_full_row(first):
            first -= 1
        self.start = first + has_header
        if not has_header:
            return None
        header = self._cells(first)
        if self.start < len(self.rows) and self._is_units(self.start):
            header = _with_units(header, self._cells(self.start))
            self.start += 1
        if self.start == len(self.rows):
            raise InputError(f"{self.source} has nothing under its header. It needs some numbers.")
        return header

    def _joined(self, words: list[str]) -> list[str]:
        """Column names from a line split at blanks, where "time (ms)" has come apart."""
        if not self.split_at_blanks or len(words) <= self.size:
            return words
        line = " ".join(words)
        return [line] if self.size == 1 else re.split(r" (?![(\[])", line)

    def _cells(self, index: int) -> list[str]:
        return (self._joined(self.rows[index]) + [""] * self.size)[: self.size]

    def _is_too_long(self, index: int) -> bool:
        return any(self._joined(self.rows[index])[self.size :])

    def _fits(self, index: int) -> bool:
        """Whether the row could name the columns. That of the row labels needs no name."""
        cells = self._cells(index)
        return not self._is_too_long(index) and all(cells[i] for i in self._used[1:] or self._used)

    def _follows_a_full_row(self, index: int) -> bool:
        return (
            index > 0 and self.lines[index - 1] == self.lines[index] - 1 and self._fits(index - 1)
        )

    def _slots(self, cells: list[str]) -> list[str]:
        """What a row has where the data has numbers."""
        return [cells[i] for i in self._numeric if cells[i]]

    def _is_units(self, index: int) -> bool:
        slots = self._slots(self._cells(index))
        return any(map(_ANY_UNIT.fullmatch, slots)) and not any(map(is_number, slots))

    def _is_damaged_data(self, index: int) -> bool:
        """Whether a row without numbers, right above the data, is data too."""
        if self._is_too_long(index):
            return False
        cells = self._cells(index)
        slots = self._slots(cells)
        if not any(cells):
            return True
        if self._is_units(index):
            return False
        if slots and all(_FAILED.fullmatch(cell) or MISSING.fullmatch(cell) for cell in slots):
            return True
        if len(set(slots)) > 1:
            return False
        rank = _rank(slots)
        labels = [i for i in self._used if i not in self._numeric and cells[i]]
        if rank < 3 and any(label_shape(cells[i]) in self._shapes(i) for i in labels):
            return True
        if len(slots) > 1 or not self._follows_a_full_row(index):
            return False
        upper = self._slots(self._cells(index - 1))
        if self.size == 1 and _ONE_WORD_TITLE.fullmatch(upper[0]):
            return False
        return _rank(upper) > rank or _rank(upper) == rank == 1

    def _shapes(self, column: int) -> set[str]:
        return set(map(label_shape, self._columns[column]))

    def _tell_of_doubt(self, options: TableOptions, remark: list[str]) -> None:
        """Warn if the last row that is skipped may be data after all."""
        index = self.start - 1
        row, slots = self.rows[index], self._slots(self._cells(index))
        place = f"{self.source}, line {self.lines[index]}: {quote_cells(self._joined(row))!r}"
        if any(is_number(cell) and re.search("[.,]", cell) for cell in row):
            message = "is skipped as a title, although it holds a number. Correct it if it is data."
        elif not slots and len(row) == self.size and self.lines[index + 1] == self.lines[index] + 1:
            message = (
                "is skipped as a title, but may be a row whose numbers are missing. "
                "Fill them in, or start the line with # if it is a title."
            )
        elif not self._fits(index) or self._is_units(index) or _rank(slots) == 3:
            return
        elif self._follows_a_full_row(index):
            upper = self._slots(self._cells(index - 1))
            # A name that spans several columns is repeated above each.
            if len(set(upper)) < len(upper):
                return
            message = (
                "is read as the header, and the line above as a title. Correct it if it is data, "
                "or else start the line above with #."
            )
        elif len(slots) == 1 and (
            _PERHAPS_FAILED.fullmatch(slots[0]) or (not index and remark and _rank(remark))
        ):
            fix = "Correct it if it is data, or else give the column another name."
            fix = fix if options.flag_prefix is None else options.advice("header")
            message = f"is read as the header, but may be a damaged value. {fix}"
        else:
            return
        warnings.warn(f"{place} {message}", stacklevel=2)


def label_shape(cell: str) -> str:
    """What labels of one kind have in common: node7 and node12, or two dates."""
    return re.sub(r"\d+", "0", cell)


def _rank(names: list[str]) -> int:
    """How surely cells name columns: 3 for latency_ms, 1 for any one word, 0 for a phrase."""
    if not names:
        return 0
    if any(len(re.sub(r"[(\[].*|\b[mµμun]?s$", "", name).split()) > 1 for name in names):
        return 3 if any(unit_of(name).time for name in names) else 0
    return 3 if any(names_a_time(name) or names_values(name) for name in names) else 1


def _with_units(names: list[str], units: list[str]) -> list[str]:
    pairs = zip(names, units, strict=True)
    return [f"{name} {unit}" if _TIME_UNIT.fullmatch(unit) else name for name, unit in pairs]


def _find_numbers(
    rows: list[list[str]], source: str, is_value: Callable[[str], bool]
) -> tuple[int, int]:
    """The index of the first row with numbers that is no title, and how many cells data has."""
    kinds = [tuple(is_value(cell) if cell else None for cell in cells[:50]) for cells in rows]
    sizes: Counter[int] = Counter()
    for cells, kind in zip(rows, kinds, strict=True):
        if any(kind):
            sizes[len(cells)] += 1 + (False not in kind)
    if not sizes:
        example = " ".join(rows[-1] if rows else []).strip()[:40]
        raise InputError(
            f"{source} holds no numbers: a row reads {example!r}. "
            "It needs plain numbers, without units or brackets, on lines that are not comments."
        )
    size = max(sizes, key=sizes.__getitem__)
    # The commonest kind of row is the model, because any one row may be the damaged one.
    pairs = list(zip(rows, kinds, strict=True))
    seen = Counter(kind for cells, kind in pairs[::-1] if any(kind) and len(cells) == size)
    model = max(seen, key=lambda kind: (seen[kind], kind.count(True)))
    full = len(model) - model.count(None)

    after_header = False
    for index, (cells, kind) in enumerate(pairs):
        filled, count = [cell for cell in cells[:50] if cell], kind.count(True)
        if not count and any(map(_TIME_UNIT.fullmatch, filled)):
            continue
        if len(filled) == full or after_header:
            broken = any(map(MISSING.fullmatch, filled)) or (
                full == 1 and re.match(r"[-+(<>~$€]?\.?\d\S*$", "".join(filled))
            )
            if count or broken:
                return index, size
        elif count and (2 * count > len(filled) or _same_kinds(kind, model)):
            return index, size
        after_header = len(filled) == full > 1 and len(cells) == size
    raise AssertionError("the model row is full, and holds a number")


def _same_kinds(kind: tuple[bool | None, ...], model: tuple[bool | None, ...]) -> bool:
    """Whether a row has numbers just where the `model` row has them, gaps apart."""
    return all(a == b for a, b in zip(kind, model, strict=False) if None not in (a, b))
