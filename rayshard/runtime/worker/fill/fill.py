"""A worker carrying out one request, on threads of its own, while it goes on serving rounds."""

import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rayshard.coding.arrays import narrowed
from rayshard.coding.blocks import Block
from rayshard.coding.checked_rows import CheckedRows, in_form
from rayshard.coding.checks.fingerprints import Fingerprinter
from rayshard.coding.compiled import compile_loops
from rayshard.coding.parity.mixing import Mix, WrongMixError
from rayshard.coding.pieces import PartialBlock, Piece, Slab, as_block
from rayshard.errors import RayshardError
from rayshard.runtime.rows import MemoryRows, SharedRows
from rayshard.runtime.wire.calls import Caller, UnreachableError, portable
from rayshard.runtime.worker.fill.holders import HolderError, Holders
from rayshard.runtime.worker.fill.pages import release_freed, unmap_shared
from rayshard.runtime.worker.fill.requests import FillRequest, FillResult, Progress, Recipes
from rayshard.runtime.worker.fill.second_read import QuickestWay, SecondRead, Way

T = TypeVar("T")

# Even one core needs several, to fill the time in which links and disks are waited for.
_LEAST_THREADS, _LEAST_ASKING_THREADS = 2, 4
# Each thread holds several tiles of a mix at a time, which must add little to the shard's memory.
_TILE_BYTES_RANGE, _TILE_PART = (128 << 10, 2 << 20), 1 / 128
# A smaller shard would hardly ever repay the time that compiling takes.
_WORTH_COMPILING_BYTES = 16 << 20


@dataclass(frozen=True)
class Origins:
    """Where a worker's blocks come from: the matrix's `rows`, its `master`, and other `holders`."""

    rows: SharedRows
    master: Caller
    holders: Holders
    cores: int


class Fill:
    """The new blocks of one request, as far as they have come. They will join those `kept`."""

    def __init__(
        self, request: FillRequest, recipes: Recipes, origins: Origins, kept: Mapping[int, Block]
    ) -> None:
        self.attempt = recipes.attempt
        self._request = request
        self._recipes = recipes
        self._origins = origins
        self._kept = kept
        self._fingerprinter = Fingerprinter(origins.rows.shape[1])
        self._slab = Slab(block for block in recipes.sizes if block not in request.copies)
        self._blocks: dict[int, Block] = {}
        self._partial: dict[int, PartialBlock] = {}
        self._result = FillResult()
        self._source: CheckedRows | None = None
        self._rows = self._steps = 0
        self._abandoned = False
        self._ended = threading.Event()
        if recipes.stretches or request.copies or recipes.mixes or recipes.probes:
            threading.Thread(target=self._work, name="rayshard-filling", daemon=True).start()
        else:
            self._ended.set()

    def progress(self, wait_s: float) -> Progress:
        ended = self._ended.wait(wait_s)
        return Progress(self._rows, self._steps, ended)

    def store(self, pieces: dict[int, Piece]) -> None:
        """Take pieces that the master has encoded."""
        for block, piece in pieces.items():
            if block not in self._partial:
                self._partial[block] = PartialBlock(block, piece.shape, self._slab)
            self._partial[block].add(piece)

    def abandon(self) -> None:
        self._abandoned = True

    def end(self) -> tuple[dict[int, Block], FillResult]:
        """The blocks that are whole, even if a read still hangs."""
        self.abandon()
        blocks, result = self._blocks.copy(), self._result
        while self._partial:
            number, partial_block = self._partial.popitem()
            if block := partial_block.finish():
                blocks[number] = block
        statistics = {b: found for b, found in result.statistics.copy().items() if b in blocks}
        return blocks, replace(result, statistics=statistics, probes=result.probes.copy())

    def _work(self) -> None:
        request, result = self._request, self._result
        asking = request.mixes and not request.may_reread
        threads = max(_LEAST_ASKING_THREADS if asking else _LEAST_THREADS, self._origins.cores)
        try:
            if self._recipes.stretches:
                self._open_source()
            with (
                ThreadPoolExecutor(threads, "rayshard-filling") as self._threads,
                ThreadPoolExecutor(self._origins.cores, "rayshard-filling") as self._cores,
            ):
                if sum(self._recipes.sizes.values()) >= _WORTH_COMPILING_BYTES:
                    self._threads.submit(
                        compile_loops, self._origins.rows.stored, self._origins.rows.shape[1]
                    )
                for block in (block for block in request.reads if block in self._recipes.stretches):
                    self._read(block)
                self._each(self._probe, request.probes, waits=False)
                self._each(self._copy, request.copies)
                self._mix_all()
        except CancelledError:
            pass
        except Exception as error:
            result.error, result.fault = portable(error), "source"
            if isinstance(error, HolderError | UnreachableError):
                result.fault, result.culprit = "away", getattr(error, "name", None)
            elif isinstance(error, WrongMixError):
                result.fault = "wrong mix"
        finally:
            # A source may cache what it has read.
            source, self._source = self._source, None
            self._ended.set()
            if source and isinstance(source.source, MemoryRows):
                unmap_shared(source.source.matrix)
            del source
            release_freed()

    def _each(self, work: Callable[[Any], T], parts: Iterable[Any], waits: bool = True) -> list[T]:
        """Work that never `waits` gets one thread to a core, as more would fight over the GIL."""

        def step(part: Any) -> T:
            if self._abandoned:
                raise CancelledError
            with np.errstate(all="ignore"):
                result = work(part)
            self._steps += 1
            return result

        return list((self._threads if waits else self._cores).map(step, parts))

    def _open_source(self) -> None:
        try:
            self._source = self._origins.rows.open()
        except RayshardError as error:
            self._result.detour = str(error)

    def _read(self, block: int) -> None:
        shared, source, stretch = self._origins.rows, self._source, self._recipes.stretches[block]
        room = None
        if not stretch.sparse:
            room = self._slab.room(block, (stretch.height, shared.shape[1]), shared.stored)

        def read(rows: range) -> Any:
            part = slice(rows.start - stretch.rows.start, rows.stop - stretch.rows.start)
            known = stretch.known and stretch.known.part(part)
            if source is None:
                values = self._origins.master("rows", rows, known, timeout=None)
            else:
                values = source.read(rows, known)[0]
            values = in_form(values, stretch.sparse)
            if room is not None:
                room[part], values = narrowed(values, room.dtype), None
            self._rows += len(rows)
            return values

        stripes = self._each(read, shared.stripes(stretch.rows))
        on_cores = partial(self._each, waits=False)
        matrix, statistics = stretch.finish(room, stripes, self._fingerprinter, on_cores)
        if statistics:
            self._result.statistics[block] = statistics
        self._blocks[block] = as_block(matrix)

    def _probe(self, block: int) -> None:
        self._result.probes[block] = self._recipes.probes[block].of(self._kept[block].matrix)

    def _copy(self, block: int) -> None:
        self._blocks[block] = as_block(self._origins.holders.fetch(block))
        self._rows += self._blocks[block].shape[0]

    def _mix_all(self) -> None:
        way: Way = self._origins.holders.summed
        if self._request.may_reread and self._source:
            places = {block: stretch.rows for block, stretch in self._recipes.stretches.items()}
            way = QuickestWay(SecondRead(self._source, places, self._kept, way), way)
        for mix in self._recipes.mixes:
            self._mix(mix, way)

    def _mix(self, mix: Mix, way: Way) -> None:
        fingerprinter, row_bytes = (
            Fingerprinter(mix.shape[1]),
            mix.shape[1] * self._origins.rows.dtype.itemsize,
        )
        rooms = [
            self._slab.room(b, mix.shape, dtype)
            for b, dtype in zip(mix.blocks, mix.dtypes, strict=True)
        ]
        sizes = *self._recipes.sizes.values(), *(block.nbytes for block in self._kept.values())
        tile_bytes = int(np.clip(_TILE_PART * sum(sizes), *_TILE_BYTES_RANGE))
        height = max(1, tile_bytes // (len(rooms) * row_bytes))

        def make(start: int) -> float:
            rows = slice(start, start + height)
            drift = mix.finish(totals := way(mix, rows), rows, fingerprinter)
            for room, values in zip(rooms, totals, strict=True):
                room[rows] = values
                self._rows += len(values)
            return drift

        drifts = self._each(make, range(0, mix.shape[0], height))
        self._result.drift = max(self._result.drift, *drifts)
        self._blocks.update(zip(mix.blocks, map(as_block, rooms), strict=True))
