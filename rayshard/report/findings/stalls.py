"""Finding stalls: stretches of time in which a node owed an answer and gave none.

Being cancelled proves nothing, since some node is last in every round. A stall needs evidence: a
wait far longer than a round, or a node that is silent or too far behind to be sent its task. It
then reaches back to the node's last sign of life, and on to its next, across rounds and policies.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from rayshard.model.rounds import MasterRecord, NodeRecord
from rayshard.report.findings.clock import Clock
from rayshard.report.findings.speeds import SlowSpell
from rayshard.report.outcomes import Outcome, decode_start_s

# Shorter pauses are the everyday work of an operating system's scheduler.
SHORTEST_STALL_S = 0.015
SHORTEST_STALL_ROUNDS = 2
# A master holds a task back from a node that has not acknowledged this many earlier ones.
_OPEN_TASKS = 2


@dataclass(frozen=True)
class Stall:
    """Times are the `Clock`'s. It is `sharp` if the record shows both its ends closely."""

    start_s: float
    end_s: float
    round: int
    sharp: bool
    ended: bool

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True)
class _Task:
    """A node's record, placed in time. A wait beyond `allowed_s` is evidence of a stall."""

    master: MasterRecord
    node: NodeRecord
    round: int
    turn: int
    start_s: float
    usual_round_s: float
    allowed_s: float


def find_stalls(
    clock: Clock, outcomes: Sequence[Outcome], spells: dict[str, SlowSpell]
) -> dict[str, list[Stall]]:
    """Each node's stalls, in order. What a slow spell or an injected draw explains is no stall."""
    by_policy = {outcome.policy: outcome for outcome in outcomes}
    watches: dict[tuple[str, str], _Watch] = defaultdict(lambda: _Watch(clock))
    for index, (record, turn) in enumerate(zip(clock.rounds, clock.turns, strict=True)):
        outcome = by_policy[record.policy]
        usual_s = clock.usual_round_s[record.policy] * outcome.heavy.get(record.round, 1)
        plan = outcome.plan_at(record.round)
        for master, planned in zip(record.masters, plan.masters, strict=True):
            shares = {n.node: min(n.compute_share, n.bandwidth_share) for n in planned.nodes}
            start_s = clock.start(index, master)
            for node in master.nodes:
                if node.copy_of:
                    continue
                allowed_s = max(SHORTEST_STALL_S, SHORTEST_STALL_ROUNDS * usual_s)
                if (spell := spells.get(node.node)) and spell.covers(record.round):
                    allowed_s *= spell.slowdown
                drawn_s = (node.compute_draw_s or 0) + (node.link_draw_s or 0)
                allowed_s += drawn_s * node.rows / (shares.get(node.node) or 1)
                task = _Task(master, node, record.round, turn, start_s, usual_s, allowed_s)
                watches[node.node, master.name].see(task)
    found: dict[str, list[Stall]] = defaultdict(list)
    for (name, _), watch in watches.items():
        watch.lose_sight()
        found[name] += watch.stalls
    return {name: _merged(stalls) for name, stalls in found.items() if stalls}


def _merged(stalls: Iterable[Stall]) -> list[Stall]:
    """Several masters may have seen one stall."""
    merged: list[Stall] = []
    for stall in sorted(stalls, key=lambda stall: stall.start_s):
        if not merged or stall.start_s >= merged[-1].end_s:
            merged.append(stall)
        elif stall.end_s > merged[-1].end_s:
            merged[-1] = replace(merged[-1], end_s=stall.end_s, ended=stall.ended)
    return merged


class _Watch:
    """One node as one master saw it."""

    def __init__(self, clock: Clock) -> None:
        self.stalls: list[Stall] = []
        self._clock = clock
        self._alive_s: float | None = None
        # From when, and from which turn, the node has owed an answer, and until when that is known.
        self._owed: tuple[float, int] | None = None
        self._seen_s = 0.0
        self._evidence: _Task | None = None

    def see(self, task: _Task) -> None:
        if task.start_s - self._seen_s > self._clock.longest_gap_s:
            self.lose_sight()
        node = task.node
        stop_s = task.start_s + decode_start_s(task.master)
        # The task of this turn decides whether the node is sent another. At the latest, a live
        # node acknowledges a task when it is cancelled.
        open_turn = task.turn - _OPEN_TASKS
        unheard = node.status == "silent" and not node.chunks
        held = node.dispatched_s is None or node.dispatched_s > task.allowed_s
        if (held or unheard) and not self._evidence:
            due_s = max(self._clock.start_of_turn(open_turn + 1), self._alive_s or 0)
            self._owed, self._evidence = (min(due_s, task.start_s), open_turn), task
        if node.dispatched_s is None or unheard:
            self._seen_s = stop_s
            return

        sent_s = task.start_s + node.dispatched_s
        if self._owed and self._owed[1] <= open_turn:
            # It was sent this task, so it has acknowledged the one that it owed.
            if not self._evidence:
                self._alive_s = max(self._clock.start_of_turn(open_turn + 1), self._alive_s or 0)
                self._owed = self._alive_s, open_turn + 1
            else:
                if node.dispatched_s > task.usual_round_s / 2:
                    self._seen_s = sent_s
                self._hear(sent_s)
        self._owed = self._owed or (sent_s, task.turn)

        since_s = sent_s
        for chunk in node.chunks:
            arrived_s = task.start_s + chunk.arrived_s
            # A result comes about half a round after its node wakes.
            woke_s = max(arrived_s - task.usual_round_s / 2 / node.planned_chunks, since_s)
            if arrived_s - since_s > task.allowed_s:
                self._evidence = self._evidence or task
            if arrived_s - since_s > task.usual_round_s:
                self._seen_s = woke_s
            self._hear(woke_s)
            self._alive_s = since_s = arrived_s
            self._owed = arrived_s, task.turn
        if len(node.chunks) >= node.planned_chunks:
            self._owed = None
        elif stop_s - since_s > task.allowed_s:
            self._evidence = self._evidence or task
        self._seen_s = stop_s

    def lose_sight(self) -> None:
        self._close(None)
        self._alive_s = None

    def _hear(self, time_s: float) -> None:
        self._close(time_s)
        self._alive_s = time_s

    def _close(self, heard_s: float | None) -> None:
        if self._owed and self._evidence:
            owed_s = self._owed[0]
            seen_s = self._seen_s if heard_s is None else min(self._seen_s, heard_s)
            # An end lies somewhere in the time unobserved, so take half of that.
            before = 0 if self._alive_s is None else max(owed_s - self._alive_s, 0)
            after = 0 if heard_s is None else heard_s - seen_s
            start_s = owed_s - min(before / 2, seen_s - owed_s)
            end_s = seen_s + min(after / 2, seen_s - owed_s)
            ended = heard_s is not None
            sharp = ended and self._alive_s is not None and before <= self._clock.longest_gap_s
            if end_s - start_s >= self._evidence.allowed_s:
                self.stalls.append(Stall(start_s, end_s, self._evidence.round, sharp, ended))
        self._owed = self._evidence = None
