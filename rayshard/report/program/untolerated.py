"""How long a program's products would have taken with `tolerate=0`, under the same stalls.

Stalls last for a time, and not for a number of products. A program that waits gets fewer products
into each, so its products are played again along the stalls' own timeline.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from statistics import fmean, median

import numpy as np

from rayshard.coding.operation import Operation
from rayshard.model.rounds import MasterRecord
from rayshard.report.findings.summary import Findings
from rayshard.report.outcomes import Outcome, products_made
from rayshard.report.program.timeline import TimeAxis
from rayshard.runtime.master.rounds.lateness import Pace, RoundWatch
from rayshard.stragglers.judgement import stalled_in
from rayshard.stragglers.window import decode_start_s, returned_rows

_MOST_PRODUCTS, _PASSES = 200_000, 5
# What a record that does not say was most likely made with.
_DEFAULT_PATIENCE_S = 1.0


@dataclass(frozen=True)
class _Kind:
    """A model of how long one run's products would take without redundancy.

    With nobody stalled one takes `calm_s`. The master waits `late_s` for a late worker, or not at
    all once that has been silent for `patience_s`, and then needs `share_s` for its rows.
    """

    calm_s: float
    late_s: float
    patience_s: float
    share_s: float


def untolerated_means(found: Sequence[Findings], timeline: TimeAxis) -> list[float]:
    """The mean delay of each run's products. Runs that overlap in time take turns."""
    kinds = [_kind(findings) for findings in found]
    counts = np.array([products_made(findings.run) for findings in found], dtype=float)
    stalls = [own.tolist() for own in timeline.stalls.values()]
    cycle_s = counts @ [kind.calm_s for kind in kinds] / counts.sum() + timeline.between_s
    size = min(int(_PASSES * timeline.seconds / cycle_s) + 1, _MOST_PRODUCTS)
    turns = np.random.default_rng(0).choice(len(kinds), size, p=counts / counts.sum())
    delays: list[list[float]] = [[] for _ in kinds]
    now = 0.0
    for turn in turns.tolist():
        delays[turn].append(_delay_s(kinds[turn], now % timeline.seconds, stalls))
        now += delays[turn][-1] + timeline.between_s
        if now >= _PASSES * timeline.seconds:
            break
    return [fmean(own or [kind.calm_s]) for own, kind in zip(delays, kinds, strict=True)]


def _delay_s(kind: _Kind, now: float, stalls: list[list[list[float]]]) -> float:
    # For each stalled worker, when the master would give up on it, and when it would answer.
    late = []
    for starts, ends in stalls:
        place = bisect_right(ends, now)
        if place < len(ends) and starts[place] < now + kind.calm_s / 2:
            silent_s = max(starts[place] + kind.patience_s - now, 0)
            late.append((min(kind.late_s, silent_s), ends[place] - now + kind.calm_s / 2))
    delay_s, busy_s = kind.calm_s, 0.0
    for given_up_s, answered_s in sorted(late):
        done_s = min(max(busy_s, given_up_s) + kind.share_s, answered_s)
        busy_s = max(busy_s, done_s) if given_up_s < answered_s else busy_s
        delay_s = max(delay_s, done_s)
    return delay_s


def between_stalls(findings: Findings) -> np.ndarray:
    """For each finished product, whether it met no stall."""
    (outcome,) = findings.outcomes
    assert findings.clock
    stalled = stalled_in(outcome, findings.stalls, findings.clock)
    return np.array([record.round not in stalled for record in outcome.finished])


def _kind(findings: Findings) -> _Kind:
    run, (outcome,), calm = findings.run, findings.outcomes, between_stalls(findings)
    calm |= not calm.any()
    masters = [record.masters[0] for record in outcome.finished]
    delays = outcome.measured
    if run.injected:
        delays = np.array([_drawn_s(outcome, master) for master in masters])
    calm_s = float(np.average(delays[calm], weights=outcome.weights[calm]))

    last_s = median(map(decode_start_s, compress(masters, calm)))
    patience_s = run.settings.get("patience", _DEFAULT_PATIENCE_S)
    late_s = RoundWatch(Pace(last_s, last_s), Operation.FORWARD, patience_s, 1).late_s
    if not run.settings.get("steps_in", not run.injected):
        late_s = np.inf
    share_s = _share_s(outcome)
    if not run.injected and (slowdowns := [s.slowdown for s in findings.stragglers if s.slowdown]):
        calm_s = max(calm_s, min(max(slowdowns) * share_s, late_s + share_s))
    return _Kind(calm_s, late_s, patience_s, share_s)


def _share_s(outcome: Outcome) -> float:
    """The time to compute an even share of the rows, at a worker's usual pace."""
    paces = [
        sum(chunk.compute_s for chunk in node.chunks) / returned_rows(node)
        for record in filter(outcome.in_one_trip, outcome.by_work)
        for node in record.masters[0].nodes
        if not node.copy_of and returned_rows(node)
    ]
    (plan,) = outcome.plan.masters
    return median(paces or [0]) * plan.rows / len(plan.nodes)


def _drawn_s(outcome: Outcome, master: MasterRecord) -> float:
    """The slowest of a product's draws on an even share, and the overhead that it had."""
    if master.modelled_s is None:
        return master.delay_s
    (plan,), scenario = outcome.plan.masters, outcome.plan.scenario
    drawn_s = max(
        scenario.law(0, node.node).latency
        + (node.compute_draw_s or 0) * plan.rows / len(plan.nodes)
        for node in master.nodes
    )
    return drawn_s + max(master.delay_s - master.modelled_s, 0)
