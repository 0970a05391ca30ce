"""A x in the making. Plain results go straight to their place, and parity fills in for any gap."""

from collections.abc import Sequence

import numpy as np

from rayshard.coding import rounding
from rayshard.coding.arrays import as_real
from rayshard.coding.checks.fingerprints import Fingerprinter
from rayshard.coding.encoding import Encoding
from rayshard.coding.operation import Operation
from rayshard.coding.products.product import (
    MASTER,
    Allocate,
    MissingBlocksError,
    Multiply,
    Part,
    Product,
    UnverifiedError,
)
from rayshard.coding.scaling import ZERO_ROW, column_norms, shifted

# Scaled rows and vectors have norms below 2, so no result is larger than this.
_LARGEST_RESULT = 4
_UNDERFLOWING = -1000


class ForwardProduct(Product):
    """A x, from any K blocks.

    An audit has one more vector: a mix of the others plus the weights of the fingerprints. So each
    row's results must add up to its fingerprint, which shows a wrong result and a damaged row.
    """

    operation = Operation.FORWARD

    def __init__(
        self, encoding: Encoding, vectors: np.ndarray, allocate: Allocate, audit: bool = False
    ) -> None:
        super().__init__(encoding, vectors, allocate, audit)
        self._width = vectors.shape[1]
        # Who supplied each block that is in.
        self._present: dict[int, int] = {}
        self._parity: dict[int, np.ndarray] = {}
        self._extra = 1
        if self.audit:
            self._mix = rounding.random_weights(np.random.default_rng(), self._width)
            weights = Fingerprinter(encoding.shape[1]).weights.astype(float) * 2.0**self.shift
            self._vectors = np.column_stack([self._vectors, self._vectors @ self._mix + weights])
            self._out = np.empty((len(self._out), self._width + 1), self._dtype)

    def add(self, part: Part) -> None:
        partition, end = self._encoding.partition, 0
        for block in part.blocks.tolist():
            values = part.values[end : (end := end + partition.height(block))]
            if block not in self._present:
                self._present[block] = part.supplier
                if block < len(partition.places):
                    self._out[partition.places[block]] = values
                else:
                    self._parity[block] = values

    def _own_result(self, block: int, rows: range, multiply: Multiply) -> np.ndarray:
        shape = self._encoding.partition.height(block), self._vectors.shape[1]
        values = np.zeros(shape, self._dtype)
        values[: len(rows)] = multiply(rows, self._vectors, self.operation)
        return values

    def _counting(self, suppliers: Sequence[int]) -> list[Part]:
        places = self._encoding.partition.places
        return [
            Part(np.array([b]), self._out[places[b]] if b < len(places) else self._parity[b], who)
            for b, who in self._present.items()
        ]

    def _take_back(self, blocks: np.ndarray) -> None:
        for block in blocks.tolist():
            del self._present[block]
            self._parity.pop(block, None)

    def _assemble(self, suppliers: Sequence[int]) -> np.ndarray:
        plain = self._encoding.plain_blocks
        self.used[:plain], self.used[plain:] = True, False
        if len(self._present) - len(self._parity) < plain:
            missing = [block for block in range(plain) if block not in self._present]
            self.used[missing], self.used[self._recover(missing)] = False, True
        if MASTER in suppliers:
            self.used[[b for b, who in self._present.items() if who == MASTER]] = False
        return self._out[: self._encoding.shape[0], : self._width]

    def _recover(self, missing: list[int]) -> np.ndarray:
        """Fill in the missing blocks, and return the parity blocks that it took."""
        encoding, plain, parity = self._encoding, self._encoding.plain_blocks, list(self._parity)
        if not (self.audit or encoding.checks_decoding):
            raise UnverifiedError
        out = encoding.partition.stacked(self._out)
        exponents = encoding.partition.stacked(encoding.known.exponents) + self.shift
        results = np.empty((max(parity) + 1, *out.shape[1:]), rounding.widest(self._dtype))
        shifted(out, -exponents, results[:plain])
        results[parity] = mixed = np.array(list(self._parity.values())) * 2.0**-self.shift
        present = np.zeros(len(results), bool)
        present[list(self._present)] = True
        largest = column_norms(mixed[..., : self._width].reshape(len(mixed), -1)).max()
        size = float(np.fmin(largest / len(mixed) ** 0.5, _LARGEST_RESULT))
        most, in_audit = (
            rounding.most_gain(encoding.dtype, dtype, plain, self._checksum.terms, size)
            for dtype in (self._dtype, results.dtype)
        )
        used, gain = encoding.code.recover(results, present, most)
        if most < gain <= in_audit:
            raise UnverifiedError
        out[missing] = shifted(results[missing], exponents[missing])
        decoded = (Part(np.array([block]), out[block], MASTER) for block in missing)
        if not gain <= most or (self.audit and any(len(self._wrong_blocks(p)) for p in decoded)):
            # One equation to spare nearly always cures an ill-conditioned set.
            extra, self._extra = self._extra, 2 * self._extra
            raise MissingBlocksError(np.array(missing[:extra]))
        return used

    def _wrong_blocks(self, part: Part) -> np.ndarray:
        encoding, values = self._encoding, part.values
        known = encoding.fingerprints(part.blocks[0])
        found = self._scaled(
            values[:, -1:] - values[:, :-1] @ self._mix[:, np.newaxis], known.exponents
        )
        within = rounding.audit_threshold(encoding.dtype, self._checksum.terms, self._width)
        right = abs(found[:, 0] - known.values) <= within
        # Beside the very largest rows, no shift can keep the very smallest from underflowing.
        right |= (known.exponents != ZERO_ROW) & (known.exponents + self.shift < _UNDERFLOWING)
        return part.blocks[:0] if right.all() else part.blocks

    def _distance(self, part: Part) -> float:
        encoding, block = self._encoding, part.blocks[0]
        exponents = encoding.fingerprints(block).exponents
        if block < encoding.plain_blocks:
            right = self._out[encoding.partition.places[block]]
        else:
            scaled = encoding.partition.stacked(shifted(self._out, -encoding.known.exponents))
            right = np.tensordot(encoding.code.parity[block - encoding.plain_blocks], scaled, 1)
        return float(abs(self._scaled(part.values - right[:, :-1], exponents)).max())

    def _scaled(self, values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """Results over the sizes of their rows. In a row of zeros, any but 0 is infinite."""
        shifts = -(exponents + self.shift)[:, np.newaxis]
        return np.ldexp(as_real(np.ascontiguousarray(values)), shifts).view(values.dtype)
