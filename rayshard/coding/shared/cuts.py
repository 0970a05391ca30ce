"""Where a matrix's plain blocks start and end."""

import numpy as np

# A row takes SciPy about as long as this many nonzeros.
_ROW_WORK = 4


def equal_work(row_lengths: np.ndarray, blocks: int) -> list[int]:
    """Cuts of sparse rows with so many nonzeros. After a hub, the rest is shared out afresh."""
    work = row_lengths + _ROW_WORK
    done, cuts = np.cumsum(work, dtype=np.float64), [0]
    for left in range(blocks, 1, -1):
        before = done[cuts[-1] - 1] if cuts[-1] else 0.0
        goal = before + (done[-1] - before) / left
        last = int(np.searchsorted(done, goal))
        nearest = last + int(done[last] - goal <= work[last] / 2)
        cuts.append(min(max(nearest, cuts[-1] + 1), len(work) - left + 1))
    return [*cuts, len(work)]


def equal_rows(rows: int, block_rows: int) -> list[int]:
    """Cuts of dense rows. The last block ends past the matrix, and is filled up with zeros."""
    return list(range(0, rows + block_rows, block_rows))
