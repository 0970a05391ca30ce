"""A master's matrix and vectors, from the scenario's files or from the seed."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayshard.coding.arrays import as_real, working_dtype
from rayshard.errors import InputError
from rayshard.experiments.reference import Reference
from rayshard.formats.matrices.files import Matrix, read_matrix, read_vector
from rayshard.model.scenario import Master

# Products in a row get different vectors, so that a stale result could not pass for a fresh one.
_SEEDED_VECTORS = 3


@dataclass(frozen=True)
class Inputs:
    """A master's matrix, and the vectors that its products take in turn."""

    matrix: Matrix
    vectors: tuple[np.ndarray, ...]

    @property
    def dtype(self) -> np.dtype:
        """The type that NumPy would compute this product in."""
        return np.result_type(working_dtype(self.matrix.dtype), self.vectors[0].dtype)

    def column(self, turn: int) -> np.ndarray:
        """The vector for the `turn`-th product, shape (cols, 1)."""
        return self.vectors[turn % len(self.vectors)].astype(self.dtype)[:, np.newaxis]

    def error(self, turn: int, result: np.ndarray) -> float:
        return self._references[turn % len(self.vectors)].error(result.ravel())

    @cached_property
    def _references(self) -> list[Reference]:
        return [Reference(self.matrix, vector) for vector in self.vectors]


def master_inputs(master: Master, seed: int) -> Inputs:
    rng = np.random.default_rng([seed, zlib.crc32(master.name.encode())])
    if master.matrix:
        matrix = read_matrix(master.matrix)
    else:
        matrix = _gaussian(rng, (master.rows, master.cols), np.dtype(master.dtype))
    if matrix.shape != (master.rows, master.cols):
        raise InputError(f"{master.matrix} has changed shape. Load the scenario again.")
    if master.vector:
        return Inputs(matrix, (read_vector(master.vector),))
    shape = _SEEDED_VECTORS, master.cols
    return Inputs(matrix, tuple(_gaussian(rng, shape, working_dtype(matrix.dtype))))


def _gaussian(rng: np.random.Generator, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    values = np.empty(shape, dtype)
    parts = as_real(values)
    rng.standard_normal(out=parts, dtype=parts.dtype)
    return values
