"""Rounds one after another, as a run plays them: each starts when the last has ended.

A plan that waits meets a stall once, and then has a calm spell of quick rounds. So its delays
depend on what runs between its rounds, and plans are simulated in the turns that they will take.
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rayshard.model.clock.backlog import Backlog
from rayshard.model.clock.balancing import PooledWorkers
from rayshard.model.clock.moments import Moments, random_starts
from rayshard.model.clock.round import SimulatedRound, comes_evenly, pace
from rayshard.model.plan import Plan

# Draws depend on where a batch ends, so every plan must use the same size.
BATCH_TRIALS = 2048
# Stretches of time are played side by side. Each has about this many turns of all the plans.
STRETCHES = 1024
COUNTED_TURNS = 16
SETTLING_TURNS = 2
MAX_TIMES_AT_ONCE = 1 << 19


class Batch(NamedTuple):
    """Each plan's delays in some rounds, shape (masters, rounds), stretch by stretch."""

    delays: list[np.ndarray]
    stretches: int


def batches_alike(plans: Sequence[Plan], trials: int, seed: int) -> Iterator[Batch]:
    """Batches of rounds that meet no stalls, in which all the plans meet the same draws."""
    players, rng = [Player(plan, seed) for plan in plans], np.random.default_rng(seed)
    for done in range(0, trials, BATCH_TRIALS):
        size = min(BATCH_TRIALS, trials - done)
        moments = Moments({}, np.zeros(size), rng.random(size))
        yield Batch([player.play(moments) for player in players], size)


def batches_in_turn(plans: Sequence[Plan], seed: int) -> Iterator[Batch]:
    """Endless batches of the rounds that start within random stretches of equal length.

    To count a fixed number of rounds from a random moment would favour the long ones.
    """
    scenario = plans[0].scenario
    timelines = scenario.timelines(seed)
    pause = scenario.costs.pause if scenario.costs else 0.0
    rng = np.random.default_rng(seed)
    players = [Player(plan, seed) for plan in plans]

    def play(player: Player, starts: np.ndarray, owes: dict[str, np.ndarray]) -> np.ndarray:
        return player.play(Moments(timelines, starts, rng.random(len(starts)), owes))

    first = random_starts(timelines, rng, STRETCHES)
    turn = sum(np.quantile(play(player, first, {}).max(axis=0), 0.1) + pause for player in players)
    while True:
        now = random_starts(timelines, rng, STRETCHES)
        # Like the other overheads, it counts only in a scenario that states its costs.
        backlog = Backlog(timelines if scenario.costs else {}, STRETCHES, pause)
        opens = now + SETTLING_TURNS * turn
        closes = opens + COUNTED_TURNS * turn
        counted: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in plans]
        while (now < closes).any():
            for plan, player, found in zip(plans, players, counted, strict=True):
                if len(going := np.flatnonzero(now < closes)):
                    delays = play(player, now[going], backlog.owed(going))
                    within = now[going] >= opens[going]
                    found.append((going[within], delays[:, within]))
                    lasted = delays.max(axis=0)
                    backlog.add_round(plan, going, now[going], lasted)
                    now[going] += lasted + pause
        yield Batch([_by_stretch(found) for found in counted], STRETCHES)


def _by_stretch(found: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """In this order, the first rounds of a batch are as fair a sample as all of it."""
    stretches, delays = zip(*found, strict=True)
    return np.hstack(delays)[:, np.argsort(np.concatenate(stretches), kind="stable")]


class Player:
    """One plan's rounds. Each master and node has a stream of draws that depends on no policy."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self._plan = plan
        self._streams = [
            [
                np.random.default_rng([seed, *(zlib.crc32(n.encode()) for n in (m.name, p.node))])
                for p in m.nodes
            ]
            for m in plan.masters
        ]

    def play(self, moments: Moments) -> np.ndarray:
        """Each master's delays in rounds that start at `moments`, shape (masters, trials)."""
        plan, delays = self._plan, []
        pooled = None
        if len(plan.masters) > 1 and plan.masters[0].rule.pools_workers:
            pooled = PooledWorkers(len(plan.scenario.workers), len(moments.starts))
        for index, master in enumerate(plan.masters):
            draws = self._draw(index, len(moments.starts))
            parts = self._parts(index, *draws, moments)
            delays.append(np.concatenate([part.delays(part.play()) for part in parts]))
            if pooled:
                pooled.add_master(pace(*draws, plan.mode), master.rows)
            del draws
        return np.maximum(delays, pooled.delays() if pooled else 0.0)

    def computed_rows(self, moments: Moments) -> float:
        """The mean rows that nodes have computed by the time that their masters have enough."""
        trials, total = len(moments.starts), 0.0
        for index in range(len(self._plan.masters)):
            for part in self._parts(index, *self._draw(index, trials), moments):
                ending = part.play()
                total += np.broadcast_to(ending.computed_rows(), ending.enough.shape).sum()
        return float(total / trials)

    def _draw(self, index: int, trials: int) -> tuple[np.ndarray, np.ndarray]:
        nodes = self._plan.masters[index].nodes
        link, compute = np.empty((2, len(nodes), trials))
        for i, (node, rng) in enumerate(zip(nodes, self._streams[index], strict=True)):
            link[i], compute[i] = self._plan.scenario.law(index, node.node).draw(rng, trials)
        return link.T, compute.T

    def _parts(
        self, index: int, link: np.ndarray, compute: np.ndarray, moments: Moments
    ) -> Iterator[SimulatedRound]:
        nodes = self._plan.masters[index].nodes
        times = len(nodes) if comes_evenly(self._plan, index) else sum(n.chunks for n in nodes)
        step = max(1, MAX_TIMES_AT_ONCE // times)
        for start in range(0, len(link), step):
            part = slice(start, start + step)
            yield SimulatedRound(self._plan, index, link[part], compute[part], moments[part])
