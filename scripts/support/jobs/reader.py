"""The actor of plain Ray. It is apart from its driver so that a worker imports no SciPy."""

from pathlib import Path

import numpy as np

from support.jobs.files import opened
from support.peers.shards import Packed, pack, unpack

# A tile of this size is still in the cache for its second use.
_TILE_BYTES = 2 << 20


class Reader:
    """Holds stretches of rows that it has read itself, by their first row."""

    def __init__(self) -> None:
        self._stretches: dict[int, np.ndarray] = {}

    def read(self, path: Path, start: int, stop: int) -> None:
        rows = opened(path)[start:stop]
        self._stretches[start] = np.array(rows) if isinstance(rows, np.memmap) else rows

    def forward(self, start: int, x: Packed) -> Packed:
        return pack(self._stretches[start] @ unpack(x))

    def adjoint(self, start: int, y: Packed) -> Packed:
        return pack(self._stretches[start].T @ unpack(y))

    def gram(self, start: int, x: Packed) -> Packed:
        rows, vector = self._stretches[start], unpack(x)
        step, total = max(1, _TILE_BYTES // rows[0].nbytes), np.zeros(vector.shape)
        for first in range(0, len(rows), step):
            tile = rows[first : first + step]
            total += tile.T @ (tile @ vector)
        return pack(total)
