"""Delay laws, their seeded draws, and the rule for when a chunk is ready. Times are seconds."""

import math
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from rayshard.model.clock.stalls import Timeline
from rayshard.model.laws import RowTime, Samples, ScipyLaw, ShiftedExponential

Mode = Literal["ship", "resident"]
Delays = Literal["model", "none", "trace"]

_DRAWS_AHEAD = 8


@dataclass(frozen=True)
class DelayLaw:
    """The law of the time that one node takes per row of one master's matrix, at full shares.

    `compute` and `link` are the two laws, whatever their kind. `latency` is paid once a round,
    whatever the load.

    The other fields are a scenario file's keys. In the paper's law, computing takes `shift` (its a)
    plus an exponential time of `rate` (u), and sending an exponential time of `link_rate` (γ).
    Where there are samples or a SciPy law, those three are only a fit, for the paper's formulas.
    """

    shift: float
    rate: float
    link_rate: float = math.inf
    latency: float = 0.0
    samples: tuple[float, ...] = field(default=(), repr=False)
    link_samples: tuple[float, ...] = field(default=(), repr=False)
    law: ScipyLaw | None = None
    link_law: ScipyLaw | None = None

    @cached_property
    def compute(self) -> RowTime:
        return _stated(self.law, self.samples) or ShiftedExponential(self.shift, self.rate)

    @cached_property
    def link(self) -> RowTime:
        return _stated(self.link_law, self.link_samples) or ShiftedExponential(0.0, self.link_rate)

    @property
    def mean_compute(self) -> float:
        return self.compute.mean

    @property
    def mean_link(self) -> float:
        return self.link.mean

    @property
    def tail_index(self) -> float:
        return min(self.compute.tail_index, self.link.tail_index)

    def without_samples(self) -> "DelayLaw":
        """This law with any samples replaced by their fit. A SciPy law stays as it is."""
        return replace(self, samples=(), link_samples=())

    def without_link(self) -> "DelayLaw":
        return replace(self, link_rate=math.inf, link_samples=(), link_law=None)

    def slowed(self, factor: float) -> "DelayLaw":
        """This law with its times per row multiplied by `factor`. The latency stays."""
        return replace(
            self,
            shift=self.shift * factor,
            rate=self.rate / factor,
            link_rate=self.link_rate / factor,
            samples=tuple(sample * factor for sample in self.samples),
            link_samples=tuple(sample * factor for sample in self.link_samples),
            law=self.law and self.law.scaled(factor),
            link_law=self.link_law and self.link_law.scaled(factor),
        )

    def scaled(self, factor: float) -> "DelayLaw":
        """This law with every time multiplied by `factor`."""
        return replace(self.slowed(factor), latency=self.latency * factor)

    def draw(self, rng: np.random.Generator, trials: int) -> tuple[np.ndarray, np.ndarray]:
        """Link and compute times per row, each of shape (trials,)."""
        return self.link.draw(rng, trials), self.compute.draw(rng, trials)


def _stated(law: ScipyLaw | None, samples: tuple[float, ...]) -> RowTime | None:
    return law or (Samples(samples) if samples else None)


@dataclass(frozen=True)
class Slowdown:
    """A change of speed: from round `from_round` on, a row takes `factor` times as long."""

    from_round: int
    factor: float


@dataclass(frozen=True)
class DelaySource:
    """The draws of one master and node. They depend on no policy, so all meet the same ones.

    The clock of the node's `stalls` starts at the Unix time `origin`.
    """

    law: DelayLaw
    seed: int
    master: str
    node: str
    slowdown: Slowdown | None = None
    stalls: Timeline | None = None
    origin: float = 0.0

    def draw(self, round_index: int) -> tuple[float, float]:
        """The link and compute time per row in one round."""
        names = (zlib.crc32(name.encode()) for name in (self.master, self.node))
        link, compute = self.law.draw(np.random.default_rng([self.seed, round_index, *names]), 1)
        factor = 1.0
        if self.slowdown and round_index >= self.slowdown.from_round:
            factor = self.slowdown.factor
        return float(link[0]) * factor, float(compute[0]) * factor

    def next_draw(self, round_index: int) -> tuple[float, float]:
        """The same as `draw`, and cheaper for rounds in order, as a product empties the caches."""
        if round_index not in self._ahead:
            self._ahead.clear()
            coming = range(round_index, round_index + _DRAWS_AHEAD)
            self._ahead.update((index, self.draw(index)) for index in coming)
        return self._ahead[round_index]

    @cached_property
    def _ahead(self) -> dict[int, tuple[float, float]]:
        return {}


def chunk_ready_times(
    link: np.ndarray | float,
    compute: np.ndarray | float,
    chunk_rows: int,
    chunks: int,
    mode: Mode,
) -> np.ndarray:
    """When each chunk's result is ready, shape (..., chunks), from per-row times of shape (...).

    Sending and computing overlap: chunk j is ready at s + c + (j − 1) · max(s, c). A resident
    shard waits only for the vector, which is as long as one row. The caller divides the times by
    the node's shares, and adds its latency.
    """
    link = np.asarray(link)[..., np.newaxis]
    work = np.asarray(compute)[..., np.newaxis] * chunk_rows
    earlier = np.arange(chunks)
    if mode == "resident":
        return link + work + earlier * work
    send = link * chunk_rows
    return send + work + earlier * np.maximum(send, work)


def rows_computed(
    link: np.ndarray | float,
    compute: np.ndarray | float,
    chunk_rows: int,
    chunks: int,
    mode: Mode,
    seconds: np.ndarray | float,
) -> np.ndarray:
    """The rows that a node has computed `seconds` into its task, with its unfinished chunk's."""
    work = np.maximum(np.multiply(compute, chunk_rows), 1e-300)
    send = np.multiply(link, chunk_rows if mode == "ship" else 1)
    step = np.maximum(send, work) if mode == "ship" else work
    whole, rest = np.divmod(np.clip(seconds - send, 0, chunks * step), step)
    return chunk_rows * np.minimum(whole + np.minimum(rest, work) / work, chunks)
