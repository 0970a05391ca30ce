"""Aᴴ y and Aᴴ A x in the making. Each task gives the sum over its blocks, and the tasks add up."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from rayshard.coding import rounding
from rayshard.coding.arrays import error_bound
from rayshard.coding.checks.checksums import Checksum
from rayshard.coding.encoding import Encoding
from rayshard.coding.operation import Operation
from rayshard.coding.products.product import (
    MASTER,
    Allocate,
    Basis,
    MissingBlocksError,
    Multiply,
    Part,
    Product,
    TwoTripsError,
    UnverifiedError,
)
from rayshard.coding.scaling import column_norms, shifted


class AdjointProduct(Product):
    """Aᴴ y, from the plain blocks or from another basis. Each task has checksums of its own."""

    operation = Operation.ADJOINT

    def inputs(self, blocks: np.ndarray, basis: Basis | None) -> tuple[np.ndarray, list[int]]:
        numbers, starts = blocks.tolist(), self._encoding.layout(blocks).starts
        if basis:
            return np.concatenate([basis.vectors[block] for block in numbers]), starts
        if (rows := self._encoding.partition.stretch(numbers)) and rows.stop <= len(self._vectors):
            return self._vectors[rows], starts
        return np.concatenate([self._plain(block) for block in numbers]), starts

    def basis(self, available: Collection[int]) -> Basis | None:
        plain = self._encoding.plain_blocks
        missing = [block for block in range(plain) if block not in available]
        spare = [block for block in available if block >= plain]
        # More parity than is needed takes longer, but amplifies rounding less.
        found = self._basis(missing, spare[: len(missing)])
        return found or (self._basis(missing, spare) if len(spare) > len(missing) else None)

    @np.errstate(all="ignore")
    def _basis(self, missing: list[int], spare: list[int]) -> Basis | None:
        """Parity takes on the missing rows' part of y, and the plain blocks undo the rest of it."""
        encoding, plain = self._encoding, self._encoding.plain_blocks
        if not (found := encoding.code.stand_ins(missing, spare)):
            return None
        (spare, inverse), exponents = found, encoding.partition.stacked(encoding.known.exponents)
        owed = np.array([self._plain(block) for block in missing], rounding.widest(self._dtype))
        taken = np.tensordot(inverse.T, shifted(owed, exponents[missing]), axes=1)
        # Rounding in a mixed column is large beside that column where only small rows use it.
        sizes = column_norms(taken.reshape(-1, taken.shape[2])) * self._checksums.imbalance
        gain = float((sizes / np.maximum(column_norms(self._vectors), 2.0**self.shift)).max())
        if not gain <= rounding.most_gain(encoding.dtype, self._dtype, plain, 0, 0):
            return None
        vectors = dict(zip(spare, taken.astype(self._dtype), strict=True))
        mixes = encoding.code.parity[np.array(spare) - plain]
        for block in (block for block in range(plain) if block not in missing):
            undone = shifted(np.tensordot(mixes[:, block], taken, axes=1), -exponents[block])
            vectors[block] = (self._plain(block) - undone).astype(self._dtype)
        if not all(np.isfinite(part).all() for part in vectors.values()):
            return None
        return Basis(frozenset(vectors), vectors, gain)

    def _plain(self, block: int) -> np.ndarray:
        """A plain block's part of y, with zeros for the rows that fill it up."""
        part = self._vectors[self._encoding.partition.places[block]]
        lacking = self._encoding.partition.height(block) - len(part)
        return np.pad(part, ((0, lacking), (0, 0))) if lacking else part

    def _own_result(self, block: int, rows: range, multiply: Multiply) -> np.ndarray:
        reads, _ = self.operation.sides(slice(rows.start, rows.stop), slice(None))
        return multiply(rows, self._vectors[reads], self.operation)[self._encoding.columns[block]]

    def _counting(self, suppliers: Sequence[int]) -> list[Part]:
        chosen = (part for part in self._parts if suppliers[part.blocks[0]] == part.supplier)
        return list({part.blocks[0]: part for part in chosen}.values())

    def _assemble(self, suppliers: Sequence[int]) -> np.ndarray:
        encoding, checksum, parts = self._encoding, self._checksum, self._counting(suppliers)
        self._out[:], self.used[:] = 0, False
        for part in parts:
            encoding.layout(part.blocks).scatter(part.values, self._out)
            self.used[part.blocks] = part.supplier != MASTER
        dtype, plain, basis = encoding.dtype, encoding.plain_blocks, parts[0].basis
        if basis and not self.audit:
            if basis.gain > rounding.most_gain(dtype, self._dtype, plain, checksum.terms, 1):
                raise UnverifiedError
        elif basis and not checksum.holds(self._out, self._vectors, error_bound(dtype)):
            # Every node was right, so what remains is rounding that decoding amplified.
            raise MissingBlocksError(np.setdiff1d(range(plain), list(basis.blocks)))
        return self._out

    def _wrong_blocks(self, part: Part) -> np.ndarray:
        dtype, checksum = self._encoding.dtype, self._checksum
        sums = np.concatenate([self._sums(block) for block in part.blocks.tolist()], axis=1)
        within = error_bound(dtype)
        if part.basis:
            within += rounding.mixing_noise(dtype, checksum.groups.size or 1) * part.basis.gain
        right = checksum.holds(
            self._whole(part), self.inputs(part.blocks, part.basis)[0], within, sums
        )
        return part.blocks[:0] if right else part.blocks

    def _distance(self, part: Part) -> float:
        same = (p for p in self._parts if not p.basis and np.array_equal(p.blocks, part.blocks))
        if part.basis or not (right := next(same, None)):
            return 0.0
        gaps = abs(self._whole(part._replace(values=part.values - right.values))).max(axis=1)
        return float((gaps * abs(self._checksum.weights)).max())

    def _whole(self, part: Part) -> np.ndarray:
        """A part's sum, with every column."""
        whole = np.zeros_like(self._out)
        self._encoding.layout(part.blocks).scatter(part.values, whole)
        return whole

    def _sums(self, block: int) -> np.ndarray:
        """A block's columns of the checksums. Those of parity follow from the others'."""
        encoding, sums = self._encoding, self._checksum.sums
        if block < encoding.plain_blocks:
            return sums[:, encoding.partition.places[block]]
        scaled = encoding.partition.stacked(shifted(sums.T, -encoding.known.exponents))
        return np.tensordot(encoding.code.parity[block - encoding.plain_blocks], scaled, 1).T


class Weighting(NamedTuple):
    """The diagonal of W in Aᴴ W A x, no entry of which is over 1, and that product's checksum."""

    weights: np.ndarray
    checksum: Checksum


class GramProduct(AdjointProduct):
    """Aᴴ A x in one trip, from the plain blocks. All else that it meets is left to two trips."""

    operation = Operation.GRAM
    inputs = Product.inputs
    _weights: np.ndarray | None = None

    def __init__(
        self, encoding: Encoding, vectors: np.ndarray, allocate: Allocate, audit: bool = False
    ) -> None:
        if audit or not encoding.checksums or self.operation not in encoding.checksums.of:
            raise TwoTripsError
        super().__init__(encoding, vectors, allocate)
        if self.audit:
            raise TwoTripsError

    def weigh(self, weighting: Weighting | None) -> None:
        """Make it Aᴴ W A x. A master that has no such weighting leaves that to two trips."""
        if not weighting:
            raise TwoTripsError
        self._weights, self._checksum = weighting
        if self._checksum.audits_due:
            self._checksum.audits_due -= 1
            raise TwoTripsError

    def weights_of(self, blocks: np.ndarray) -> np.ndarray:
        assert self._weights is not None
        places = self._encoding.partition.places
        return np.concatenate([self._weights[places[block]] for block in blocks.tolist()])

    def _own_result(self, block: int, rows: range, multiply: Multiply) -> np.ndarray:
        if self._weights is None:
            return super()._own_result(block, rows, multiply)
        half = multiply(rows, self._vectors, Operation.FORWARD)
        half *= self._weights[rows.start : rows.stop, np.newaxis]
        return multiply(rows, half, Operation.ADJOINT)[self._encoding.columns[block]]

    def basis(self, available: Collection[int]) -> None:
        if len(available) >= self._encoding.plain_blocks:
            raise TwoTripsError
