"""The state of a cluster over the last few seconds, as fields and as a table."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from html import escape
from typing import Any, Literal

from rayshard.stragglers.causes import Cause
from rayshard.units import format_time

State = Literal["up", "silent", "starting", "draining", "lost"]

_NONE = "-"
_LEGEND = "Speed 1 is the median worker's. Percentages are of the mean time of a recent product."
# A header, and then the rows.
_Table = Sequence[Sequence[str]]


@dataclass(frozen=True)
class WorkerStatus:
    """The status of one worker over the last few seconds.

    Attributes:
        state: "silent" is a worker that should be up, but has stopped answering.
        speed: The rows that it gets through, stalls included, where 1 is the median worker. It
            is None if no recent product shows it.
        cause: Why it is `straggling`, or None if it is not. `evidence` says how that is known.
    """

    name: str
    host: str | None
    state: State
    speed: float | None = None
    straggling: bool = False
    cause: Cause | None = None
    evidence: str | None = None


@dataclass(frozen=True)
class TimeShares:
    """A breakdown of the time of recent products, in shares that add up to 1.

    `computing` and `messages` are the median worker's. `waiting` is for the later ones.
    """

    computing: float
    waiting: float
    messages: float
    decoding: float


@dataclass(frozen=True)
class OperatorStatus:
    """The status of one operator, named after its master, or of one policy of a run.

    Attributes:
        products: How many it has made. `failures` raised an error.
        trips: The rounds of messages that they took.
        tolerance: How many workers or machines may be silent just now, at no cost.
        products_s: The seconds that the program has spent in them, where that is known.
        product_s: The mean delay of the recent ones, and `time` where it went.
        cause: What holds its master up, or None if nothing does.
    """

    name: str
    products: int
    trips: int
    tolerance: int
    failures: int = 0
    products_s: float | None = None
    product_s: float | None = None
    time: TimeShares | None = None
    cause: Cause | None = None


@dataclass(frozen=True, repr=False)
class Status:
    """A snapshot of a cluster's `workers` and `operators` `at` a Unix time. It prints as tables."""

    at: float
    workers: tuple[WorkerStatus, ...]
    operators: tuple[OperatorStatus, ...]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def __repr__(self) -> str:
        return "\n\n".join([*map(_text, self._tables()), *self._notes()])

    def _repr_html_(self) -> str:
        notes = (f"<p>{escape(note)}</p>" for note in self._notes())
        return "\n".join([*map(_html, self._tables()), *notes])

    def _tables(self) -> list[_Table]:
        workers = [("worker", "host", "state", "speed", "straggling")]
        workers += [
            (w.name, w.host or _NONE, w.state, _speed(w.speed), w.cause or "no")
            for w in self.workers
        ]
        header = "operator products trips tolerance mean compute wait messages decode"
        operators = [header.split(), *map(_operator_row, self.operators)]
        return [workers, operators] if self.operators else [workers]

    def _notes(self) -> list[str]:
        lines = [_LEGEND] if any(o.time for o in self.operators) else []
        lines += [
            f"{w.name} straggles{' for an unknown reason' * (w.cause == 'unknown')}: {w.evidence}."
            for w in self.workers
            if w.straggling
        ]
        lines += [
            f"The master of {o.name} is held up (cause: {o.cause}), and coding cannot hide that."
            for o in self.operators
            if o.cause
        ]
        lines += [
            f"{o.name} failed in {o.failures:,} of its products."
            for o in self.operators
            if o.failures
        ]
        return ["\n".join(lines)] if lines else []


def _speed(speed: float | None) -> str:
    return _NONE if speed is None else f"{speed:.2f}"


def _operator_row(operator: OperatorStatus) -> list[str]:
    counts = operator.products, operator.trips, operator.tolerance
    mean = _NONE if operator.product_s is None else format_time(operator.product_s)
    shares = [f"{share:.0%}" for share in astuple(operator.time)] if operator.time else [_NONE] * 4
    return [operator.name, *(f"{count:,}" for count in counts), mean, *shares]


def _text(table: _Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _html(table: _Table) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    header, *rows = table
    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
