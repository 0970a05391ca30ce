"""Which nodes to blame for a window of rounds, and for what."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import takewhile
from statistics import median, median_low
from typing import Literal

import numpy as np

from rayshard.stragglers.causes import Cause, Diagnosis, diagnose
from rayshard.stragglers.clock import Clock
from rayshard.stragglers.evidence import Lateness
from rayshard.stragglers.masters import with_masters_stalls
from rayshard.stragglers.paces import SlowSpell, judge_paces
from rayshard.stragglers.replay import Cost, straggling_cost
from rayshard.stragglers.shipping import Shipping
from rayshard.stragglers.sightings import window_stalls
from rayshard.stragglers.speeds import FALSE_ALARMS
from rayshard.stragglers.stalls import Stall
from rayshard.stragglers.window import Series, Window, stopped_s, tasks

# It takes so many seconds to rule stalls out, and so many stalls to tell how often they come.
ENOUGH_WATCH_S, ENOUGH_STALLS = 5.0, 10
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
    """A group of stalls of similar length: their `count` and their mean length."""

    count: int
    length_s: float


@dataclass(frozen=True)
class Straggler:
    """A node that is to blame, with how it straggles. The last four fields are its `Diagnosis`.

    `cost_s` is what it adds to a mean round of the `policy` that it hurts most. `slowdown` is its
    time per row over the median node's. `first_round` and `last_round` bound a slow spell, and
    `first_round` is also where a lost node fell silent. `stall_s` is the length of the stalls that
    take the most time, and `stall_groups` has them all.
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


@dataclass(frozen=True)
class Judgement:
    """The verdict on a window's nodes: which of them straggled, and at what cost.

    Attributes:
        stragglers: Those to blame, costliest first.
        stalls: The stalls of those that have more than background noise.
        held_masters: The masters among them that were themselves held up, so that no node's
            answer was read. Coding cannot hide that.
        slowdowns: Each node's time per row over the median node's, where the window shows it.
        costs: What straggling cost each policy.
    """

    clock: Clock
    stragglers: Sequence[Straggler]
    stalls: dict[str, list[Stall]]
    held_masters: Collection[str]
    slowdowns: dict[str, float]
    costs: dict[str, Cost]


def judge(window: Window, *, priced: bool = True) -> Judgement:
    """Judge a window in which some round finished.

    Only if it is `priced` are the rounds replayed, which gives the costs and the erratic nodes.
    """
    clock, shipping = Clock(window), Shipping(window)
    slowdowns, spells = judge_paces(window, shipping)
    stalls = window_stalls(window, clock, spells, shipping)
    stalls, held = with_masters_stalls(stalls, window, clock)
    nodes = list(dict.fromkeys([*(node.node for _, _, node in tasks(clock.rounds)), *held]))
    stalls = _telling_stalls(stalls, clock, nodes)
    costs = {
        series.policy: straggling_cost(
            series, stalled_in(series, stalls, clock), window.workers_apart, shipping
        )
        for series in (window.played if priced else ())
    }
    stragglers = _with_causes(_blame(stalls, spells, costs, clock, nodes), stalls, window, clock)
    return Judgement(clock, stragglers, stalls, held & stalls.keys(), slowdowns, costs)


def _telling_stalls(
    stalls: dict[str, list[Stall]], clock: Clock, nodes: Sequence[str]
) -> dict[str, list[Stall]]:
    """The stalls of those among `nodes` that have more than background noise."""
    shares = {node: _stalled_share(stalls.get(node, []), clock) for node in nodes}
    worst = max((shares[node] for node, own in stalls.items() if not _loss(own)), default=0)
    usual = median_low(shares.values() or [0.0])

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
    # A sample of the rounds sees only some of the brief stalls, and each stands for the others.
    seconds = sum(max(stall.length_s, clock.spacing_s) for stall in stalls)
    return min(seconds / clock.watched_s, 1.0)


def stalled_in(
    series: Series, stalls: dict[str, list[Stall]], clock: Clock
) -> dict[int, Collection[str]]:
    """By round number, the nodes that were in a stall during that round of a policy."""
    stalled = defaultdict(set)
    for node, own in stalls.items():
        for stall in own:
            first = np.searchsorted(clock.ends, stall.start_s, side="right")
            for record in clock.rounds[first : np.searchsorted(clock.starts, stall.end_s)]:
                if record.policy == series.policy:
                    stalled[record.round].add(node)
    return dict(stalled)


def _blame(
    stalls: dict[str, list[Stall]],
    spells: dict[str, SlowSpell],
    costs: dict[str, Cost],
    clock: Clock,
    nodes: Sequence[str],
) -> list[Straggler]:
    """The stragglers among `nodes`, costliest first."""
    found = []
    for node in nodes:
        priced = ((cost.by_node.get(node, 0.0), policy) for policy, cost in costs.items())
        cost_s, policy = max(priced, default=(0.0, None))
        straggler = Straggler(node, "erratic", cost_s, policy)
        if spell := spells.get(node):
            straggler = replace(straggler, kind="steady", **asdict(spell))
        if node in stalls:
            straggler = _with_stalls(straggler, stalls[node], clock)
        enough = len(clock.rounds) >= _ERRATIC_ROUNDS * len(costs)
        if straggler.kind != "erratic" or (
            policy and enough and _erratic(node, costs[policy], nodes)
        ):
            found.append(straggler)
    return sorted(found, key=lambda straggler: -straggler.cost_s)


def _erratic(node: str, cost: Cost, nodes: Sequence[str]) -> bool:
    """Whether a node costs far more than the median one, and not through a few unlucky rounds."""
    from scipy.special import bdtrc

    usual_s = median(cost.by_node.get(name, 0.0) for name in nodes)
    if cost.by_node.get(node, 0.0) < max(_ERRATIC_SHARE * cost.measured_s, _OUTSTANDING * usual_s):
        return False
    own, usual = cost.held_up[node], median_low(cost.held_up[name] for name in nodes)
    return bool(bdtrc(own - 1, own + usual, 0.5) < FALSE_ALARMS / len(nodes))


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


def _with_causes(
    stragglers: Sequence[Straggler], stalls: dict[str, list[Stall]], window: Window, clock: Clock
) -> list[Straggler]:
    if not stragglers:
        return []
    late = {s.node: _lateness(s, stalls.get(s.node, []), window, clock) for s in stragglers}
    scripted = window.plans[0].scenario.stalls
    injected = [
        straggler.node
        for straggler in (stragglers if window.injected else ())
        if straggler.slowdown or straggler.kind == "erratic" or straggler.node in scripted
    ]
    found = diagnose(window.counters, late, window.hosts, injected)
    return [replace(straggler, **asdict(found[straggler.node])) for straggler in stragglers]


def _lateness(straggler: Straggler, stalls: list[Stall], window: Window, clock: Clock) -> Lateness:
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
        lost_s += max(behind) * window.weights.get(record.round, 1.0)
    start, end = clock.unix(clock.starts[places[0]]), clock.unix(clock.ends[places[-1]])
    return Lateness([(start, end)], min(lost_s / (end - start), 0.99))


def _loss(stalls: list[Stall]) -> Stall | None:
    """The stall from which a node never came back, if that is unlike its other stalls."""
    last = list(takewhile(lambda stall: not stall.ended, reversed(stalls)))
    longest_s = max((stall.length_s for stall in stalls if stall.ended), default=0)
    silence_s = sum(stall.length_s for stall in last)
    return last[-1] if silence_s >= max(_LOST_AFTER_S, 3 * longest_s) else None
