"""Finding the nodes that take longer over a row than their peers, round after round."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median, median_low

import numpy as np
from scipy.stats import mannwhitneyu

from rayshard.formats.runs.records import SavedRun
from rayshard.model.rounds import MasterRecord, NodeRecord
from rayshard.report.outcomes import Outcome, returned_rows
from rayshard.report.shipping import Shipping

SLOW_FACTOR = 1.5
# A node's own clock may show this much that is not work.
_OVERHEAD_S = 2e-4
_WINDOW_ROUNDS, _MOST_WINDOWS = 30, 10


@dataclass(frozen=True)
class SlowSpell:
    """A node took `slowdown` times as long as the median one. None is an end of the run."""

    slowdown: float
    first_round: int | None
    last_round: int | None

    def covers(self, round_index: int) -> bool:
        ended = self.last_round is not None and round_index > self.last_round
        return round_index >= (self.first_round or 0) and not ended


def find_slow_spells(
    run: SavedRun, outcomes: Sequence[Outcome], shipping: Shipping
) -> dict[str, SlowSpell]:
    """Each slow node's longest spell, for the master that it serves worst."""
    spells = [
        spell
        for index in range(len(outcomes[0].plan.masters))
        for spell in _spells(run, _relative_paces(run, outcomes, shipping, index)).items()
    ]
    return dict(sorted(spells, key=lambda item: item[1].slowdown))


def _spells(run: SavedRun, paces: dict[str, dict[int, float]]) -> dict[str, SlowSpell]:
    rounds = sorted({index for series in paces.values() for index in series})
    if len(paces) < 2:
        return {}
    count = min(max(len(rounds) // _WINDOW_ROUNDS, 1), _MOST_WINDOWS)
    windows = [window.tolist() for window in np.array_split(rounds, count)]
    factors: dict[str, dict[int, float]] = defaultdict(dict)
    for number, window in enumerate(windows):
        seen = {node: [own[i] for i in window if i in own] for node, own in paces.items()}
        levels = {node: _level(run, values) for node, values in seen.items() if len(values) >= 3}
        for node, level in levels.items():
            factors[node][number] = level / median_low(levels.values())

    spells = {}
    for node, by_window in factors.items():
        runs = groupby(by_window.items(), key=lambda item: item[1] >= SLOW_FACTOR)
        slow = max((dict(items) for is_slow, items in runs if is_slow), key=len, default={})
        if len(slow) < min(len(by_window), 2):
            continue
        if _beyond_chance(node, paces, windows[min(slow)][0], windows[max(slow)][-1]):
            slowdown, first, last = median(slow.values()), None, None
            if min(slow) > min(by_window):
                before = windows[min(slow) - 1] + windows[min(slow)]
                first = _edge(paces[node], before, slowdown)
            if max(slow) < max(by_window):
                after = windows[max(slow)] + windows[max(slow) + 1]
                last = _edge(paces[node], after[::-1], slowdown)
            spells[node] = SlowSpell(slowdown, first, last)
    return spells


def _edge(paces: dict[int, float], rounds: list[int], slowdown: float) -> int:
    """The one of `rounds` that best parts quick tasks before it from slow ones after."""
    seen = [index for index in rounds if index in paces]
    votes = [1 if paces[index] ** 2 >= slowdown else -1 for index in seen]
    return seen[int(np.argmin(np.cumsum([0, *votes[:-1]])))]


def _level(run: SavedRun, paces: Sequence[float]) -> float:
    # Real workers that share cores interrupt each other, which spoils all but the quickest tasks.
    return float(np.mean(paces) if run.injected else np.quantile(paces, 0.15))


def _beyond_chance(node: str, paces: dict[str, dict[int, float]], first: int, last: int) -> bool:
    own: list[float] = []
    others: list[float] = []
    for name, series in paces.items():
        (own if name == node else others).extend(p for i, p in series.items() if first <= i <= last)
    return bool(mannwhitneyu(own, others, alternative="greater").pvalue < 0.02 / len(paces))


def _relative_paces(
    run: SavedRun, outcomes: Sequence[Outcome], shipping: Shipping, master_index: int
) -> dict[str, dict[int, float]]:
    """By node and round: time per row for one master, with that policy's median node as 1."""
    apart = run.workers_apart
    relative: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for outcome in outcomes:
        seen = defaultdict(list)
        for record in filter(outcome.in_one_trip, outcome.by_work):
            master = record.masters[master_index]
            shipped_s = shipping.seconds(record.policy, master_index, master)
            for node, pace, blur in _paces(master, outcome.plan.mode, apart, shipped_s):
                seen[node].append((record.round, pace, blur))
        levels = [_level(run, [pace for _, pace, _ in own]) for own in seen.values()]
        usual = median_low(levels or [0])
        for node, own in seen.items() if usual > 0 else ():
            for round_index, pace, blur in own:
                relative[node][round_index].append(max(pace - blur, min(pace, usual)) / usual)
    return {
        node: {index: median(values) for index, values in series.items()}
        for node, series in relative.items()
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
    usual_transit_s = median([transit_s(node) for node in own_tasks if node.chunks] or [0])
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


def transit_s(node: NodeRecord) -> float:
    """The part of an answered task's time that the node's own clock did not see."""
    last = node.chunks[-1]
    return max(last.arrived_s - (node.dispatched_s or 0) - last.ready_s, 0)
