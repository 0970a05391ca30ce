"""Numbers as people write them: with a decimal point or comma, grouped, or complex."""

import re
import reprlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from rayshard.errors import InputError

MISSING = re.compile(r"|n/?a|null|none|[-–?]|#(n/a|[a-z/0]+[!?])", re.IGNORECASE)
_WHOLE = re.compile(r"[0-9]{1,19}")
_UNIX_TIME = re.compile(r"(1[0-9]|2[01])\d{8}(\d{3}){0,3}(\.\d+)?")
_FIX = "Save the numbers with a decimal point and no thousands separators."


class _Notation:
    """One choice of decimal mark, and of the marks that group thousands."""

    def __init__(self, decimal: str, groups: str) -> None:
        groups += "'’\u00a0\u202f\u2009"
        mark = re.escape(decimal)
        whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
        real = rf"(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[ed][-+−]?\d+)?|nan|inf(?:inity)?)"
        complex_ = rf"[-+−]?(?:{real} ?(?:[-+−]|\+-) ?)?{real}[ij]"
        self.pattern = re.compile(rf"([-+−]?{real})|{complex_}|\({complex_}\)", re.I | re.A)
        self.to_python = str.maketrans(f"{decimal}−dDJ", ".-eej", groups + " ()")

    def parse(self, cell: str) -> float | complex:
        match = self.pattern.fullmatch(cell)
        if not match:
            raise ValueError(cell)
        plain = cell.translate(self.to_python)
        return float(plain) if match[1] else complex(plain[:-1].replace("+-", "-") + "j")


_POINT = _Notation(".", ",")
_COMMA = _Notation(",", ".")


def is_number(cell: str) -> bool:
    return bool(_POINT.pattern.fullmatch(cell) or _COMMA.pattern.fullmatch(cell))


def are_whole(cells: Sequence[str]) -> bool:
    """Whether the cells are written as bare digits, as labels are."""
    return all(map(_WHOLE.fullmatch, cells))


def are_unix_times(cells: Sequence[str]) -> bool:
    """Whether the cells could be Unix times of this century, in s, ms, µs or ns."""
    return all(map(_UNIX_TIME.fullmatch, cells))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are consecutive whole numbers, like an index."""
    return are_whole(cells) and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def rises(cells: Sequence[str]) -> bool:
    """Whether the cells are plain numbers, each larger than the one before."""
    try:
        return all(a < b for a, b in pairwise([float(cell) for cell in cells]))
    except ValueError:
        return False


def share_of_fractions(cells: Sequence[str]) -> float:
    """The share of the numbers among `cells` that are not written as whole numbers."""
    numbers = [cell.lstrip("-+−") for cell in cells[:2000] if is_number(cell)]
    return sum(not _WHOLE.fullmatch(cell) for cell in numbers) / max(1, len(numbers))


def parse_numbers(
    cells: Callable[[], Iterator[str]], locate: Callable[[int], str], *, semicolons: bool
) -> np.ndarray:
    """The values of `cells()`, which all share one notation, as a flat array.

    `locate` names the place of the n-th cell. Between `semicolons`, a comma is a decimal mark.
    """

    def refuse(index: int, problem: str) -> InputError:
        cell = next(islice(cells(), index, None))
        return InputError(f"{locate(index)}: {reprlib.repr(cell)} {problem}")

    def first(test: Callable[[str], object]) -> int | None:
        return next((index for index, cell in enumerate(cells()) if test(cell)), None)

    def fails(notation: _Notation) -> int | None:
        return first(lambda cell: not notation.pattern.fullmatch(cell))

    try:
        values = np.fromiter(map(float, cells()), float)
    except InputError:
        raise
    except ValueError:
        pass
    else:
        # 1.234 beside 567 is how a spreadsheet that uses semicolons groups whole numbers.
        grouped = semicolons and fails(_COMMA) is None and first(re.compile(r"-?\d+$").match)
        if type(grouped) is int and (index := first(lambda cell: "." in cell)) is not None:
            raise refuse(index, "may hold a decimal point or thousands. Separate with commas.")
        return values

    point_fails, comma_fails = fails(_POINT), fails(_COMMA)
    if point_fails is not None and comma_fails is not None:
        index = first(lambda cell: not is_number(cell))
        if index is None:
            raise refuse(
                max(point_fails, comma_fails), f"has another decimal mark than earlier ones. {_FIX}"
            )
        if MISSING.fullmatch(next(islice(cells(), index, None))):
            raise refuse(index, "is a missing value. Fill it in or delete the line.")
        raise refuse(index, "is not a number. Correct it or delete the line.")
    notation = _POINT if point_fails is None else _COMMA
    if point_fails is None and comma_fails is None:
        index = first(lambda cell: "," in cell)
        if index is not None and not semicolons:
            raise refuse(index, f"may hold a decimal comma or thousands. {_FIX}")
        notation = _POINT if index is None else _COMMA
    is_complex = first(lambda cell: cell[-1] in "ijIJ)") is not None
    return np.fromiter(map(notation.parse, cells()), complex if is_complex else float)
