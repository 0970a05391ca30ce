"""Which nodes to blame, and for what."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import takewhile
from statistics import median, median_low
from typing import Literal

import numpy as np

from rayshard.report.findings.clock import Clock
from rayshard.report.findings.replay import Cost
from rayshard.report.findings.speeds import SlowSpell
from rayshard.report.findings.stalls import Stall
from rayshard.report.outcomes import Outcome, weighted_quantile

# Any machine pauses now and then. Stalls count from this many, of this length in seconds,
_LONG_STALLS = ((1, 1.0), (3, 0.1))
# or from this many that fill this share of the time. The smaller share must also stand out.
_HEAVY_STALLS, _FREQUENT_STALLS = (3, 0.08), (5, 0.02)
# By this factor one node stands out from another.
_OUTSTANDING = 5
# Over this many rounds, a node is blamed for merely standing out with this share of their time.
_ERRATIC_ROUNDS, _ERRATIC_SHARE = 100, 0.1
_LOST_AFTER_S = 1.0


@dataclass(frozen=True)
class Straggler:
    """`cost_s` is what the node adds to a mean round of the policy that it hurts most.

    `slowdown` is its time per row over the median node's. `first_round` and `last_round` bound a
    slow spell, and `first_round` is also where a lost node fell silent.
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
    weighty_s = weighted_quantile(lengths, lengths / lengths.min(), 0.5)
    stall_s = float(lengths[lengths * _OUTSTANDING >= weighty_s].mean())
    return replace(
        straggler, kind="stalls", stalls=len(stalls), stall_s=stall_s, stalled_share=share
    )


def _loss(stalls: list[Stall]) -> Stall | None:
    """The stall from which a node never came back, if that is unlike its other stalls."""
    last = list(takewhile(lambda stall: not stall.ended, reversed(stalls)))
    longest_s = max((stall.length_s for stall in stalls if stall.ended), default=0)
    silence_s = sum(stall.length_s for stall in last)
    return last[-1] if silence_s >= max(_LOST_AFTER_S, 3 * longest_s) else None
