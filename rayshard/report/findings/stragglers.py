"""Which nodes to blame, and for what."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import takewhile
from statistics import median, median_low
from typing import Literal

import numpy as np

from rayshard.formats.runs.records import SavedRun
from rayshard.model.measured.detection import Stall
from rayshard.report.findings.causes import Cause, Diagnosis, diagnose
from rayshard.report.findings.clock import Clock
from rayshard.report.findings.evidence import Lateness
from rayshard.report.findings.replay import Cost
from rayshard.report.findings.speeds import SlowSpell
from rayshard.report.outcomes import Outcome, stopped_s

# Any machine pauses now and then. Stalls count from this many, of this length in seconds,
_LONG_STALLS = ((1, 1.0), (3, 0.1))
# or from this many that fill this share of the time. The smaller share must also stand out.
_HEAVY_STALLS, _FREQUENT_STALLS = (3, 0.08), (5, 0.02)
# By this factor one node stands out from another.
_OUTSTANDING = 5
# Over this many rounds, a node is blamed for merely standing out with this share of their time.
_ERRATIC_ROUNDS, _ERRATIC_SHARE = 100, 0.1
_LOST_AFTER_S = 1.0
# Stalls within this factor of a typical one are counted with it.
_ALIKE = 3


@dataclass(frozen=True)
class StallGroup:
    """So many stalls of like length, and their mean."""

    count: int
    length_s: float


@dataclass(frozen=True)
class Straggler:
    """`cost_s` is what the node adds to a mean round of the policy that it hurts most.

    `slowdown` is its time per row over the median node's. `first_round` and `last_round` bound a
    slow spell, and `first_round` is also where a lost node fell silent. `stall_s` is the length of
    the stalls that take the most time, and `stall_groups` has them all. The last four fields are
    those of `Diagnosis`.
    """

    node: str
    kind: Literal["stalls", "steady", "lost", "erratic"]
    cost_s: float = 0.0
    policy: str | None = None
    stalls: int = 0
    stall_s: float | None = None
    stalled_share: float = 0.0
    slowdown: float | None = None
    first_round: int | None = None
    last_round: int | None = None
    stall_groups: tuple[StallGroup, ...] = ()
    cause: Cause = "unknown"
    host: str | None = None
    evidence: str = ""
    remedy: str | None = None

    @property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis(self.cause, self.host, self.evidence, self.remedy)


def telling_stalls(
    stalls: dict[str, list[Stall]], clock: Clock, nodes: Sequence[str]
) -> dict[str, list[Stall]]:
    """The stalls of those among `nodes` that have more than background noise."""
    shares = {node: _stalled_share(stalls.get(node, []), clock) for node in nodes}
    worst = max((shares[node] for node, own in stalls.items() if not _loss(own)), default=0)
    usual = median_low(shares.values())

    def telling(node: str) -> bool:
        lengths = [stall.length_s for stall in stalls[node]]
        if any(sum(s >= length_s for s in lengths) >= count for count, length_s in _LONG_STALLS):
            return True
        heavy, frequent = (
            len(lengths) >= count and shares[node] >= max(share, worst / _OUTSTANDING)
            for count, share in (_HEAVY_STALLS, _FREQUENT_STALLS)
        )
        return heavy or (frequent and shares[node] >= _OUTSTANDING * usual)

    return {node: own for node, own in stalls.items() if telling(node)}


def _stalled_share(stalls: list[Stall], clock: Clock) -> float:
    return min(sum(stall.length_s for stall in stalls) / clock.watched_s, 1.0)


def stalled_in(
    outcome: Outcome, stalls: dict[str, list[Stall]], clock: Clock
) -> dict[int, Collection[str]]:
    """By round number, the nodes that were in a stall during that round of a policy."""
    stalled = defaultdict(set)
    for node, own in stalls.items():
        for stall in own:
            first = np.searchsorted(clock.ends, stall.start_s, side="right")
            for record in clock.rounds[first : np.searchsorted(clock.starts, stall.end_s)]:
                if record.policy == outcome.policy:
                    stalled[record.round].add(node)
    return dict(stalled)


def blame(
    stalls: dict[str, list[Stall]],
    spells: dict[str, SlowSpell],
    costs: dict[str, Cost],
    clock: Clock,
    nodes: Sequence[str],
) -> list[Straggler]:
    """The stragglers among `nodes`, costliest first."""
    medians = {p: median(c.by_node.get(node, 0) for node in nodes) for p, c in costs.items()}
    found = []
    for node in nodes:
        cost_s, policy = max((cost.by_node.get(node, 0.0), name) for name, cost in costs.items())
        straggler = Straggler(node, "erratic", cost_s, policy)
        if spell := spells.get(node):
            straggler = replace(straggler, kind="steady", **asdict(spell))
        if node in stalls:
            straggler = _with_stalls(straggler, stalls[node], clock)
        least_s = max(_ERRATIC_SHARE * costs[policy].measured_s, _OUTSTANDING * medians[policy])
        erratic = cost_s >= least_s and len(clock.rounds) >= _ERRATIC_ROUNDS * len(costs)
        if erratic or straggler.kind != "erratic":
            found.append(straggler)
    return sorted(found, key=lambda straggler: -straggler.cost_s)


def _with_stalls(straggler: Straggler, stalls: list[Stall], clock: Clock) -> Straggler:
    share = _stalled_share(stalls, clock)
    if loss := _loss(stalls):
        return replace(straggler, kind="lost", stalled_share=share, first_round=loss.round)
    sharp = [stall for stall in stalls if stall.sharp]
    lengths = np.array([s.length_s for s in (sharp if len(sharp) >= 3 else stalls)])
    # Many slight pauses must not hide the length of the stalls that take the time.
    return replace(
        straggler,
        kind="stalls",
        stalls=len(stalls),
        stall_s=float(lengths[lengths * _OUTSTANDING >= _weighty_s(lengths)].mean()),
        stall_groups=stall_groups([stall.length_s for stall in stalls]),
        stalled_share=share,
    )


def stall_groups(lengths_s: Sequence[float]) -> tuple[StallGroup, ...]:
    """All the stalls, in groups that one mean describes fairly, the longest first."""
    groups, rest = [], np.array(lengths_s)
    while rest.size:
        weighty_s = _weighty_s(rest)
        alike = (weighty_s <= rest * _ALIKE) & (rest <= weighty_s * _ALIKE)
        groups.append(StallGroup(int(alike.sum()), float(rest[alike].mean())))
        rest = rest[~alike]
    return tuple(sorted(groups, key=lambda group: -group.length_s))


def _weighty_s(lengths: np.ndarray) -> float:
    """The median by time lost."""
    return float(np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf"))


def with_causes(
    stragglers: Sequence[Straggler], stalls: dict[str, list[Stall]], run: SavedRun, clock: Clock
) -> list[Straggler]:
    late = {s.node: _lateness(s, stalls.get(s.node, []), run, clock) for s in stragglers}
    scripted = run.plans[0].scenario.stalls
    injected = [
        straggler.node
        for straggler in (stragglers if run.injected else ())
        if straggler.slowdown or straggler.kind == "erratic" or straggler.node in scripted
    ]
    found = diagnose(run.counters, late, run.hosts, injected)
    return [replace(straggler, **asdict(found[straggler.node])) for straggler in stragglers]


def _lateness(straggler: Straggler, stalls: list[Stall], run: SavedRun, clock: Clock) -> Lateness:
    """Its stalls, or else the rounds in which it was slow, and how far behind the median node."""
    if not clock.exact:
        return Lateness([])
    if stalls:
        return Lateness([(clock.unix(stall.start_s), clock.unix(stall.end_s)) for stall in stalls])
    spell = SlowSpell(1.0, straggler.first_round, straggler.last_round)
    places = [place for place, record in enumerate(clock.rounds) if spell.covers(record.round)]
    lost_s = 0.0
    for record in (clock.rounds[place] for place in places):
        behind = [0.0]
        for master in record.masters:
            ends = {n.node: stopped_s(master, n) for n in master.nodes if not n.copy_of}
            behind.append(ends.get(straggler.node, 0.0) - median_low(ends.values() or [0.0]))
        lost_s += max(behind) * run.weights.get(record.round, 1.0)
    start, end = clock.unix(clock.starts[places[0]]), clock.unix(clock.ends[places[-1]])
    return Lateness([(start, end)], min(lost_s / (end - start), 0.99))


def _loss(stalls: list[Stall]) -> Stall | None:
    """The stall from which a node never came back, if that is unlike its other stalls."""
    last = list(takewhile(lambda stall: not stall.ended, reversed(stalls)))
    longest_s = max((stall.length_s for stall in stalls if stall.ended), default=0)
    silence_s = sum(stall.length_s for stall in last)
    return last[-1] if silence_s >= max(_LOST_AFTER_S, 3 * longest_s) else None
