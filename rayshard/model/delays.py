"""Delay laws, their seeded draws, and the rule for when a chunk is ready. Times are seconds."""

import math
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from rayshard.model.clock.stalls import Timeline

Mode = Literal["ship", "resident"]
Delays = Literal["model", "none", "trace"]

_DRAWS_AHEAD = 8


@dataclass(frozen=True)
class DelayLaw:
    """How long one node takes per row of one master's matrix, at full shares.

    Computing takes `shift` (the paper's a) plus an exponential time of `rate` (u). Sending takes
    an exponential time of `link_rate` (γ). `latency` is paid once a round, whatever the load.
    `samples` and `link_samples` are measured times per row. Where present they are the law, and
    the parameters are their fit.
    """

    shift: float
    rate: float
    link_rate: float = math.inf
    latency: float = 0.0
    samples: tuple[float, ...] = field(default=(), repr=False)
    link_samples: tuple[float, ...] = field(default=(), repr=False)

    @property
    def mean_compute(self) -> float:
        return float(np.mean(self.samples)) if self.samples else self.shift + 1 / self.rate

    @property
    def mean_link(self) -> float:
        return float(np.mean(self.link_samples)) if self.link_samples else 1 / self.link_rate

    def fitted(self) -> "DelayLaw":
        """The shifted-exponential law alone, without samples."""
        return replace(self, samples=(), link_samples=())

    def without_link(self) -> "DelayLaw":
        return replace(self, link_rate=math.inf, link_samples=())

    def scaled(self, factor: float) -> "DelayLaw":
        """This law with every time multiplied by `factor`."""
        return DelayLaw(
            self.shift * factor,
            self.rate / factor,
            self.link_rate / factor,
            self.latency * factor,
            tuple(sample * factor for sample in self.samples),
            tuple(sample * factor for sample in self.link_samples),
        )

    def draw(self, rng: np.random.Generator, trials: int) -> tuple[np.ndarray, np.ndarray]:
        """Link and compute times per row, each of shape (trials,)."""
        if self.link_samples:
            link = _resample(self.link_samples, rng, trials)
        else:
            link = rng.standard_exponential(trials) / self.link_rate
        if self.samples:
            return link, _resample(self.samples, rng, trials)
        return link, self.shift + rng.standard_exponential(trials) / self.rate


def _resample(samples: tuple[float, ...], rng: np.random.Generator, trials: int) -> np.ndarray:
    picks = rng.integers(len(samples), size=trials)
    if trials < len(samples):
        # A node draws once a round, and must not convert a long trace each time.
        return np.array([samples[pick] for pick in picks])
    return np.asarray(samples)[picks]


@dataclass(frozen=True)
class Slowdown:
    """From round `from_round` on, a worker's injected times are `factor` times as long."""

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
