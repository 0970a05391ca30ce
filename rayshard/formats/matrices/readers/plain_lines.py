"""Whether every line of a text is plainly written numbers, faster than they can be parsed.

This matches a regular expression on all lines at once. A set of positions in the text is an array
of bits. A set of cursors starts with one on each line, and each part of the pattern moves them all,
dropping those that it does not fit. The text is plain if every cursor reaches the end of its line.
"""

import numpy as np


def count_plain_lines(block: bytes, indices: int, values: int) -> int | None:
    """The lines that are not blank, or None unless each has that many indices and values.

    An index is digits. A value is like 12, -1., .5 or 1.5e+03, with no leading plus. Blanks and
    tabs separate them. A run of over 64 digits or blanks may also give None.
    """
    # Newlines fill the last word, and end a last line that has none.
    text = np.frombuffer(block + b"\n" * (64 - len(block) % 64), np.uint8)
    nowhere = np.zeros(len(text) // 64, np.uint64)

    def where(character: bytes) -> np.ndarray:
        return _bits(text == ord(character)) if character in block else nowhere

    newline, carriage_return = _bits(text == ord("\n")), where(b"\r")
    blank, minus, point = where(b" ") | where(b"\t"), where(b"-"), where(b".")
    sign, exponent = minus | where(b"+"), where(b"e") | where(b"E")
    digit = _bits(text - ord("0") < 10)

    def at_line_end(cursors: np.ndarray) -> np.ndarray:
        return _optional(_skip(cursors, blank), carriage_return) & newline

    starts = _advance(newline)
    starts[0] |= 1
    blank_lines = _count(at_line_end(starts))
    cursors = _skip(starts, blank)
    for field in range(indices + values):
        if field:
            cursors = _skip(cursors & blank, blank)
        if field < indices:
            cursors = _skip(cursors & digit, digit)
            continue
        cursors = _optional(cursors, minus)
        whole = _optional(_skip(cursors & digit, digit), point)
        cursors = _skip(whole | (_advance(cursors & point) & digit), digit)
        power = _optional(_advance(cursors & exponent), sign)
        cursors = (cursors & ~exponent) | _skip(power & digit, digit)
    matched = _count(at_line_end(cursors))
    return matched if matched + blank_lines == _count(newline) else None


def _bits(mask: np.ndarray) -> np.ndarray:
    return np.packbits(mask, bitorder="little").view("<u8")


def _count(bits: np.ndarray) -> int:
    return int(np.bitwise_count(bits).sum())


def _advance(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << 1
    moved[1:] |= cursors[:-1] >> 63
    return moved


def _optional(cursors: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Past one allowed character, where there is one."""
    return (cursors & ~allowed) | _advance(cursors & allowed)


def _skip(cursors: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Past any allowed characters: adding a cursor to a run of ones carries it to the run's end."""
    total = cursors + allowed
    total[1:] += total[:-1] < allowed[:-1]
    return total & ~allowed
