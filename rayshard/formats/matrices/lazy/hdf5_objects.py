"""An HDF5 file in a bucket, where each read is slow and HDF5 makes only one at a time.

HDF5 still does all the reading. What is here only fetches ahead what it is about to ask for.
"""

import gc
import struct
import threading
from typing import Any

import numpy as np

from rayshard.formats.storage.location import Location
from rayshard.formats.storage.streams import ObjectStream, Pieces, Span

_LARGEST_METADATA_BYTES = 1 << 20
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A node of the usual chunk index, a version 1 B-tree: its header, and then 65 keys with the
# addresses of 64 children between them. See section III.A.1 of HDF5's file format specification.
_CHUNK_NODE, _NODE_HEADER, _CHILDREN = b"TREE\x01", struct.Struct("<5xBH16x"), 64
_ADDRESS = struct.Struct("<Q")


class Hdf5Stream(ObjectStream):
    """A stream that keeps the file's `metadata`, so that a copy in another process needs none.

    Its small reads count as metadata until `stop_recording`.
    """

    def __init__(self, location: Location, metadata: dict[Span, bytes] | None = None) -> None:
        super().__init__(location)
        self._recording = metadata is None
        self._metadata = metadata or {}
        # Addresses count from the signature, which may follow a block of the writer's own.
        self._base = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Hdf5Stream, (self._location, self._metadata)

    def stop_recording(self) -> None:
        self._recording = False
        self._ahead.clear()

    def _bytes(self, start: int, stop: int) -> memoryview:
        if known := self._metadata.get((start, stop)):
            return memoryview(known)
        data = super()._bytes(start, stop)
        if self._recording and len(data) <= _LARGEST_METADATA_BYTES:
            self._metadata[start, stop] = found = bytes(data)
            if found == _SIGNATURE:
                self._base = start
            self._fetch_subtree(found)
        return data

    def _fetch_subtree(self, node: bytes) -> None:
        """The nodes lie among the chunks. Fetched level by level, they take few round trips."""
        level, size = [node], len(node)
        while level:
            starts = {self._base + child for parent in level for child in _child_nodes(parent)}
            spans = {(at, at + size) for at in starts if at + size <= self._size}
            spans -= self._metadata.keys()
            pieces = Pieces.fetch(self._location, "", spans)
            level = [bytes(pieces.find(*span) or b"") for span in spans]
            self._metadata.update(zip(spans, level, strict=True))


def _child_nodes(node: bytes) -> list[int]:
    """The addresses of a chunk index node's children, unless those are chunks."""
    key_bytes, odd = divmod(len(node) - _NODE_HEADER.size - _CHILDREN * 8, _CHILDREN + 1)
    if not node.startswith(_CHUNK_NODE) or odd or key_bytes <= 0:
        return []
    level, children = _NODE_HEADER.unpack_from(node)
    places = range(_NODE_HEADER.size + key_bytes, len(node), key_bytes + _ADDRESS.size)
    return [_ADDRESS.unpack_from(node, place)[0] for place in places[:children]] if level else []


class ChunkPlaces:
    """The places of a dataset's chunks in its file, in their order along an `axis`."""

    def __init__(self, array: Any, axis: int) -> None:
        found: list[tuple[int, int, int]] = []

        def note(chunk: Any) -> None:
            start = chunk.byte_offset
            found.append((chunk.chunk_offset[axis], start, start + chunk.size))

        # An HDF5 from before 1.12.3 cannot list them, and then fetches them itself.
        if hasattr(array.id, "chunk_iter"):
            array.id.chunk_iter(note)
        self._chunks = np.array(sorted(found), np.int64).reshape(-1, 3)
        self._length = array.chunks[axis]

    def spans(self, start: int, stop: int) -> list[Span]:
        """The bytes of the chunks that reach between `start` and `stop` along the axis."""
        first, last = np.searchsorted(self._chunks[:, 0], [start - start % self._length, stop])
        return [(left, right) for _, left, right in self._chunks[first:last].tolist()]


class _CollectorPause:
    """A context that holds off the garbage collector while any thread is inside.

    h5py holds its lock while it waits for fsspec's thread. A collection on that thread would wait
    for the same lock to free an h5py object, for ever.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._was_on = threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._was_on = gc.isenabled()
                gc.disable()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._was_on:
                gc.enable()


COLLECTOR_PAUSE = _CollectorPause()
