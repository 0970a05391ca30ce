"""A x in the making. Plain results go straight to their place, and parity fills in for any gap."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from rayshard.coding.checked_rows import changed
from rayshard.coding.encoding import (
    MASTER,
    Allocate,
    Basis,
    MissingBlocksError,
    Multiplier,
    WrongBlocksError,
)
from rayshard.coding.operation import Operation
from rayshard.coding.shared.checks import agree
from rayshard.coding.shared.geometry import Geometry


class ForwardProduct:
    def __init__(self, geometry: Geometry, vectors: np.ndarray, allocate: Allocate) -> None:
        self._geometry = geometry
        self._checks = geometry.checks
        self._vectors = vectors
        self._out = allocate((geometry.cuts[-1], vectors.shape[1]), geometry.dtype)
        self._parity: dict[int, np.ndarray] = {}
        self._present: set[int] = set()
        self._own: set[int] = set()
        self._extra = 1
        self.used = np.zeros(geometry.code.coded_blocks, bool)

    def inputs(self, blocks: np.ndarray, basis: Basis | None) -> tuple[np.ndarray, list[int]]:
        layout = self._geometry.layout(blocks)
        return layout.gather(self._vectors), layout.starts

    def basis(self, available: Collection[int]) -> None:
        """Any K blocks decode, so none need be chosen beforehand."""

    def add(
        self, blocks: np.ndarray, values: np.ndarray, supplier: int, basis: Basis | None
    ) -> None:
        cuts, plain, end = self._geometry.cuts, self._geometry.plain_blocks, 0
        numbers = blocks.tolist()
        run = range(numbers[0], numbers[0] + sum(block < plain for block in numbers))
        if run and numbers[: len(run)] == list(run) and self._present.isdisjoint(run):
            # A node's plain blocks mostly follow each other, and come before its parity.
            end = cuts[run.stop] - cuts[run.start]
            self._out[cuts[run.start] : cuts[run.stop]] = values[:end]
            self._present.update(run)
            if supplier == MASTER:
                self._own.update(run)
            del numbers[: len(run)]
        for block in numbers:
            first, stop = (cuts[block], cuts[block + 1]) if block < plain else (0, cuts[1])
            result = values[end : (end := end + stop - first)]
            if block not in self._present:
                self._present.add(block)
                if block < plain:
                    self._out[first:stop] = result
                else:
                    self._parity[block] = result
                if supplier == MASTER:
                    self._own.add(block)

    def recompute(
        self, blocks: Iterator[int], matrix: Multiplier
    ) -> Iterator[tuple[int, np.ndarray]]:
        for block in blocks:
            rows = self._geometry.matrix_rows(block)
            values = np.zeros_like(self._out[self._geometry.rows(block)])
            values[: len(rows)] = matrix.multiply(rows, self._vectors, Operation.FORWARD)
            if not self._holds(block, values):
                raise changed(rows)
            yield block, values

    # A corrupt result may hold anything, and the checksum is what rejects it.
    @np.errstate(all="ignore")
    def decode(self, suppliers: Sequence[int]) -> np.ndarray:
        checks, plain = self._checks, self._geometry.plain_blocks
        whole = len(self._present) - len(self._parity) == plain
        missing = [] if whole else [block for block in range(plain) if block not in self._present]
        parity = self._recover(missing) if missing else []
        found, wanted = checks.row_weights @ self._out, checks.row_sums @ self._vectors
        if not agree(found, wanted, checks.fine_row_tolerance):
            self._find_fault(missing)
        self.used[:plain] = True
        if missing or self._own:
            self.used[[*missing, *self._own]] = False
            self.used[parity] = True
        return self._out[: self._geometry.shape[0]]

    def _recover(self, missing: list[int]) -> list[int]:
        """Fill in the missing blocks, and return the parity blocks that it took."""
        geometry, plain = self._geometry, self._geometry.plain_blocks
        out = self._out.reshape(plain, -1, self._out.shape[1])
        count = max([plain - 1, *self._parity]) + 1
        results = np.empty((count, *out.shape[1:]), np.result_type(out, np.float64))
        np.multiply(out, geometry.scales, out=results[:plain])
        for block, values in self._parity.items():
            results[block] = values
        present = np.zeros(count, bool)
        present[list(self._present)] = True
        if (used := geometry.code.recover(results, present)) is None:
            # One equation to spare nearly always cures an ill-conditioned set.
            extra, self._extra = self._extra, 2 * self._extra
            raise MissingBlocksError(np.array(missing[:extra]))
        out[missing] = results[missing] * geometry.sizes[missing]
        return used.tolist()

    def _find_fault(self, missing: list[int]) -> None:
        """Returns if each block is right by itself, as then only rounding has added up."""
        rows, plain = self._geometry.rows, self._geometry.plain_blocks
        failed = [block for block in range(plain) if not self._holds(block, self._out[rows(block)])]
        if wrong := [block for block in failed if block not in missing]:
            self._present.difference_update(wrong)
            raise WrongBlocksError(np.array(wrong))
        if wrong := [b for b, values in self._parity.items() if not self._parity_holds(b, values)]:
            self._present.difference_update(wrong)
            self._parity = {b: values for b, values in self._parity.items() if b not in wrong}
            raise WrongBlocksError(np.array(wrong))
        if failed:
            raise MissingBlocksError(np.array(failed))

    def _holds(self, block: int, values: np.ndarray) -> bool:
        checks = self._checks
        found = (
            checks.row_weights[self._geometry.rows(block)] @ values / checks.block_weights[block]
        )
        wanted = checks.block_sums[block] @ self._vectors[checks.columns[block]]
        return agree(found, wanted, checks.row_tolerance)

    def _parity_holds(self, block: int, values: np.ndarray) -> bool:
        geometry, checks = self._geometry, self._checks
        weights = geometry.code.parity[block - geometry.plain_blocks]
        wanted = weights @ (np.array(checks.block_sums) @ self._vectors)
        return agree(checks.probes @ values, wanted, checks.row_tolerance)
