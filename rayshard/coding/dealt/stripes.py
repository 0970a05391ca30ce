"""Scaling and mixing one stripe, dense or sparse. Its row i belongs to plain block i mod K."""

from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from rayshard.coding.arrays import as_real
from rayshard.coding.norms import exponents_of, row_norms
from rayshard.coding.parity.code import BlockCode
from rayshard.coding.scaling import normalise, shift_rows

_TILE_BYTES = 4 << 20
# The largest stripe has this many tiles.
_MOST_THREADS = 4


class DenseStripe:
    """Dense rows, scaled. It finds their `exponents` and `zero` (K, height), unless `known`.

    The `threads` work on tiles that fit in cache, so BLAS should have just one. Its pieces of all
    blocks are made in `room`, if there is any.
    """

    def __init__(
        self,
        rows: np.ndarray,
        code: BlockCode,
        height: int,
        known: np.ndarray | None,
        threads: int,
        room: np.ndarray | None,
    ) -> None:
        self._code = code
        self._threads = min(threads, _MOST_THREADS)
        blocks, (count, cols) = code.plain_blocks, rows.shape
        whole, rest = divmod(count, blocks)
        self._room = room
        plain = np.empty((blocks, height, cols), rows.dtype) if room is None else room[:blocks]
        self._plain = plain
        source = rows[: count - rest].reshape(whole, blocks, cols).swapaxes(0, 1)
        if ragged := whole < height or not rows.flags.c_contiguous:
            plain[:, whole:] = 0
            plain[:rest, whole : whole + 1] = rows[count - rest :, np.newaxis]
        self.exponents = np.empty(plain.shape[:2], np.intc) if known is None else known
        self.zero = np.zeros(plain.shape[:2], bool)

        def scale(group: slice) -> None:
            if ragged:
                plain[group, :whole] = source[group]
            given = (plain if ragged else source)[group]
            if known is None:
                self.exponents[group], self.zero[group] = normalise(given, plain[group])
            else:
                shift_rows(given, -known[group], plain[group])

        self._by_tile(scale, blocks, max(1, _TILE_BYTES // plain[0].nbytes))

    def add_sums(self, weights: np.ndarray, sums: np.ndarray) -> None:
        def add(group: slice) -> None:
            # One probe at a time, as BLAS would copy the rows to multiply them by two.
            for probe, row in enumerate(weights):
                sums[group, probe] += row @ self._plain[group]

        self._by_tile(add, len(sums), max(1, _TILE_BYTES // self._plain[0].nbytes))

    def blocks(self, wanted: Collection[int]) -> dict[int, np.ndarray]:
        code, plain = self._code, self._plain
        found = {block: plain[block] for block in wanted if block < len(plain)}
        numbers = sorted(block for block in wanted if block >= len(plain))
        if not numbers:
            return found
        if self._room is None:
            parity = np.empty((len(numbers), *plain.shape[1:]), plain.dtype)
        else:
            numbers, parity = list(range(len(plain), len(self._room))), self._room[len(plain) :]
        flat, out = (as_real(array.reshape(len(array), -1)) for array in (plain, parity))
        as_made = numbers == list(range(len(plain), len(plain) + len(code.mixer.weights)))
        weights = None if as_made else code.parity[np.array(numbers) - len(plain)].astype(out.dtype)

        def mix(tile: slice) -> None:
            if weights is None:
                code.mixer.mix(flat[:, tile], out[:, tile])
            else:
                np.matmul(weights, flat[:, tile], out=out[:, tile])

        self._by_tile(mix, flat.shape[1], max(64, _TILE_BYTES // (len(flat) * flat.itemsize)))
        return found | dict(zip(numbers, parity, strict=True))

    def _by_tile(self, work: Callable[[slice], None], length: int, size: int) -> None:
        tiles = [slice(start, min(start + size, length)) for start in range(0, length, size)]
        list((_pool(self._threads).map if min(self._threads, len(tiles)) > 1 else map)(work, tiles))


class SparseStripe:
    """The same for CSR rows. A parity piece has the nonzeros of all the rows that it mixes."""

    def __init__(self, rows: Any, code: BlockCode, height: int, known: np.ndarray | None) -> None:
        self._code = code
        blocks = code.plain_blocks
        self._height = height
        self._rows = scaled = rows.tocsr().copy()
        scaled.resize(self._height * blocks, rows.shape[1])
        norms = row_norms(scaled).reshape(-1, blocks).T
        self.exponents = exponents_of(norms) if known is None else known
        self.zero = norms == 0
        shifts = -np.repeat(self.exponents.T.ravel(), np.diff(scaled.indptr))
        shift_rows(scaled.data[:, np.newaxis], shifts, scaled.data[:, np.newaxis])

    def add_sums(self, weights: np.ndarray, sums: np.ndarray) -> None:
        entries = self._rows.tocoo()
        position, block = np.divmod(entries.row, self._code.plain_blocks)
        for probe, row in enumerate(weights):
            np.add.at(sums[:, probe], (block, entries.col), row[position] * entries.data)

    def blocks(self, wanted: Collection[int]) -> dict[int, Any]:
        plain = self._code.plain_blocks
        return {b: self._rows[b::plain] if b < plain else self._mix(b - plain) for b in wanted}

    def _mix(self, parity: int) -> Any:
        plain, count = self._code.plain_blocks, self._rows.shape[0]
        weights = np.tile(self._code.parity[parity], self._height).astype(self._rows.dtype)
        layout = weights, np.arange(count), np.arange(0, count + 1, plain)
        return type(self._rows)(layout, shape=(self._height, count)) @ self._rows


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "rayshard-encoder")
