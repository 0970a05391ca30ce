"""Small operators whose every product is checked against NumPy or SciPy, for the drills."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

import rayshard

KINDS = ("dense", "sparse", "source", "narrow")
ERROR_BOUND = 1e-10
# A worker that fails checksums again and again rests for up to 30 s before each refill.
HEALING_S = 240
_WAYS = "A x", "Aᴴ y", "Aᴴ A x"


@dataclass
class Errors:
    """What the checks of products found."""

    products: int = 0
    wrong: int = 0
    caught: int = 0
    recomputed: int = 0
    worst_error: float = 0.0
    longest_s: float = 0.0

    def summary(self) -> str:
        return (
            f"{self.products} products, {self.wrong} wrong; worst error {self.worst_error:.1e}; "
            f"longest {self.longest_s:.1f} s.\n{self.caught} caught a wrong block, and in "
            f"{self.recomputed} the master saw to missing rows itself."
        )


class Subject:
    """A new operator of one of the `KINDS`. Its `ways` are A, Aᴴ and Aᴴ A."""

    def __init__(
        self,
        cluster: rayshard.Cluster,
        kind: str,
        rng: np.random.Generator,
        tolerate: int | Literal["auto"] = 1,
    ) -> None:
        self.kind = kind
        matrix, given = _make_matrix(kind, rng)
        start = time.monotonic()
        self.operator = op = cluster.operator(given, tolerate, patience=0.3, deadline=60)
        self.set_up_s = time.monotonic() - start
        rows, cols = (np.sqrt((matrix**2).sum(axis=axis)) for axis in (1, 0))
        # Each way's operator, its matrix, and the norms that its errors are measured by.
        self.ways = [
            (op, matrix, rows),
            (op.H, matrix.T, cols),
            (op.H @ op, matrix.T @ matrix, cols * np.linalg.norm(cols)),
        ]

    def check(self, way: int, rng: np.random.Generator, errors: Errors) -> None:
        operator, matrix, norms = self.ways[way]
        vector, start = rng.standard_normal(matrix.shape[1]), time.monotonic()
        result = operator @ vector
        errors.longest_s = max(errors.longest_s, time.monotonic() - start)
        error = np.max(np.abs(result - matrix @ vector) / norms) / np.linalg.norm(vector)
        errors.products += 1
        if not error <= ERROR_BOUND:
            errors.wrong += 1
            print(f"WRONG by {error:.1e}: {self.kind}, {_WAYS[way]}", flush=True)
        errors.worst_error = max(errors.worst_error, float(error))
        record = self.operator.last_round
        assert record
        errors.caught += any(node.status == "corrupt" for node in record.nodes)
        errors.recomputed += record.recomputed_rows > 0


def check_all(subjects: Sequence[Subject], rng: np.random.Generator, errors: Errors) -> None:
    for subject in subjects:
        for way in range(len(subject.ways)):
            subject.check(way, rng, errors)


def await_healing(
    cluster: rayshard.Cluster,
    workers: int,
    subjects: Sequence[Subject],
    rng: np.random.Generator,
    errors: Errors,
) -> None:
    """Multiply until there are so many `workers`, and every operator has its tolerance."""
    give_up = time.monotonic() + HEALING_S
    while True:
        check_all(subjects, rng, errors)
        tolerances = {subject.kind: subject.operator.tolerance for subject in subjects}
        if len(cluster.workers) == workers and all(tolerances.values()):
            return
        if time.monotonic() > give_up:
            raise AssertionError(
                f"not healed in {HEALING_S} s: {len(cluster.workers)} of {workers} workers, and "
                f"tolerances of {tolerances}"
            )
        time.sleep(0.05)


def _make_matrix(kind: str, rng: np.random.Generator) -> tuple[Any, Any]:
    """A matrix, and what an operator is to be made from."""
    if kind == "sparse":
        matrix = scipy.sparse.random_array((4000, 1000), density=0.02, random_state=rng).tocsr()
        return matrix, matrix
    if kind == "dense":
        return (matrix := rng.standard_normal((2000, 200))), matrix
    if kind == "narrow":
        # Beside rows of int16, five workers keep parity, which is the harder case than copies.
        return (narrow := rng.integers(0, 1000, (2000, 200), np.int16)).astype(float), narrow
    rows, cols = rng.standard_normal((2000, 1)), rng.standard_normal(200)
    source = rayshard.RowSource(lambda start, stop: np.cos(rows[start:stop] - cols), (2000, 200))
    return source.read(0, 2000), source
