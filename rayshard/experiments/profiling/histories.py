"""From a watch to each node's stalls, slow spells and lasting change, and what they amount to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import grey_opening, median_filter
from scipy.sparse.csgraph import connected_components

from rayshard.experiments.profiling.watch import Watch
from rayshard.model.clock.stalls import RecordedStalls, Spell, Timeline
from rayshard.model.measured.counters import Counters
from rayshard.stragglers.causes import Diagnosis, diagnose
from rayshard.stragglers.evidence import Lateness
from rayshard.stragglers.judgement import ENOUGH_STALLS, ENOUGH_WATCH_S
from rayshard.stragglers.speeds import SLOW_FACTOR, has_changed
from rayshard.stragglers.stalls import find_stalls

SPELL_ROUNDS = 9
# Caches sway a tiny product. That is no slowness unless it makes this part of the whole task.
NOTABLE_PART = 0.1
# On a crowded machine, one of so many rounds finds a core free.
CROWDED_SPELL_ROUNDS = 27
# A change is sought between these parts of the watch, with some parts and seconds on each side.
PARTS, LEAST_PARTS, LEAST_SIDE_S = 20, 3, 1.0
# A node suffers if it loses this part of its time.
NOTABLE_LOSS = 0.02
# Brief stalls that all nodes have alike come from the watch's own load on the master and the cores.
# A node is excused so many times what the others lose to them, up to that part of its time.
BRIEF_STALL_S, NOISE_FACTOR, MOST_NOISE = 0.02, 2, 0.08
# A node is starved, and not stopped, if it showed life in stalls that make this part of them all.
STARVED_PART = 1 / 3
# When its turn comes, it keeps the core until about the next tick of the kernel's clock.
TURN_S = 3e-3
TOGETHER_CORRELATION = 0.5
# So that a node that stopped for good still gives a scenario that can be read.
LAST_MOMENT = 0.998


@dataclass(frozen=True)
class Change:
    """A lasting change: from `at_s` into the watch, a node took `factor` times as long as before.

    Of that, `steady_factor` is in its steady speed, and the rest is in stalls.
    """

    at_s: float
    factor: float
    steady_factor: float


@dataclass(frozen=True)
class NodeHistory:
    """One node's stalls and lasting change. After a `change`, `stalls` holds only the time since.

    `timeline` has the same stalls, each with the speed that its turns on a core gave the node.
    Of the time `lost`, the part `noise` is no fault of the node's.
    """

    stalls: RecordedStalls | None
    change: Change | None
    timeline: RecordedStalls | None = None
    noise: float = 0.0

    @property
    def lost(self) -> float:
        return self.stalls.lost if self.stalls else 0.0

    @property
    def suffers(self) -> bool:
        return self.lost - self.noise >= NOTABLE_LOSS

    @property
    def has_slow_spells(self) -> bool:
        return self.stalls is not None and any(spell.speed for spell in self.stalls.spells)


def histories(watch: Watch) -> dict[str, NodeHistory]:
    slowness = _slowness(watch)
    common, found = _common_slowness(slowness), {}
    for column, node in enumerate(watch.nodes):
        stalls = _stalls(watch, column)
        change = _change(watch, column, stalls, slowness[:, column] / common)
        since = change.at_s if change else 0.0
        slow = _slow_spells(watch, _beside_neighbours(watch, slowness, column), since)
        whole = _record([*stalls, *slow], since, watch.seconds)
        timeline = _record([*_with_turns(watch, column, stalls), *slow], since, watch.seconds)
        found[node.name] = NodeHistory(whole, change, timeline)
    return _with_noise(found)


def _with_noise(found: dict[str, NodeHistory]) -> dict[str, NodeHistory]:
    def lost_briefly(stalls: RecordedStalls) -> float:
        lengths = (s.length for s in stalls.spells if not s.speed and s.length < BRIEF_STALL_S)
        return sum(lengths) / stalls.period

    brief = {name: lost_briefly(own.stalls) if own.stalls else 0.0 for name, own in found.items()}

    def noise(name: str) -> float:
        others = [lost for other, lost in brief.items() if other != name] or [0.0]
        return min(brief[name], NOISE_FACTOR * float(np.median(others)), MOST_NOISE)

    return {name: replace(own, noise=noise(name)) for name, own in found.items()}


def together(found: dict[str, NodeHistory], seconds: float) -> list[list[str]]:
    """The groups of nodes that mostly suffer at the same moments."""
    edges = np.linspace(0, seconds, 4001)
    speeds = {
        name: np.diff(history.stalls.timeline(0, name).work_by(edges))
        for name, history in found.items()
        if history.stalls and history.suffers and not history.change
    }
    if len(speeds) < 2:
        return []
    count, groups = connected_components(np.corrcoef([*speeds.values()]) > TOGETHER_CORRELATION)
    named = ([n for n, g in zip(speeds, groups, strict=True) if g == i] for i in range(count))
    return [names for names in named if len(names) > 1]


def seconds_needed(found: dict[str, NodeHistory], seconds: float) -> float | None:
    """How long a watch would have been enough to tell, or None if this one was."""
    needed = ENOUGH_WATCH_S
    for history in found.values():
        if history.stalls and history.suffers:
            # One long stall among many brief ones is still just one.
            losses = np.array([s.length * (1 - s.speed) for s in history.stalls.spells])
            telling = losses.sum() ** 2 / (losses @ losses)
            needed = max(needed, history.stalls.period * ENOUGH_STALLS / telling)
            needed = max(needed, seconds + 1) if telling < ENOUGH_STALLS else needed
    return needed if needed > seconds else None


def watch_causes(
    watch: Watch,
    found: Mapping[str, NodeHistory],
    counters: Sequence[Counters],
    injected: bool = False,
) -> dict[str, Diagnosis]:
    """The causes of the nodes that suffered in a profile's watch, or became slower in it."""
    late = {}
    for node, history in found.items():
        change = history.change
        origin = watch.began + (change.at_s if change else 0)
        if history.stalls and history.suffers:
            spells = history.stalls.spells
            spans = [
                (origin + spell.start, origin + spell.start + spell.length) for spell in spells
            ]
            lost_s = sum(spell.length * (1 - spell.speed) for spell in spells)
            late[node] = Lateness(spans, lost_s / sum(spell.length for spell in spells))
        elif change and change.factor > 1:
            late[node] = Lateness([(origin, watch.began + watch.seconds)], 1 - 1 / change.factor)
    hosts = {node.name: node.machine for node in watch.nodes}
    return diagnose(counters, late, hosts, late if injected else ())


def _stalls(watch: Watch, column: int) -> list[Spell]:
    stalls = find_stalls(watch.sightings(column), lambda k: watch.started[max(k, 0)], math.inf)
    queue_s = watch.queue_s(column)
    return [Spell(s.start_s, max(s.length_s - queue_s, s.length_s / 2)) for s in stalls]


def _with_turns(watch: Watch, column: int, stalls: list[Spell]) -> list[Spell]:
    """A node that competes for a core gets a turn now and then, so its stalls have a speed."""
    node, signs = watch.nodes[column], np.array(watch.signs_of_life(column))
    # The sign that comes with a stall's end is no turn within it.
    turns = [((signs > s.start) & (signs < s.start + s.length - node.allowance_s)) for s in stalls]
    counts = [int(own.sum()) for own in turns]
    lengths = np.array([stall.length for stall in stalls])
    if lengths @ np.sign(counts) < STARVED_PART * lengths.sum():
        return stalls
    # So many signs divide a stall into one more wait, and each wait earns a turn.
    return [
        stall._replace(speed=min((count + 1) * TURN_S / stall.length, 0.5) * bool(count))
        for stall, count in zip(stalls, counts, strict=True)
    ]


def _slowness(watch: Watch) -> np.ndarray:
    """Each node's own timing of its share over its steady time, or NaN where it says nothing.

    On a crowded machine that timing holds waits for a core, so only the quickest nearby counts.
    """
    telling = ~watch.late & watch.full[:, np.newaxis]
    slowness = np.where(telling, watch.compute / [node.compute_s for node in watch.nodes], np.nan)
    for node, own, seen in zip(watch.nodes, slowness.T, telling.T, strict=True):
        if node.machine in watch.crowded and seen.any():
            own[seen] = grey_opening(own[seen], CROWDED_SPELL_ROUNDS, mode="mirror")
        own[abs(own - 1) * node.compute_s < NOTABLE_PART * (node.work_s + node.latency_s)] = 1
    return slowness


def _common_slowness(slowness: np.ndarray) -> float:
    """How much slower most nodes are at their best, for working all at once, as on one memory."""
    best = [np.nanquantile(own, 0.1) for own in slowness.T if np.isfinite(own).any()]
    return max(float(np.median(best)), 1.0) if len(best) > 2 else 1.0


def _beside_neighbours(watch: Watch, slowness: np.ndarray, column: int) -> np.ndarray:
    """What slows all the nodes of a crowded machine alike is in its number of cores."""
    machine = watch.nodes[column].machine
    own = slowness[:, column].copy()
    if machine in watch.crowded and len(columns := watch.machines[machine]) > 2:
        seen = np.isfinite(own)
        own[seen] /= np.nanmedian(slowness[seen][:, columns], axis=1)
    return own


def _slow_spells(watch: Watch, slowness: np.ndarray, since: float) -> list[Spell]:
    rounds = np.flatnonzero(np.isfinite(slowness) & (watch.started >= since))
    if len(rounds) < 3 * SPELL_ROUNDS:
        return []
    smooth = median_filter(slowness[rounds], SPELL_ROUNDS, mode="mirror")
    steady = np.quantile(smooth, 0.25)
    slow = smooth > SLOW_FACTOR * steady
    times = np.append(watch.started[rounds], watch.seconds)
    spells = []
    for first, end in np.flatnonzero(np.diff(slow, prepend=False, append=False)).reshape(-1, 2):
        if end - first >= SPELL_ROUNDS:
            speed = float(steady / smooth[first:end].mean())
            spells.append(Spell(float(times[first]), float(times[end] - times[first]), speed))
    return spells


def _change(watch: Watch, column: int, stalls: list[Spell], slowness: np.ndarray) -> Change | None:
    """The moment that best divides the watch into a faster and a slower side, if any does."""
    seen = np.isfinite(slowness)
    if seen.sum() < 3 * SPELL_ROUNDS:
        return None
    times, smooth = watch.started[seen], median_filter(slowness[seen], SPELL_ROUNDS, mode="mirror")
    edges = np.linspace(0, watch.seconds, PARTS + 1)
    running = np.diff(Timeline(stalls, watch.seconds).work_by(edges)) / np.diff(edges)
    steady = np.interp(np.linspace(0, watch.seconds, PARTS * 16), times, smooth)
    steady = np.median(steady.reshape(PARTS, -1), axis=1)
    speeds = np.maximum(running, 1e-9) / steady

    def misfit(part: int) -> float:
        return float(part * speeds[:part].var() + (PARTS - part) * speeds[part:].var())

    part = min(range(LEAST_PARTS, PARTS - LEAST_PARTS + 1), key=misfit)
    slower, faster = sorted([speeds[:part], speeds[part:]], key=np.mean)
    if (
        min(edges[part], watch.seconds - edges[part]) >= LEAST_SIDE_S
        and faster.mean() > SLOW_FACTOR * slower.mean()
        and np.quantile(faster, 0.1) > np.quantile(slower, 0.9)
        and has_changed(faster, slower)
        # A node that did no work at all was in one long stall.
        and np.median(slower) > 0.01 * faster.mean()
    ):
        factor = speeds[:part].mean() / speeds[part:].mean()
        steady_factor = np.median(steady[part:]) / np.median(steady[:part])
        return Change(float(edges[part]), float(factor), float(steady_factor))
    # It may have changed before the watch began. On a crowded machine that looks like sharing.
    alone = watch.nodes[column].machine not in watch.crowded
    if alone and (throughout := float(np.quantile(steady, 0.1))) > SLOW_FACTOR:
        return Change(0.0, throughout, throughout)
    return None


def _record(spells: list[Spell], start: float, end: float) -> RecordedStalls | None:
    within = _overlay(spells, start, start + LAST_MOMENT * (end - start))
    return RecordedStalls(end - start, within) if within else None


def _overlay(spells: list[Spell], start: float, end: float) -> tuple[Spell, ...]:
    """The spells between those times, counted from `start`. Where two overlap, the slower holds."""
    bounds = np.clip([(s.start, s.start + s.length) for s in spells], start, end).reshape(-1, 2)
    edges = np.unique(bounds)
    speeds = np.ones(len(edges))
    for (first, last), spell in zip(np.searchsorted(edges, bounds), spells, strict=True):
        speeds[first:last] = np.minimum(speeds[first:last], spell.speed)
    return tuple(
        Spell(first - start, last - first, speed)
        for (first, last), speed in zip(pairwise(edges.tolist()), speeds.tolist(), strict=False)
        if speed < 1
    )
