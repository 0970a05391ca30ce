"""Timing products in turns, so that a noisy spell of the machine hits every peer."""

import os
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

STALL_S = 0.2
ERROR_BOUND = 1e-10
# A solver meets a stall among calm products, and so must whatever learns from recent ones.
_CALM_BEFORE_A_STALL = 3
_FEWEST_IN_A_TURN = 3

Multiply = Callable[[np.ndarray], np.ndarray]


class Workload:
    """Vectors, or batches of `width`, with their products. A check then needs no product.

    With `gram` the products are Aᵀ A x.
    """

    def __init__(
        self, matrix: Any, width: int | None = None, adjoint: bool = False, gram: bool = False
    ) -> None:
        self.adjoint = adjoint
        matrix = matrix.T if adjoint else matrix
        shape = (matrix.shape[1], width) if width else (matrix.shape[1],)
        rng = np.random.default_rng(1)
        self._vectors = [rng.standard_normal(shape) for _ in range(2)]
        self._products = [matrix @ vector for vector in self._vectors]
        self._row_norms = _row_norms(matrix)
        if gram:
            self._products = [matrix.T @ product for product in self._products]
            self._row_norms = _row_norms(matrix.T) * np.linalg.norm(self._row_norms)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, Callable[[np.ndarray], None]]:
        """A new vector and the check of its product, which an earlier product would fail."""
        index, factor = rng.integers(len(self._vectors)), rng.uniform(1, 2)
        vector = factor * self._vectors[index]

        def check(result: np.ndarray) -> None:
            expected = factor * self._products[index]
            # Not np.linalg.norm, whose BLAS threads would spin on into the next product.
            scale = np.multiply.outer(self._row_norms, np.sqrt((vector**2).sum(axis=0)))
            if result.shape != expected.shape:
                raise AssertionError(f"a product has shape {result.shape}, not {expected.shape}")
            if wrong := np.count_nonzero(~(np.abs(result - expected) <= ERROR_BOUND * scale)):
                raise AssertionError(f"a product is wrong in {wrong} of {result.size} entries")

        return vector, check


def _row_norms(matrix: Any) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return np.sqrt((matrix**2).sum(axis=1))


class Sample(NamedTuple):
    """`stepped_in` is None for a peer that has no master."""

    seconds: float
    stepped_in: bool | None = None


class Turn(NamedTuple):
    """Up to `products` products, each with `stalled` workers stopped, for about `seconds`."""

    workload: Workload
    products: int
    stalled: int = 0
    seconds: float = np.inf
    seed: int = 0


class Player(Protocol):
    def play(self, turn: Turn) -> list[Sample]: ...


@dataclass
class Peer:
    """`pids` are the workers that a stall may hit. `rest_s` is a pause after each turn."""

    multiply: Multiply
    adjoint: Multiply | None = None
    pids: Sequence[int] = ()
    stepped_in: Callable[[], bool | None] = lambda: None
    rest_s: float = 0.0

    def play(self, turn: Turn) -> list[Sample]:
        rng = np.random.default_rng(turn.seed)
        samples: list[Sample] = []
        # The peer before has taken the caches.
        self.time_product(turn.workload, rng)
        end = time.perf_counter() + turn.seconds
        while len(samples) < turn.products:
            victims = []
            if turn.stalled:
                victims = rng.choice(self.pids, turn.stalled, replace=False).tolist()
                for _ in range(_CALM_BEFORE_A_STALL):
                    self.time_product(turn.workload, rng)
            samples.append(self.time_product(turn.workload, rng, victims))
            if len(samples) >= _FEWEST_IN_A_TURN and time.perf_counter() > end:
                break
        time.sleep(self.rest_s)
        return samples

    def time_product(
        self, workload: Workload, rng: np.random.Generator, victims: Sequence[int] = ()
    ) -> Sample:
        multiply = self.adjoint if workload.adjoint else self.multiply
        assert multiply, "this peer has no adjoint"
        vector, check = workload.draw(rng)
        with _stalled(victims):
            start = time.perf_counter()
            result = multiply(vector)
            seconds = time.perf_counter() - start
        check(result)
        return Sample(seconds, self.stepped_in())


def signal_all(pids: Iterable[int], number: signal.Signals) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


@contextmanager
def _stalled(pids: Sequence[int]) -> Iterator[None]:
    if not pids:
        yield
        return
    waker = threading.Timer(STALL_S, signal_all, (pids, signal.SIGCONT))
    waker.start()
    try:
        # A worker that is gone is an error here: the product would pass for a stalled one.
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        waker.join()
        # Let the workers clear their late tasks.
        time.sleep(0.01)


@dataclass
class Case:
    """How many `products` each peer makes in all. A peer stops early at its `seconds`."""

    workload: Workload
    products: Mapping[str, int]
    stalled: int = 0
    seconds: Mapping[str, float] = field(default_factory=dict)


Samples = dict[str, dict[str, list[Sample]]]


def measure(peers: Mapping[str, Player], cases: Mapping[str, Case], turns: int) -> Samples:
    """The samples by case and peer. Cases take turns too, after one turn that is not counted."""
    samples: Samples = {label: defaultdict(list) for label in cases}
    for number in range(turns + 1):
        for label, case in cases.items():
            for name, peer in peers.items():
                products = len(range(max(0, number - 1), case.products.get(name, 0), turns))
                if not products or (case.stalled and not number):
                    continue
                seconds = case.seconds.get(name, np.inf) / turns
                played = peer.play(Turn(case.workload, products, case.stalled, seconds, number))
                if number:
                    samples[label][name] += played
    return {label: dict(by_peer) for label, by_peer in samples.items()}
