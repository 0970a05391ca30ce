"""Each node's time for a row, round after round, and the spells in which it was slow."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean, median, median_low
from typing import NamedTuple

import numpy as np

from rayshard.model.rounds import MasterRecord
from rayshard.stragglers.shipping import Shipping
from rayshard.stragglers.speeds import FALSE_ALARMS, SLOW_FACTOR, Slowness, slow_stretch, slowdowns
from rayshard.stragglers.window import Window, returned_rows, transit_s

# A node's own clock may show this much that is not work.
_OVERHEAD_S = 2e-4
# A spell has ends only if the node was this many times further behind in it than outside it.
_LEAST_CHANGE = 1.25


@dataclass(frozen=True)
class SlowSpell:
    """A stretch of rounds in which a node took `slowdown` times as long as the median one.

    In place of a round, None is an end of the window.
    """

    slowdown: float
    first_round: int | None
    last_round: int | None

    def covers(self, round_index: int) -> bool:
        ended = self.last_round is not None and round_index > self.last_round
        return round_index >= (self.first_round or 0) and not ended


class _Paces(NamedTuple):
    """A node's relative time for a row, in the rounds that showed it."""

    rounds: np.ndarray
    values: np.ndarray


def judge_paces(
    window: Window, shipping: Shipping
) -> tuple[dict[str, float], dict[str, SlowSpell]]:
    """Every node's slowdown and each slow node's spell, for the master that it serves worst."""
    factors: dict[str, float] = {}
    spells: list[tuple[str, SlowSpell]] = []
    for index in range(len(window.plans[0].masters)):
        paces = _relative_paces(window, shipping, index)
        overall = slowdowns(
            {n: own.values for n, own in paces.items()}, steadily=not window.injected
        )
        for node, slowdown in overall.items():
            factors[node] = max(factors.get(node, 0.0), slowdown.factor)
            if spell := _passing_spell(node, paces, not window.injected):
                spells.append((node, spell))
            elif slowdown.slow:
                spells.append((node, SlowSpell(slowdown.factor, None, None)))
    return factors, dict(sorted(spells, key=lambda item: item[1].slowdown))


def _passing_spell(node: str, paces: dict[str, _Paces], steadily: bool) -> SlowSpell | None:
    """A part of the window in which the node was slow, and clearly slower than in the rest."""
    rounds, values = paces[node]
    if values.max() < SLOW_FACTOR:
        return None
    stretch = slow_stretch(values, FALSE_ALARMS / len(paces))
    if stretch == slice(0, len(values)):
        return None
    first = int(rounds[stretch.start]) if stretch.start else None
    last = int(rounds[stretch.stop - 1]) if stretch.stop < len(rounds) else None

    def slowdown(inside: bool) -> Slowness | None:
        def chosen(own: _Paces) -> np.ndarray:
            within = (own.rounds >= (first or 0)) & (
                own.rounds <= (np.inf if last is None else last)
            )
            return own.values[within == inside]

        return slowdowns({n: chosen(own) for n, own in paces.items()}, steadily=steadily).get(node)

    during, otherwise = slowdown(inside=True), slowdown(inside=False)
    if during and otherwise and during.slow and during.factor >= _LEAST_CHANGE * otherwise.factor:
        return SlowSpell(during.factor, first, last)
    return None


def _relative_paces(window: Window, shipping: Shipping, master_index: int) -> dict[str, _Paces]:
    """For one master, with each policy's median node as 1."""
    apart = window.workers_apart
    relative: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for series in window.played:
        seen = defaultdict(list)
        for record in filter(series.in_one_trip, series.by_work):
            master = record.masters[master_index]
            shipped_s = shipping.seconds(record.policy, master_index, master)
            for node, pace, blur in _paces(master, series.plan.mode, apart, shipped_s):
                seen[node].append((record.round, pace, blur))
        usual = median_low([median(pace for _, pace, _ in own) for own in seen.values()] or [0])
        for node, own in seen.items() if usual > 0 else ():
            for round_index, pace, blur in own:
                relative[node][round_index].append(max(pace - blur, min(pace, usual)) / usual)
    return {
        node: _Paces(np.array(sorted(own)), np.array([fmean(own[i]) for i in sorted(own)]))
        for node, own in relative.items()
    }


def _paces(
    master: MasterRecord, mode: str, apart: bool, shipped_s: dict[str, float]
) -> list[tuple[str, float, float]]:
    """Each node's time per row, and how much of that may be overhead, or the others' shipping.

    The network counts only where the workers are `apart`, each on a machine of its own. Otherwise
    a wait for it cannot be told from a wait for a core.
    """
    own_tasks = [node for node in master.nodes if not node.copy_of]
    if shipped_s:
        # A master that ships is busy with that, and its own rows cross no link.
        own_tasks = [node for node in own_tasks if node.node != master.name]
    usual_transit_s = median([transit_s(n) for n in own_tasks if apart and n.chunks] or [0])
    paces = []
    for node in own_tasks:
        if node.compute_draw_s is not None:
            link_s = (node.link_draw_s or 0) * (mode == "ship" and node.node != master.name)
            paces.append((node.node, node.compute_draw_s + link_s, 0.0))
        elif rows := returned_rows(node):
            seconds, blur_s = sum(chunk.compute_s for chunk in node.chunks), _OVERHEAD_S
            if apart:
                seconds = node.chunks[-1].ready_s + max(transit_s(node) - usual_transit_s, 0)
                others_s = sum(shipped_s.values()) - shipped_s.get(node.node, 0)
                blur_s += min(others_s, node.chunks[-1].link_s)
            paces.append((node.node, seconds / rows, blur_s / rows))
    return paces
