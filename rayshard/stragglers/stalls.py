"""Finding stalls: stretches of time in which a node owed an answer and gave none.

Being cancelled proves nothing, since some node is last in every round. A stall needs evidence: a
wait beyond what is allowed, or a node that is silent or too far behind to be sent its task. It
then reaches back to the node's last sign of life, and on to its next, across rounds. An end that
fell between two sightings is put halfway.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from rayshard.model.clock.backlog import OPEN_TASKS

# A program is idle if the time of so many rounds passes before its next one.
_IDLE_ROUNDS = 4


@dataclass(frozen=True)
class Stall:
    """One stall, whose evidence came in `round`. It is `sharp` if both ends were seen closely."""

    start_s: float
    end_s: float
    round: int
    sharp: bool
    ended: bool

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s


class Sighting(NamedTuple):
    """A master's observation of one node in one round. A `turn` counts every round, seen or not.

    From the round's `start_s`, the task was `sent_s` later, if at all, results came at the
    `arrivals_s`, and the master stopped waiting after `lasted_s`. A node that is doing well answers
    within `usual_s`, and has `work_s` of that left when it wakes. A wait beyond `allowed_s` is
    evidence of a stall, which must then last `shortest_s`.
    """

    round: int
    turn: int
    start_s: float
    sent_s: float | None
    arrivals_s: tuple[float, ...]
    lasted_s: float
    finished: bool
    silent: bool
    usual_s: float
    work_s: float
    allowed_s: float
    shortest_s: float


def find_stalls(
    sightings: Iterable[Sighting], start_of_turn: Callable[[int], float], longest_gap_s: float
) -> list[Stall]:
    """One node's stalls, as one master saw them. Nothing is known across a longer gap."""
    follower = _Follower(start_of_turn, longest_gap_s)
    for sighting in sightings:
        follower.see(sighting)
    follower.lose_sight()
    return merged(follower.stalls)


def merged(stalls: Iterable[Stall]) -> list[Stall]:
    """In order, with those that overlap as one."""
    whole: list[Stall] = []
    for stall in sorted(stalls, key=lambda stall: stall.start_s):
        if not whole or stall.start_s > whole[-1].end_s:
            whole.append(stall)
        elif stall.end_s > whole[-1].end_s:
            whole[-1] = replace(whole[-1], end_s=stall.end_s, ended=stall.ended)
    return whole


class _Follower:
    """A state machine that turns one node's sightings, in order, into its `stalls`."""

    def __init__(self, start_of_turn: Callable[[int], float], longest_gap_s: float) -> None:
        self.stalls: list[Stall] = []
        self._start_of_turn = start_of_turn
        self._longest_gap_s = longest_gap_s
        self._alive_s: float | None = None
        # From when, and from which turn, the node has owed an answer, and until when that is known.
        self._owed: tuple[float, int] | None = None
        self._seen_s = self._in_sight_s = 0.0
        self._evidence: Sighting | None = None

    def see(self, task: Sighting) -> None:
        if task.start_s - self._seen_s > self._longest_gap_s:
            self.lose_sight()
            self._in_sight_s = task.start_s
        stop_s = task.start_s + task.lasted_s
        # The task of this turn decides whether the node is sent another. At the latest, a live
        # node acknowledges a task when it is cancelled.
        open_turn = task.turn - OPEN_TASKS
        unheard = task.silent and not task.arrivals_s
        held = task.sent_s is None or task.sent_s > task.allowed_s
        if (held or unheard) and not self._evidence:
            due_s = max(self._start_of_turn(open_turn + 1), self._alive_s or self._in_sight_s)
            owed = (min(due_s, task.start_s), open_turn) if held else (task.start_s, task.turn)
            self._owed, self._evidence = owed, task
        if task.sent_s is None or unheard:
            self._seen_s = stop_s
            return

        sent_s = task.start_s + task.sent_s
        idle = task.start_s - self._seen_s > _IDLE_ROUNDS * task.usual_s > 0
        if idle and not held and self._owed and self._owed[1] > open_turn:
            # While the program was elsewhere, the node may well have caught up.
            self._hear(task.start_s)
        if self._owed and self._owed[1] <= open_turn:
            # It was sent this task, so it has acknowledged the one that it owed.
            if not self._evidence:
                self._alive_s = max(self._start_of_turn(open_turn + 1), self._alive_s or 0)
                self._owed = self._alive_s, open_turn + 1
            else:
                if task.sent_s > task.usual_s / 2:
                    self._seen_s = sent_s
                self._hear(sent_s)
        self._owed = self._owed or (sent_s, task.turn)

        since_s = sent_s
        for arrived_s in (task.start_s + arrival_s for arrival_s in task.arrivals_s):
            woke_s = max(arrived_s - task.work_s, since_s)
            if arrived_s - since_s > task.allowed_s:
                self._evidence = self._evidence or task
            if arrived_s - since_s > min(task.usual_s, task.allowed_s):
                self._seen_s = woke_s
            self._hear(woke_s)
            self._alive_s = since_s = arrived_s
            self._owed = arrived_s, task.turn
        if task.finished:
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
            before = 0 if self._alive_s is None else max(owed_s - self._alive_s, 0)
            after = 0 if heard_s is None else heard_s - seen_s
            start_s = owed_s - min(before / 2, seen_s - owed_s)
            end_s = seen_s + min(after / 2, seen_s - owed_s)
            ended = heard_s is not None
            sharp = ended and self._alive_s is not None and before <= self._longest_gap_s
            if end_s - start_s > self._evidence.shortest_s:
                # It may have been well until its answer was due.
                start_s += min(self._evidence.usual_s, end_s - start_s) / 2
                times = float(start_s), float(end_s)
                self.stalls.append(Stall(*times, self._evidence.round, bool(sharp), ended))
        self._owed = self._evidence = None
