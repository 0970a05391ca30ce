"""Reading a row source without trusting it: every fault becomes an error that names the rows."""

from typing import Any

import numpy as np

from rayshard.coding.arrays import check_finite, error_bound, working_dtype
from rayshard.coding.norms import row_norms
from rayshard.coding.probes import probe_weights
from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError, RayshardError

_SEED = 20212
_SAMPLES, _SAMPLE_BYTES, _SPARSE_SAMPLE_ROWS = 3, 1 << 20, 256


class CheckedRows:
    """Rows of `source` in `dtype`. Each row's fingerprint is a weighted sum of its entries.

    Once `fingerprints` are set, rows must match them. A hash would not do: another processor may
    round the same function differently.
    """

    def __init__(
        self, source: RowSource, dtype: np.dtype, fingerprints: np.ndarray | None = None
    ) -> None:
        self.source = source
        self.dtype = dtype
        self.fingerprints = fingerprints

    def read(self, rows: range, sparse: bool | None = None) -> tuple[Any, np.ndarray]:
        """The rows, in CSR form if `sparse`, or as they come if None, and their fingerprints."""
        block = self._fetch(rows)
        found = self._fingerprints(block)
        if not np.isfinite(found).all():
            self._check_finite(block, rows.start)
        if self.fingerprints is not None:
            self._compare(block, rows, found, self.fingerprints[rows.start : rows.stop])
        return block if sparse is None else in_form(block, sparse), found

    def sample(self) -> float | None:
        """Read a few rows twice. Returns their mean nonzeros if they come sparse, or else None."""
        total, cols = self.source.shape
        count = min(total, max(1, _SAMPLE_BYTES // (cols * self.dtype.itemsize)))
        block, first = self.read(range(count))
        self._compare(block, range(count), self.read(range(count))[1], first)
        if isinstance(block, np.ndarray):
            return None
        count = min(total, max(count, _SPARSE_SAMPLE_ROWS))
        starts = {int(start) for start in np.linspace(0, total - count, _SAMPLES)}
        entries = [self.read(range(start, start + count), True)[0].nnz for start in starts]
        return float(np.mean(entries)) / count

    def _fetch(self, rows: range) -> Any:
        try:
            block = self.source.read(rows.start, rows.stop)
            if not hasattr(block, "tocsr"):
                masked, block = np.ma.is_masked(block), np.asarray(block)
                if masked:
                    raise ValueError("some entries are masked")
        except RayshardError:
            raise
        except Exception as error:
            raise InputError(
                f"Reading {_named(rows)} of A failed: {type(error).__name__}: {error}"
            ) from error
        expected = len(rows), self.source.shape[1]
        if block.shape != expected:
            raise InputError(
                f"Reading {_named(rows)} of A gave shape {block.shape}, not {expected}. "
                "read(start, stop) must return rows start to stop - 1, with every column."
            )
        if block.dtype.kind not in "biufc" or not np.can_cast(
            working_dtype(block.dtype), self.dtype, "same_kind"
        ):
            raise InputError(
                f"Reading {_named(rows)} of A gave {block.dtype} entries, which {self.dtype} "
                "cannot hold. Give the source the dtype that it returns."
            )
        with np.errstate(over="ignore"):
            if isinstance(block, np.ndarray):
                return np.ascontiguousarray(block, self.dtype)
            from rayshard.coding.sparse import working_csr

            return working_csr(block, self.dtype)

    def _fingerprints(self, block: Any) -> np.ndarray:
        weights = probe_weights(np.random.default_rng(_SEED), block.shape[1])
        # SciPy adds in the weights' precision, and NumPy would copy the block to match it.
        kind = self.dtype if isinstance(block, np.ndarray) else np.float64
        with np.errstate(all="ignore"):
            return block @ weights.astype(kind)

    def _check_finite(self, block: Any, first_row: int) -> None:
        if isinstance(block, np.ndarray):
            check_finite(block, "A", first_row)
        else:
            from rayshard.coding.sparse import check_finite_entries

            check_finite_entries(block, "A", first_row)

    def _compare(self, block: Any, rows: range, found: np.ndarray, known: np.ndarray) -> None:
        if np.array_equal(found, known):
            return
        with np.errstate(invalid="ignore"):
            changed = np.abs(found - known) > error_bound(self.dtype) / 2 * row_norms(block)
        if changed.any():
            first, last = rows.start + np.flatnonzero(changed)[[0, -1]]
            raise InputError(
                f"A's source gave other values for {_named(range(first, last + 1))} than before. "
                "It must give the same rows each time: seed what is random, and leave its data "
                "unchanged while the operator is open."
            )


def in_form(block: Any, sparse: bool) -> Any:
    """A dense or CSR block as CSR if `sparse`, or else dense."""
    if sparse != isinstance(block, np.ndarray):
        return block
    if not sparse:
        return block.toarray()
    from rayshard.coding.sparse import working_csr

    return working_csr(block, block.dtype)


def _named(rows: range) -> str:
    return f"rows {rows.start}:{rows.stop}"
