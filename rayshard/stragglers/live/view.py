"""From a job's recent rounds and counters to its status."""

import time
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low
from typing import NamedTuple

import numpy as np

from rayshard.model.measured.counters import Counters
from rayshard.model.rounds import RoundRecord
from rayshard.stragglers.causes import Diagnosis, diagnose_silence
from rayshard.stragglers.judgement import Judgement, Straggler, judge
from rayshard.stragglers.live.recent import WINDOW_S, RecentCounters, RecentRounds
from rayshard.stragglers.live.status import OperatorStatus, State, Status, TimeShares, WorkerStatus
from rayshard.stragglers.paces import SlowSpell
from rayshard.stragglers.window import Series, Window, tasks

# A window is judged again and again, so a node must have lost this long in it to be named.
_LEAST_LOST_S = 0.8
# Counters come about once a second. Rounds newer than their master's wait for them, up to so long.
_COUNTERS_DUE_S = 1.5
# Evidence is taken from this long before a window's first round.
_LEAD_S = 2.0
_FROM_OUTSIDE = {"unreachable", "unanswered"}


class Presence(NamedTuple):
    """A worker as its pool knows it."""

    name: str
    host: str | None
    state: State


class Activity(NamedTuple):
    """A record of an operator's totals, as in `OperatorStatus`, and of its recent `rounds`.

    Each kind of product has its own rounds. A run's policies share theirs, so `policy` picks one.
    """

    name: str
    products: int
    trips: int
    tolerance: int
    rounds: Sequence[RecentRounds]
    failures: int = 0
    products_s: float | None = None
    policy: str | None = None


def status_of(
    workers: Sequence[Presence],
    operators: Sequence[Activity],
    counters: RecentCounters,
    now: float | None = None,
) -> Status:
    """The status at a Unix time, by default the present."""
    now = time.time() if now is None else now
    hosts = {worker.name: worker.host for worker in workers if worker.host}
    latest = counters.since(now - WINDOW_S - _LEAD_S)
    windows: dict[RecentRounds, Window] = {}
    for recent in dict.fromkeys(recent for operator in operators for recent in operator.rounds):
        window = recent.window(_settled(recent, latest, now), latest, hosts)
        if window.rounds:
            began = (window.rounds[0].masters[0].started_at or now) - _LEAD_S
            long = began < now - 2 * WINDOW_S
            windows[recent] = replace(window, counters=counters.since(began)) if long else window
    judged = {recent: judge(window, priced=False) for recent, window in windows.items()}
    blamed = _blamed(list(judged.values()))
    speeds = _speeds(list(judged.values()), [worker.name for worker in workers])

    def worker_status(worker: Presence) -> WorkerStatus:
        status = WorkerStatus(*worker, speeds.get(worker.name))
        straggler = blamed.get(worker.name)
        why = straggler.diagnosis if straggler else None
        silence = _silence(worker, latest, list(windows.values()), now)
        if worker.state == "up" and (silence or (straggler and straggler.kind == "lost")):
            status = replace(status, state="silent", speed=0.0)
        if why := silence or why:
            return replace(status, straggling=True, cause=why.cause, evidence=why.evidence)
        return status

    def operator_status(operator: Activity) -> OperatorStatus:
        own = [recent for recent in operator.rounds if recent in windows]
        series = [s for r in own for s in windows[r].played if operator.policy in (None, s.policy)]
        held = [blamed[m].cause for r in own for m in judged[r].held_masters if m in blamed]
        totals = *operator[:4], operator.failures, operator.products_s
        return OperatorStatus(*totals, *_time_spent(series), cause=next(iter(held), None))

    return Status(now, tuple(map(worker_status, workers)), tuple(map(operator_status, operators)))


def _settled(recent: RecentRounds, counters: Sequence[Counters], now: float) -> float:
    """Until when rounds can be judged. Only a master's counters tell its pauses from others'."""
    masters = {master.name for master in recent.plans[0].masters}
    ends = [own.times[-1] for own in counters if own.node in masters and "late" in own.counts]
    return min(max(*ends, now - _COUNTERS_DUE_S), now) if ends else now


def _blamed(judged: Sequence[Judgement]) -> dict[str, Straggler]:
    """The nodes that lost enough time in all the windows together, as the worst one saw them."""
    losses = [(_lost_s(s, own), s) for own in judged for s in own.stragglers]
    worst = {straggler.node: straggler for _, straggler in sorted(losses, key=lambda x: x[0])}
    return {
        node: straggler
        for node, straggler in worst.items()
        if _shares_of_time(judged) * sum(s for s, own in losses if own.node == node)
        >= _LEAST_LOST_S
    }


def _shares_of_time(judged: Sequence[Judgement]) -> float:
    """Kinds of product that take turns each see the same stalls, which must count only once."""
    watched = [own.clock.watched_s for own in judged]
    return max(WINDOW_S, *watched) / max(WINDOW_S, sum(watched))


def _lost_s(straggler: Straggler, judged: Judgement) -> float:
    clock, slow_share = judged.clock, 0.0
    if straggler.slowdown:
        spell = SlowSpell(straggler.slowdown, straggler.first_round, straggler.last_round)
        covered = np.mean([spell.covers(record.round) for record in clock.rounds])
        slow_share = float(covered) * (1 - 1 / straggler.slowdown)
    return clock.watched_s * min(straggler.stalled_share + slow_share, 1.0)


def _speeds(judged: Sequence[Judgement], names: Sequence[str]) -> dict[str, float]:
    seen: dict[str, list[tuple[float, int]]] = {}
    for own in judged:
        stalled = {straggler.node: straggler.stalled_share for straggler in own.stragglers}
        for name in (name for name in names if name in own.slowdowns or name in stalled):
            speed = (1 - stalled.get(name, 0.0)) / (own.slowdowns.get(name) or 1.0)
            seen.setdefault(name, []).append((speed, len(own.clock.rounds)))
    speeds = {
        name: sum(speed * rounds for speed, rounds in own) / sum(rounds for _, rounds in own)
        for name, own in seen.items()
    }
    usual = -median_low([-speed for speed in speeds.values()] or [0.0])
    return {name: speed / (usual or 1.0) for name, speed in speeds.items()}


def _silence(
    worker: Presence, counters: Sequence[Counters], windows: Sequence[Window], now: float
) -> Diagnosis | None:
    """Why a worker has stopped answering, if it has. This shows even while no product ends."""
    own = [each for each in counters if each.node == worker.name]
    heard = max((each.times[-1] for each in own if "late" in each.counts), default=0.0)
    if worker.state == "starting" or not any(
        each.times[-1] > max(heard, now - 2 * _COUNTERS_DUE_S)
        and each.counts.keys() <= _FROM_OUTSIDE
        for each in own
    ):
        return None
    answers = (
        (master.started_at or 0) + node.chunks[-1].arrived_s
        for window in windows
        for _, master, node in tasks(window.rounds)
        if node.node == worker.name and node.chunks
    )
    return diagnose_silence(own, worker.name, max(heard, max(answers, default=0.0)))


def _time_spent(series: Sequence[Series]) -> tuple[float | None, TimeShares | None]:
    """The mean delay of these rounds, and where it went."""
    if not series:
        return None, None
    parts = np.array([_parts_s(record) for own in series for record in own.finished])
    means = np.average(parts, axis=0, weights=np.concatenate([own.weights for own in series]))
    return float(means.sum()), TimeShares(*(means / (means.sum() or 1.0)).tolist())


def _parts_s(record: RoundRecord) -> tuple[float, float, float, float]:
    """The seconds of the slowest master, in the order of `TimeShares`."""
    master = max(record.masters, key=lambda master: master.delay_s)
    answers = sorted(
        (node.chunks[-1].arrived_s, sum(chunk.compute_s for chunk in node.chunks))
        for node in master.nodes
        if node.chunks and not node.copy_of
    )
    until_s = master.delay_s - master.decode_s
    arrived_s, compute_s = answers[(len(answers) - 1) // 2] if answers else (0.0, 0.0)
    arrived_s = min(arrived_s, until_s)
    compute_s = min(compute_s, arrived_s)
    return compute_s, until_s - arrived_s, arrived_s - compute_s, master.decode_s
