"""Whether every line of a text is plainly written numbers, faster than they can be parsed.

This matches a regular expression on all lines at once. A set of positions in the text is an array
of bits. A set of cursors starts with one on each line, and each part of the pattern moves them all,
dropping those that it does not fit. The text is plain if every cursor reaches the end of its line.
"""

from functools import reduce
from operator import or_

import numpy as np


def count_plain_lines(block: bytes, indices: int, values: int) -> int | None:
    """The lines that are not blank, or None unless each has that many indices and values.

    An index is digits. A value is like 12, -1., .5 or 1.5e+03, with no leading plus. Blanks and
    tabs separate them. A run of over 64 digits or blanks may also give None.
    """
    characters = _Characters(block)
    newline, carriage_return = characters.among(b"\n"), characters.among(b"\r")
    blank, minus, point = characters.among(b" \t"), characters.among(b"-"), characters.among(b".")
    sign, exponent = minus | characters.among(b"+"), characters.among(b"eE")
    digit = characters.digits()

    starts = _advance(newline)
    starts[0] |= 1
    cursors = starts = _skip_any(starts, blank)
    for field in range(indices + values):
        if field:
            cursors = _skip_any(_advance(cursors & blank), blank)
        if field < indices:
            cursors = _skip(cursors & digit, digit)
            continue
        cursors = _optional(cursors, minus)
        whole = _skip(cursors & digit, digit)
        # A point needs a digit on one side.
        fraction = _advance(whole & point)
        if np.count_nonzero(bare := cursors & point):
            fraction |= _advance(bare) & digit
        cursors = (whole & ~point) | _skip_any(fraction, digit)
        if np.count_nonzero(marked := cursors & exponent):
            power = _optional(_advance(marked), sign)
            cursors = (cursors ^ marked) | _skip(power & digit, digit)
    ends = _optional(_skip_any(cursors, blank), carriage_return) & newline
    unmatched = newline & ~(ends | _optional(starts, carriage_return))
    return None if np.count_nonzero(unmatched) else int(np.bitwise_count(ends).sum())


class _Characters:
    """A block of text whose characters can be looked up as sets of positions."""

    def __init__(self, block: bytes) -> None:
        self.block, self.text = block, np.frombuffer(block, np.uint8)
        # One mask serves every search: fresh memory would cost more than the comparisons do.
        self.padded = np.empty(len(block) + 64 - len(block) % 64, bool)
        self.mask, self.padding = self.padded[: len(block)], self.padded[len(block) :]

    def among(self, wanted: bytes) -> np.ndarray:
        # Newlines fill the last word, and end a last line that has none.
        self.padding[:] = b"\n" in wanted
        found = []
        for character in wanted:
            if character in self.block or character == ord("\n"):
                np.equal(self.text, character, out=self.mask)
                found.append(self._bits())
        return reduce(or_, found) if found else np.zeros(len(self.padded) // 64, np.uint64)

    def digits(self) -> np.ndarray:
        self.padding[:] = False
        values = np.subtract(self.text, ord("0"), out=self.mask.view(np.uint8))
        np.less(values, 10, out=self.mask)
        return self._bits()

    def _bits(self) -> np.ndarray:
        return np.packbits(self.padded, bitorder="little").view("<u8")


def _advance(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << 1
    moved[1:] |= cursors[:-1] >> 63
    return moved


def _optional(cursors: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Past one allowed character, where there is one."""
    moving = cursors & allowed
    return (cursors ^ moving) | _advance(moving) if np.count_nonzero(moving) else cursors


def _skip(cursors: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Past any allowed characters: adding a cursor to a run of ones carries it to the run's end."""
    total = cursors + allowed
    total[1:] += total[:-1] < allowed[:-1]
    return total & ~allowed


def _skip_any(cursors: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The same, but quicker where there is often nothing to skip."""
    return _skip(cursors, allowed) if np.count_nonzero(cursors & allowed) else cursors
