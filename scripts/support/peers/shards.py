"""Uncoded shards, as the actors of Ray and Dask hold them."""

import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

# Ray sends anything larger through its object store.
INLINE_BYTES = 100 << 10

Packed = np.ndarray | tuple[bytes, tuple[int, ...]]


def pack(array: np.ndarray) -> Packed:
    """Ray and Dask move bytes faster than small arrays, and large arrays with fewer copies."""
    return array if array.nbytes > INLINE_BYTES else (array.tobytes(), array.shape)


def unpack(packed: Packed) -> np.ndarray:
    return packed if isinstance(packed, np.ndarray) else np.frombuffer(packed[0]).reshape(packed[1])


def split_rows(matrix: Any, shards: int) -> list[slice]:
    """Stretches of equal work: by rows, or by nonzeros for a CSR matrix."""
    work = matrix.indptr if hasattr(matrix, "indptr") else np.arange(len(matrix) + 1)
    cuts = np.searchsorted(work, np.linspace(0, work[-1], shards + 1)[:-1]).tolist()
    return [slice(start, stop) for start, stop in pairwise([*cuts, matrix.shape[0]])]


def join(results: Sequence[Packed], adjoint: bool) -> np.ndarray:
    parts = [unpack(result) for result in results]
    return sum(parts[1:], parts[0]) if adjoint else np.concatenate(parts)


class Holder:
    def __init__(self) -> None:
        self.shards: dict[int, Any] = {}

    def hold(self, index: int, rows: Any) -> None:
        self.shards[index] = rows.copy()

    def multiply(self, index: int, vector: Packed, adjoint: bool) -> Packed:
        rows = self.shards[index]
        return pack((rows.T if adjoint else rows) @ unpack(vector))

    def pid(self) -> int:
        return os.getpid()
