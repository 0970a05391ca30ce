"""When a product or a node counts as late, judged by recent rounds. No Ray, no clock."""

import math
from collections import deque
from collections.abc import Collection, Iterable
from typing import NamedTuple

from rayshard.coding.operation import Operation

_REMEMBERED_ROUNDS = 9
# A product is late at this multiple of its usual time, plus this part of the patience.
_LATE_FACTOR, _PATIENCE_PART = 2.5, 1 / 250
# A node is late when it has been quiet this much longer than usual, or is this far behind most.
_QUIET_FACTOR, _QUIET_MARGIN_S = 1.5, 1e-3
_BEHIND_FACTOR, _BEHIND_MARGIN_S = 1.3, 5e-3
# A node at work is not late before this multiple of the usual time, by what making up costs.
_EARLIEST = {Operation.FORWARD: 1.15, Operation.ADJOINT: 1.4, Operation.GRAM: 2.0}
# Nodes that never get a word in may be stalled, or just far away. After so many such rounds in a
# row, the master waits twice as long for every further so many.
_UNHEARD_ROUNDS, _UNHEARD_DOUBLING = 64, 32
# Stalls are frequent when one comes within so many rounds of the last.
_NEAR_ROUNDS = 4
_MOST_WARY_ROUNDS, _MOST_SKIPPED_SUMS = 64, 16


class Pace(NamedTuple):
    """How a round went, among the nodes that answered.

    The last result came at `last_s`, no node paused for longer than `quiet_s`, and all had given a
    first sign of life by `first_s`.
    """

    last_s: float
    quiet_s: float
    first_s: float = math.inf


class History:
    """The pace of recent rounds. Only nodes that answered count, so stalls never look usual."""

    def __init__(self) -> None:
        self._rounds: dict[tuple[Operation, int], deque[Pace]] = {}
        self._unheard = 0

    def usual(self, operation: Operation, width: int) -> Pace | None:
        """For a batch of `width` vectors. A new width is judged, leniently, by the nearest."""
        rounds, stretch = self._rounds.get((operation, width.bit_length())), 1.0
        if rounds is None:
            sizes = [size for side, size in self._rounds if side == operation]
            if not sizes:
                return None
            nearest = min(sizes, key=lambda size: abs(size - width.bit_length()))
            rounds, stretch = self._rounds[operation, nearest], max(1, 2 * width / 2**nearest)
        if self._unheard > _UNHEARD_ROUNDS:
            stretch *= 2 ** min((self._unheard - _UNHEARD_ROUNDS) / _UNHEARD_DOUBLING, 30)
        middle = len(rounds) // 2
        return Pace(*[stretch * sorted(times)[middle] for times in zip(*rounds, strict=True)])

    def add(self, operation: Operation, width: int, pace: Pace | None) -> None:
        """Take in a round, or None for one that showed nothing of the nodes."""
        self._unheard = 0 if pace else self._unheard + 1
        if pace:
            key = operation, width.bit_length()
            self._rounds.setdefault(key, deque(maxlen=_REMEMBERED_ROUNDS)).append(pace)


class Suspects:
    """The `nodes` that others had to make up for, and that have not been punctual since.

    While stalls are `frequent`, whoever has them, reserves are best asked for at once.
    """

    def __init__(self) -> None:
        self.nodes: dict[str, int] = {}
        self._skips: dict[str, int] = {}
        self._wary_rounds = self._last_wary_rounds = 0
        self._calm_rounds = _NEAR_ROUNDS

    @property
    def frequent(self) -> bool:
        return self._wary_rounds > 0

    def is_doubted(self, node: str, operation: Operation) -> bool:
        """For a suspect that has caught up. A sum leaves it out, so it must get another chance."""
        if not operation.sums:
            return True
        self._skips[node] -= 1
        return self._skips[node] >= 0

    def take_in(self, beaten: Collection[str], punctual: Iterable[str]) -> None:
        """Take in a round."""
        fresh = any(node not in self.nodes for node in beaten)
        if self._wary_rounds:
            self._wary_rounds -= 1
        elif fresh:
            near = self._calm_rounds < _NEAR_ROUNDS
            self._last_wary_rounds = min(4 * self._last_wary_rounds + 4, _MOST_WARY_ROUNDS) * near
            self._wary_rounds, self._calm_rounds = self._last_wary_rounds, 0
        elif not beaten:
            self._calm_rounds += 1
        for node in punctual if self.nodes else ():
            self.nodes.pop(node, None)
        for node in beaten:
            self.nodes[node] = self.nodes.get(node, 0) + 1
            self._skips[node] = min(2 ** min(self.nodes[node] - 1, 9) - 1, _MOST_SKIPPED_SUMS)


class RoundWatch:
    """One round of that many `nodes`, which is late as a whole at `late_s` from its start."""

    def __init__(
        self, usual: Pace | None, operation: Operation, patience: float, nodes: int
    ) -> None:
        self._usual = usual
        self._earliest_s, self._unheard_s, self.late_s = 0.0, math.inf, math.inf
        if usual:
            self._earliest_s = _EARLIEST[operation] * usual.last_s
            self._unheard_s = min(_QUIET_FACTOR * usual.first_s, self._earliest_s) + _QUIET_MARGIN_S
            self.late_s = _LATE_FACTOR * usual.last_s + _PATIENCE_PART * patience
        # Before this, no node is late.
        self.soonest_s = min(self._earliest_s, self._unheard_s)
        self._half = nodes // 2
        self._heard: dict[str, float] = {}
        self._alive: set[str] = set()
        self._finishes: list[float] = []
        self._last_s = self._quiet_s = self._first_s = 0.0
        self._cancelled_s: list[float] = []

    def hear_from(self, node: str, elapsed: float) -> None:
        """Note that a node is at its task."""
        if node not in self._alive:
            self._alive.add(node)
            self._first_s = elapsed

    def hear(self, node: str, elapsed: float, finished: bool) -> None:
        """Note a result of a node's own task."""
        self.hear_from(node, elapsed)
        self._quiet_s = max(self._quiet_s, elapsed - self._heard.get(node, 0.0))
        self._heard[node] = self._last_s = elapsed
        if finished:
            self._finishes.append(elapsed)

    def hear_of_cancelled(self, worked_s: float) -> None:
        """Note how long a node had been at its last task. A stalled one had hardly begun."""
        self._cancelled_s.append(worked_s)

    def node_late_s(self, node: str, dispatched_s: float, own_task: bool) -> float:
        """When a task is late enough to make up for it. Never before a node is free."""
        if not self._finishes:
            return math.inf
        late_s = math.inf
        if self._usual:
            since = max(self._heard.get(node, 0.0), dispatched_s)
            late_s = since + _QUIET_FACTOR * self._usual.quiet_s + _QUIET_MARGIN_S
        if own_task and len(self._finishes) >= self._half:
            most_s = self._finishes[max(0, self._half - 1)]
            late_s = min(late_s, _BEHIND_FACTOR * most_s + _BEHIND_MARGIN_S)
        late_s = max(late_s, self._earliest_s)
        # One that is merely slow has shown a sign of life by now.
        stalled = own_task and node not in self._alive
        return min(late_s, dispatched_s + self._unheard_s) if stalled else late_s

    @property
    def pace(self) -> Pace | None:
        if self._heard:
            return Pace(self._last_s, self._quiet_s, self._first_s)
        slow = [s for s in self._cancelled_s if self._usual and s > self._usual.last_s]
        return Pace(min(slow), min(slow)) if len(slow) >= max(1, self._half) else None
