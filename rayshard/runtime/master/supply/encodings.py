"""The encoding that a job asks for, with what it must first learn of the matrix."""

from functools import reduce

import numpy as np

from rayshard.coding.encoding import Encoding
from rayshard.coding.norms import column_norms
from rayshard.coding.parity.encoding import ParityEncoding
from rayshard.model.plan import MasterPlan
from rayshard.runtime.master.supply import Stripes, Supply


def copy_encoding(supply: Supply, plan: MasterPlan) -> Encoding:
    # SciPy takes long to import, and a dense matrix never needs it.
    from rayshard.coding.copies.encoding import CopyEncoding

    lengths = np.empty(supply.shape[0], np.int64)
    for found in supply.run(_row_lengths, whole_stripes(supply), sparse=True):
        for stripe, part in found:
            lengths[stripe.start : stripe.stop] = part
    return CopyEncoding(supply.shape, supply.dtype, plan.plain_blocks, lengths)


def parity_encoding(supply: Supply, plan: MasterPlan, transposed: bool, threads: int) -> Encoding:
    (rows, cols), entries, norms = supply.shape, supply.row_entries, None
    if transposed:
        parts = supply.run(_column_norms, whole_stripes(supply), entries is not None, 8 * cols)
        norms = reduce(np.hypot, parts)
    if entries is not None:
        size = supply.dtype.itemsize
        as_dense = cols * size <= entries * (size + 4) + 4
        entries = None if as_dense else entries * (rows / cols if transposed else 1)
    return ParityEncoding(
        supply.shape,
        supply.dtype,
        plan.block_rows,
        plan.coded_blocks,
        supply.stripe_rows,
        column_norms=norms,
        row_entries=entries,
        threads=threads,
    )


def whole_stripes(supply: Supply, rows: range | None = None) -> list[range]:
    rows = range(supply.shape[0]) if rows is None else rows
    return [rows[i : i + supply.stripe_rows] for i in range(0, len(rows), supply.stripe_rows)]


def _row_lengths(stripes: Stripes) -> list[tuple[range, np.ndarray]]:
    return [(stripe, np.diff(rows.indptr)) for stripe, rows in stripes]


def _column_norms(stripes: Stripes) -> np.ndarray:
    return reduce(np.hypot, (column_norms(rows) for _, rows in stripes))
