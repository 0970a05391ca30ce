"""Time reading a Matrix Market file of 10^7 entries against scipy.io.mmread.

mmread checks less, and returns the entries as they come. Ours also checks every line and sorts the
entries into rows, which costs more the further they are from that order. The SuiteSparse collection
stores them by column, and SciPy writes a CSR matrix by row.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import mmread, mmwrite
from scipy.sparse import coo_array
from support.targets import Targets
from support.yardstick import seconds

from rayshard.formats.matrices.files import read_matrix

SHAPE = 200_000, 20_000
# Reference figures: our time over mmread's.
REFERENCE = {"by column": 2.5, "by row": 1.9, "shuffled": 2.9}
TURNS = 5


def orderings(entries: int) -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(0)
    places = tuple(rng.integers(side, size=entries, dtype=np.int32) for side in SHAPE)
    shuffled = coo_array((rng.standard_normal(entries), places), SHAPE)
    yield "by column", shuffled.tocsc()
    yield "by row", shuffled.tocsr()
    yield "shuffled", shuffled


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=10**7)
    entries = parser.parse_args().entries
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrix.mtx")
        for order, matrix in orderings(entries):
            mmwrite(path, matrix, symmetry="general")
            if abs(read_matrix(path) - matrix).max() > 1e-12:
                sys.exit(f"The matrix {order} was misread.")
            reads = partial(mmread, path), partial(read_matrix, path)
            turns = [[seconds(read) for read in reads] for _ in range(TURNS)]
            theirs, ours = np.median(turns, axis=0)
            label = f"{order}, {ours:.2f} s over mmread's {theirs:.2f} s"
            targets.no_worse(label, ours / theirs, REFERENCE[order])
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
