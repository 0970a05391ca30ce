"""A worker carrying out one order, on threads of its own, while it goes on serving rounds."""

import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from rayshard.coding.blocks import Block
from rayshard.coding.checked_rows import CheckedRows, in_form
from rayshard.coding.parity.mixes import Mix
from rayshard.coding.pieces import PartialBlock, Piece, Slab, as_block
from rayshard.coding.shared.notes import Notes, Stretch, compact, take_notes
from rayshard.errors import RayshardError
from rayshard.runtime.rows import MemoryRows, SharedRows
from rayshard.runtime.wire.calls import Caller, portable
from rayshard.runtime.worker.fill.holders import HolderError, Holders
from rayshard.runtime.worker.fill.orders import Order, Outcome, Progress
from rayshard.runtime.worker.fill.pages import release_freed, unmap_shared
from rayshard.runtime.worker.fill.second_read import QuickestWay, Way, mixed_from_source

T = TypeVar("T")

# Even one core needs several, to fill the time in which links and disks are waited for.
_LEAST_THREADS, _LEAST_ASKING_THREADS = 2, 4
# Each thread holds several tiles of a mix at a time, which must add little to the shard's memory.
_TILE_BYTES_RANGE, _TILE_PART = (128 << 10, 2 << 20), 1 / 128


@dataclass(frozen=True)
class Origins:
    """Where a worker's blocks come from: the matrix's `rows`, its `master`, and other `holders`."""

    rows: SharedRows
    master: Caller
    holders: Callable[[Order], Holders]
    cores: int


class _AbandonedError(Exception):
    """The master has no more use for this order."""


class Filling:
    """The new blocks of one order, as far as they have come. They will join those `kept`."""

    def __init__(self, order: Order, origins: Origins, kept: Mapping[int, Block]) -> None:
        self.fill = order.fill
        self._order = order
        self._origins = origins
        self._kept = kept
        self._shared = origins.rows
        self._slab = Slab(order.new)
        self._blocks: dict[int, Block] = {}
        self._partial: dict[int, PartialBlock] = {}
        self._outcome = Outcome({}, {}, {})
        self._rows = self._steps = 0
        self._abandoned = False
        self._ended = threading.Event()
        if order.reads or order.copies or order.mixes:
            threading.Thread(target=self._work, name="rayshard-filling", daemon=True).start()
        else:
            self._ended.set()

    def progress(self, wait_s: float) -> Progress:
        ended = self._ended.wait(wait_s)
        return Progress(self._rows, self._steps, ended)

    def store(self, pieces: dict[int, Piece]) -> None:
        """Take pieces that the master has encoded."""
        for index, piece in pieces.items():
            if index not in self._partial:
                self._partial[index] = PartialBlock(index, piece.shape, self._slab)
            self._partial[index].add(piece)

    def abandon(self) -> None:
        self._abandoned = True

    def end(self) -> tuple[dict[int, Block], Outcome]:
        """The blocks that are whole, even if a read still hangs."""
        self.abandon()
        blocks, outcome = self._blocks.copy(), self._outcome
        while self._partial:
            index, partial_block = self._partial.popitem()
            if block := partial_block.finish():
                blocks[index] = block
        notes = {b: found for b, found in outcome.notes.copy().items() if b in blocks}
        fingerprints = {b: found for b, found in outcome.fingerprints.copy().items() if b in blocks}
        return blocks, outcome._replace(notes=notes, fingerprints=fingerprints)

    def _work(self) -> None:
        order = self._order
        asking = order.mixes and not order.second_reads
        threads = max(_LEAST_ASKING_THREADS if asking else _LEAST_THREADS, self._origins.cores)
        try:
            with ThreadPoolExecutor(threads, "rayshard-filling") as self._threads:
                holders = self._origins.holders(order)
                for stretch, known in order.reads:
                    self._read(stretch, known)
                self._each(partial(self._copy, holders), order.copies)
                self._each_mix(holders)
        except _AbandonedError:
            pass
        except Exception as error:
            culprit = error.name if isinstance(error, HolderError) else None
            self._outcome = self._outcome._replace(error=portable(error), culprit=culprit)
        finally:
            # A source may cache what it has read.
            source = vars(self).pop("_source", None)
            self._ended.set()
            if source and isinstance(source.source, MemoryRows):
                unmap_shared(source.source.matrix)
            del source
            release_freed()

    def _each(self, work: Callable[[Any], T], parts: Iterable[Any]) -> list[T]:
        def step(part: Any) -> T:
            if self._abandoned:
                raise _AbandonedError
            with np.errstate(all="ignore"):
                result = work(part)
            self._steps += 1
            return result

        return list(self._threads.map(step, parts))

    @cached_property
    def _source(self) -> CheckedRows | None:
        try:
            return self._shared.open()
        except RayshardError as error:
            self._outcome = self._outcome._replace(detour=str(error))
            return None

    def _read(self, stretch: Stretch, known: np.ndarray | None) -> None:
        shared, source, first = self._shared, self._source, stretch.rows.start
        room = None
        if not stretch.sparse:
            room = self._slab.room(stretch.block, (stretch.height, shared.shape[1]), shared.dtype)
            room[len(stretch.rows) :] = 0

        def read(rows: range) -> tuple[Any, np.ndarray]:
            part = slice(rows.start - first, rows.stop - first)
            if source is None:
                values, found = self._origins.master("rows", rows, timeout=None)
            else:
                values, found = source.read(rows, None if known is None else known[part])
            values = in_form(values, stretch.sparse)
            if room is not None:
                room[part], values = values, None
            self._rows += len(rows)
            return values, found

        parts, fingerprints = zip(*self._each(read, shared.stripes(stretch.rows)), strict=True)
        matrix, columns = compact(parts, stretch.columns) if room is None else (room, None)
        self._outcome.fingerprints[stretch.block] = np.concatenate(fingerprints)
        if stretch.seed is not None:
            notes: Notes = take_notes(matrix, stretch.seed, columns, self._each)
            self._outcome.notes[stretch.block] = notes
        self._blocks[stretch.block] = as_block(matrix)

    def _copy(self, holders: Holders, block: int) -> None:
        self._blocks[block] = as_block(holders.fetch(block))
        self._rows += self._blocks[block].shape[0]

    def _each_mix(self, holders: Holders) -> None:
        way: Way = holders.mixed
        if (places := self._order.second_reads) and self._source:
            way = QuickestWay(partial(mixed_from_source, self._source, places, self._kept), way)
        for mix in self._order.mixes:
            self._mix(mix, way)

    def _mix(self, mix: Mix, way: Way) -> None:
        rooms = [self._slab.room(block, mix.shape, self._shared.dtype) for block in mix.blocks]
        shard_bytes = self._order.new_bytes + sum(block.nbytes for block in self._kept.values())
        tile_bytes = int(np.clip(_TILE_PART * shard_bytes, *_TILE_BYTES_RANGE))
        height = max(1, tile_bytes // (len(rooms) * rooms[0][0].nbytes))

        def make(start: int) -> None:
            rows = slice(start, start + height)
            for room, values in zip(rooms, way(mix, rows), strict=True):
                room[rows] = values
                self._rows += len(values)

        self._each(make, range(0, mix.shape[0], height))
        self._blocks.update(zip(mix.blocks, map(as_block, rooms), strict=True))
