"""How much of the time that a node lost each of its kernel's counters accounts for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rayshard.model.measured.counters import Counters

# A wait is counted when it ends, and two clocks agree only this well.
_MARGIN_S = 0.01
# So near to a stall, a node is taken to have had the same work as in it.
_NEARBY_S, _ENOUGH_INTERVALS = 2.0, 3
_LEAST_COVERED = 0.3
_OF_A_MACHINE = ("throttled", "stolen", "paging")
_NEVER_USUAL = ("late", "paused")


@dataclass(frozen=True)
class Lateness:
    """The `spans` of Unix time in which a node was late, in order, and the `part` that it lost."""

    spans: Sequence[tuple[float, float]]
    part: float = 1.0

    @property
    def seconds(self) -> float:
        return sum(end - start for start, end in self.spans)

    def within(self, starts: np.ndarray, ends: np.ndarray, margin_s: float = 0.0) -> np.ndarray:
        """The seconds of the spans that lie in each interval, widened by the margin."""
        edges = np.ravel(self.spans)
        passed = np.cumsum(np.diff(edges, prepend=edges[0]) * (np.arange(len(edges)) % 2))
        return np.interp(ends + margin_s, edges, passed) - np.interp(
            starts - margin_s, edges, passed
        )


@dataclass(frozen=True)
class Excess:
    """A counter's growth above the usual in `sampled_s`, of which a node lost `lost_s`."""

    amount: float
    lost_s: float
    sampled_s: float

    @property
    def share(self) -> float:
        return self.amount / self.lost_s


class Evidence:
    """The counters of one window, and when each of its stragglers was `late`."""

    def __init__(self, counters: Sequence[Counters], late: Mapping[str, Lateness]) -> None:
        self._late = late
        self._counters: dict[str, list[Counters]] = defaultdict(list)
        for own in counters:
            self._counters[own.node].append(own)
        self._table = cache(self._make_table)

    def host(self, node: str, late: Lateness | None = None) -> str | None:
        """Its machine, when it was first late. A replacement may be on another."""
        own = self._counters.get(node, [])
        before = [c for c in own if late and late.spans and c.times[0] <= late.spans[0][0]]
        return next((counters.host for counters in [*reversed(before), *own]), None)

    def lives(self, node: str) -> list[tuple[float, float]]:
        """From when to when each process of that name reported on itself."""
        times: dict[tuple[str, int], list[float]] = defaultdict(list)
        for own in self._counters.get(node, []):
            if "late" in own.counts:
                times[own.host, own.pid] += own.times[0], own.times[-1]
        return sorted((min(own), max(own)) for own in times.values())

    def since(self, node: str, name: str, moment: float) -> float:
        """A counter's growth in the intervals that ended after `moment`."""
        _, ends, amounts = self._table(node, name)
        return float(amounts[ends > moment].sum())

    def late_ticks(self, node: str) -> np.ndarray:
        """Two rows, in order: the tick before each one that came late, and when that one came."""
        table = self._table(node, "late")
        late = table[:2, table[2] > 0]
        return late[:, late[1].argsort()]

    def excess(self, node: str, name: str, late: Lateness) -> Excess | None:
        """A counter of `node` while someone was `late`, unless too little of that was sampled."""
        starts, ends, amounts = self._table(node, name)
        inside = late.within(starts, ends)
        if not inside.sum() > _LEAST_COVERED * late.seconds or not late.part > 0:
            return None
        touched = late.within(starts, ends, _MARGIN_S) > 0
        sampled_s = float((ends - starts)[touched].sum())
        # A stalled node does none of its usual work, and a slow one all of it.
        working_s = sampled_s - (inside.sum() if late.part == 1 else 0)
        amount = amounts[touched].sum() - self._usual_rate(node, name, late) * working_s
        return Excess(max(float(amount), 0.0), float(inside.sum() * late.part), sampled_s)

    def _usual_rate(self, node: str, name: str, late: Lateness) -> float:
        """The node's own between its stalls, or else that of the nodes that were not late."""
        if name in _NEVER_USUAL:
            return 0.0
        starts, ends, amounts = self._table(node, name)
        calm = (late.within(starts, ends, _NEARBY_S) > 0) & ~(
            late.within(starts, ends, _MARGIN_S) > 0
        )
        if late.part == 1 and calm.sum() >= _ENOUGH_INTERVALS:
            return float(amounts[calm].sum() / (ends - starts)[calm].sum())
        rates = []
        for peer in self._counters.keys() - {node, *self._late}:
            # A neighbour reads the very same counter.
            if name not in _OF_A_MACHINE or self.host(peer) != self.host(node):
                starts, ends, amounts = self._table(peer, name)
                if (meanwhile := late.within(starts, ends) > 0).any():
                    rates.append(amounts[meanwhile].sum() / (ends - starts)[meanwhile].sum())
        return float(np.median(rates)) if rates else 0.0

    def _make_table(self, node: str, name: str) -> np.ndarray:
        """Three rows: the intervals' starts and ends, and the counter's growth in them."""
        parts = [
            [own.times[:-1], own.times[1:], own.counts[name]]
            for own in self._counters.get(node, [])
            if name in own.counts
        ]
        return np.hstack([np.empty((3, 0)), *parts])
