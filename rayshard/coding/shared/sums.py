"""Aᴴ y and Aᴴ A x in the making. Each task gives the sum over its blocks, and the tasks add up."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rayshard.coding.arrays import error_bound
from rayshard.coding.checked_rows import changed
from rayshard.coding.encoding import (
    MASTER,
    Allocate,
    Basis,
    MissingBlocksError,
    Multiplier,
    TwoTripsError,
    WrongBlocksError,
)
from rayshard.coding.operation import Operation
from rayshard.coding.shared.checks import agree
from rayshard.coding.shared.geometry import Geometry

# Rounding is taken to be this many times the machine's precision.
_ROUNDING = 4


class _Part(NamedTuple):
    blocks: np.ndarray
    values: np.ndarray
    supplier: int
    basis: Basis | None


class _Sum:
    """What both products share: the parts that have come, and adding up those that count."""

    def __init__(self, geometry: Geometry, vectors: np.ndarray, allocate: Allocate) -> None:
        self._geometry = geometry
        self._checks = geometry.checks
        self._vectors = vectors
        self._out = allocate((geometry.shape[1], vectors.shape[1]), geometry.dtype)
        self._parts: list[_Part] = []
        self.used = np.zeros(geometry.code.coded_blocks, bool)

    def add(
        self, blocks: np.ndarray, values: np.ndarray, supplier: int, basis: Basis | None
    ) -> None:
        self._parts.append(_Part(blocks, values, supplier, basis))

    def _add_up(self, suppliers: Sequence[int]) -> list[_Part]:
        parts = [part for part in self._parts if suppliers[part.blocks[0]] == part.supplier]
        self._out[:] = 0
        self.used[:] = False
        for part in parts:
            self._geometry.layout(part.blocks).scatter(part.values, self._out)
            self.used[part.blocks] = part.supplier != MASTER
        return parts


class AdjointProduct(_Sum):
    def inputs(self, blocks: np.ndarray, basis: Basis | None) -> tuple[np.ndarray, list[int]]:
        numbers, cuts = blocks.tolist(), self._geometry.cuts
        starts = self._geometry.layout(blocks).starts
        if basis:
            return np.concatenate([basis.vectors[block] for block in numbers]), starts
        first, stop = cuts[numbers[0]], cuts[numbers[-1] + 1]
        if numbers == list(range(numbers[0], numbers[-1] + 1)) and stop <= len(self._vectors):
            return self._vectors[first:stop], starts
        return np.concatenate([self._plain(block) for block in numbers]), starts

    def basis(self, available: Collection[int]) -> Basis | None:
        plain = self._geometry.plain_blocks
        missing = [block for block in range(plain) if block not in available]
        spare = [block for block in available if block >= plain]
        # More parity than is needed takes longer, but amplifies rounding less.
        found = self._basis(missing, spare[: len(missing)])
        return found or (self._basis(missing, spare) if len(spare) > len(missing) else None)

    @np.errstate(all="ignore")
    def _basis(self, missing: list[int], spare: list[int]) -> Basis | None:
        """Parity takes on the missing rows' part of y, and the plain blocks undo the rest of it."""
        geometry, plain = self._geometry, self._geometry.plain_blocks
        if not (found := geometry.code.stand_ins(missing, spare)):
            return None
        spare, inverse = found
        owed = np.array([self._plain(block) for block in missing]) * geometry.sizes[missing]
        taken = np.tensordot(inverse.T, owed, axes=1)
        # Rounding in a mixed column is large beside that column where only small rows use it.
        sizes = np.linalg.norm(taken * self._checks.imbalance, axis=(0, 1))
        gain = float((sizes / np.maximum(np.linalg.norm(self._vectors, axis=0), 1)).max())
        if not _ROUNDING * float(np.finfo(geometry.dtype).eps) * gain <= error_bound(
            geometry.dtype
        ):
            return None
        vectors = dict(zip(spare, taken.astype(geometry.dtype), strict=True))
        mixes = geometry.code.parity[np.array(spare) - plain]
        for block in (block for block in range(plain) if block not in missing):
            undone = np.tensordot(mixes[:, block], taken, axes=1) * geometry.scales[block]
            vectors[block] = (self._plain(block) - undone).astype(geometry.dtype)
        if not all(np.isfinite(part).all() for part in vectors.values()):
            return None
        return Basis(frozenset(vectors), vectors, gain)

    def recompute(
        self, blocks: Iterator[int], matrix: Multiplier
    ) -> Iterator[tuple[int, np.ndarray]]:
        for block in blocks:
            rows = self._geometry.matrix_rows(block)
            found = matrix.multiply(rows, self._vectors[rows.start : rows.stop], Operation.ADJOINT)
            values = found[self._checks.columns[block]]
            if not self._holds(_Part(np.array([block]), values, MASTER, None)):
                raise changed(rows)
            yield block, values

    # A corrupt result may hold anything, and the checksum is what rejects it.
    @np.errstate(all="ignore")
    def decode(self, suppliers: Sequence[int]) -> np.ndarray:
        checks, parts = self._checks, self._add_up(suppliers)
        wanted = checks.column_sums[: len(self._vectors)] @ self._vectors
        found = checks.column_weights @ self._out
        if agree(found, wanted, checks.fine_column_tolerance):
            return self._out
        if wrong := [part for part in parts if not self._holds(part)]:
            raise WrongBlocksError(np.concatenate([part.blocks for part in wrong]))
        if (basis := parts[0].basis) and not agree(found, wanted, checks.column_tolerance):
            # Every node was right, so what remains is rounding that decoding amplified.
            plain = range(self._geometry.plain_blocks)
            raise MissingBlocksError(np.array([b for b in plain if b not in basis.blocks]))
        return self._out

    def _plain(self, block: int) -> np.ndarray:
        """A plain block's part of y, with zeros for the rows that fill it up."""
        rows = self._geometry.rows(block)
        part = self._vectors[rows]
        lacking = rows.stop - rows.start - len(part)
        return np.pad(part, ((0, lacking), (0, 0))) if lacking else part

    def _holds(self, part: _Part) -> bool:
        geometry, checks = self._geometry, self._checks
        sums = np.concatenate([self._sums(block) for block in part.blocks.tolist()])
        wanted = sums @ self.inputs(part.blocks, part.basis)[0]
        found = geometry.layout(part.blocks).gather(checks.column_weights) @ part.values
        rounding = _ROUNDING * float(np.finfo(geometry.dtype).eps) * geometry.shape[1] ** 0.5
        slack = rounding * part.basis.gain if part.basis else 0.0
        # The master has the last word, so rough rounding must not fail its own result.
        own = part.supplier == MASTER
        within = checks.column_tolerance if own else checks.fine_column_tolerance
        return agree(found, wanted, within + slack)

    def _sums(self, block: int) -> np.ndarray:
        geometry, sums = self._geometry, self._checks.column_sums
        if block < geometry.plain_blocks:
            return sums[geometry.rows(block)]
        scaled = sums.reshape(geometry.plain_blocks, -1) * geometry.scales[..., 0]
        return geometry.code.parity[block - geometry.plain_blocks] @ scaled


class GramProduct(_Sum):
    """Only plain blocks serve it. Whatever else it meets is left to the two products."""

    def __init__(self, geometry: Geometry, vectors: np.ndarray, allocate: Allocate) -> None:
        if not geometry.checks.gram_fits:
            raise TwoTripsError
        super().__init__(geometry, vectors, allocate)

    def inputs(self, blocks: np.ndarray, basis: Basis | None) -> tuple[np.ndarray, list[int]]:
        layout = self._geometry.layout(blocks)
        return layout.gather(self._vectors), layout.starts

    def basis(self, available: Collection[int]) -> None:
        if len(available) >= self._geometry.plain_blocks:
            raise TwoTripsError

    def recompute(
        self, blocks: Iterator[int], matrix: Multiplier
    ) -> Iterator[tuple[int, np.ndarray]]:
        """These are verified with the rest, as there is a checksum only for the whole."""
        for block in blocks:
            found = matrix.multiply(
                self._geometry.matrix_rows(block), self._vectors, Operation.GRAM
            )
            yield block, found[self._checks.columns[block]]

    @np.errstate(all="ignore")
    def decode(self, suppliers: Sequence[int]) -> np.ndarray:
        checks = self._checks
        self._add_up(suppliers)
        found, wanted = checks.column_weights @ self._out, checks.gram_sums @ self._vectors
        if not agree(found, wanted, checks.fine_column_tolerance * checks.norm):
            raise TwoTripsError
        return self._out
