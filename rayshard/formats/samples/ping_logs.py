"""Round-trip times from the output of ping, on Linux, macOS or Windows."""

import re
import warnings

from rayshard.errors import InputError
from rayshard.formats.samples.sheet import Sheet
from rayshard.formats.tables.table import Row, Table

_REPLY = re.compile(r"\d+ bytes from (?P<host>\S+?):?[ ,]|(?P<windows>\S+): \w+=\d+ .*TTL=")
_TIME = re.compile(r"[^\W\d]+([=<])(\d[\d.,]*) ?ms\b")
_SEQUENCE = re.compile(r"seq[= ](\d+)")
_NO_REPLY = re.compile(r"timed out|timeout|no answer|unreachable|exceeded|failure", re.IGNORECASE)
_SENT = re.compile(r"(\d+) packets transmitted|Sent = (\d+)")


def _lines(text: str) -> list[str]:
    # A log that was copied from a web page has no-break spaces.
    return text.replace("\u00a0", " ").split("\n")


def is_ping_log(text: str) -> bool:
    lines = _lines(text[:100_000])
    return any(_TIME.search(line) and _REPLY.search(line) for line in lines if len(line) < 500)


def read_ping_log(text: str, source: str) -> Sheet:
    """A row for each reply. Requests that got none are counted in a warning."""
    rows: list[Row] = []
    sent = failures = skipped = 0
    last_sequence: dict[str, int] = {}
    for number, line in enumerate(_lines(text), 1):
        reply, time = _REPLY.search(line[:500]), _TIME.search(line[:500])
        if total := _SENT.search(line[:500]):
            sent += int(total[1] or total[2])
        elif not time and _NO_REPLY.search(line) and "time=" not in line:
            failures += 1
        elif (reply or "icmp_seq=" in line) and "DUP!" not in line:
            if not (time and reply):
                raise InputError(
                    f"{source}, line {number}: this reply is damaged, or has no time in ms. "
                    "Correct it or delete the line."
                )
            if time[1] == "<":
                raise InputError(
                    f"{source}, line {number}: {time[0]!r} is only a bound. "
                    "Measure with a ping that prints fractions of a millisecond."
                )
            host = reply["host"] or reply["windows"]
            if found := _SEQUENCE.search(line):
                sequence = int(found[1][:9])
                skipped += max(0, sequence - last_sequence.get(host, sequence) - 1)
                last_sequence[host] = sequence
            rows.append((number, [host, time[2]]))
    if not rows:
        raise InputError(f"{source} holds no replies. Check that it is the right file.")
    if (lost := sent - len(rows) if sent >= len(rows) else max(failures, skipped)) > 0:
        warnings.warn(
            f"{source}: {lost:,} of {lost + len(rows):,} requests got no reply. They are not among "
            "the samples, so the true tail is heavier.",
            stacklevel=2,
        )
    table = Table(source, 2, ["host", "time"], lambda: iter(rows))
    return Sheet(table, column=1, unit="ms", origins=("host",))
