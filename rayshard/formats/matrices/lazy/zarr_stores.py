"""Zarr stores of format 2 or 3, as folders or zipped, and Zarr's arrays."""

import json
import posixpath
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from rayshard.errors import InputError
from rayshard.formats.matrices.failures import intact, optional
from rayshard.formats.matrices.lazy.nodes import Place, count_chunks, read_node, warn_of_gaps
from rayshard.formats.matrices.lazy.trees import arrays_of, choose_node, shape_of
from rayshard.formats.matrices.lazy.zarr_files import ZarrFiles, open_node
from rayshard.formats.matrices.names import Wanted
from rayshard.formats.storage.disk import OnDisk
from rayshard.formats.storage.location import Location
from rayshard.formats.storage.per_process import PerProcess
from rayshard.formats.storage.streams import ObjectStream, Pieces, at_once

_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr_folder(location: Location) -> bool:
    return any(location.at(marker).is_file() for marker in _MARKERS)


def zarr_root(names: Collection[str]) -> str | None:
    """Where a zip archive has its one store: at the top, or in the folder that was zipped."""
    roots = {posixpath.dirname(name) for name in names if posixpath.basename(name) in _MARKERS}
    top = min(roots, key=len, default=None)
    return top if not top or all(f"{root}/".startswith(f"{top}/") for root in roots) else None


def read_zarr(location: Location, wanted: Wanted) -> Any:
    name = (wanted.name or "").strip("/")
    with intact(wanted.file, "zarr"):
        # An array that is named is found without a list of its neighbours' chunks.
        if name and ".." not in name and is_zarr_folder(inner := location.at(name)):
            with _open(inner, "") as (node, files):
                if shape_of(node) is not None:
                    return _read(node, files, _InStore(str(wanted), inner, ""), wanted)
        with _open(location, "") as (root, files):
            name, node = choose_node(root, wanted)
            label = f"{wanted.file}:{name}" if name else wanted.file
            if name and location.is_folder():
                location, name = location.at(name), ""
            return _read(node, files, _InStore(label, location, name), wanted)


def zarr_matrix(given: Any) -> Any:
    """The matrix in an open array or group."""
    if folder := local_folder(given):
        return read_zarr(OnDisk(folder), Wanted(str(folder)))
    # Its store may have been opened with secrets, so it stays in this process and goes unnamed.
    wanted = Wanted("The Zarr array")
    with intact(wanted.file, "zarr"):
        _, node = choose_node(given, wanted)
        return read_node(node, _Held(wanted.file, node), wanted)


def local_folder(node: Any) -> Path | None:
    """The node's own folder, if it is in a plain store on disk."""
    store, kind = node.store, type(node.store).__name__
    if kind == "LocalStore":
        root = store.root
    elif kind == "DirectoryStore" or (kind == "FsspecStore" and "file" in store.fs.protocol):
        root = store.path.removeprefix("file://")
    else:
        return None
    folder = Path(root, node.path)
    return folder if is_zarr_folder(OnDisk(folder)) else None


def _read(node: Any, files: ZarrFiles, place: "_InStore", wanted: Wanted) -> Any:
    for array in arrays_of(node).values():
        own = files.below(array.path)
        _refuse_pickles(own, place.label)
        stored = sum(posixpath.basename(name)[0] in "c0123456789" for name in own)
        total = count_chunks(array.shape, getattr(array, "shards", None) or array.chunks)
        warn_of_gaps(place.label, stored, total, "chunks", array.fill_value)
    return read_node(node, place, wanted)


class _InStore(Place):
    """A node in a folder or zip archive, which each process keeps open."""

    library = "zarr"
    location: Location

    def __init__(self, label: str, location: Location, name: str) -> None:
        super().__init__(label, location)
        self._open = PerProcess(partial(_open_arrays, location, name))
        # That lists the files, before any other process is asked to.
        with self.arrays():
            pass

    def arrays(self) -> AbstractContextManager[dict[str, Any]]:
        return self._open.use()

    def rows(self, array: Any, start: int, stop: int) -> np.ndarray:
        """zarr asks a bucket for ten chunks at a time, and for those of a shard one by one."""
        if not self.location.remote:
            return array[start:stop]
        lefts = start, *[0] * (array.ndim - 1)
        rights = stop, *array.shape[1:]
        rows = np.empty((stop - start, *array.shape[1:]), array.dtype)

        def fill(chunk: tuple[slice, ...]) -> None:
            rows[chunk[0].start - start : chunk[0].stop - start, *chunk[1:]] = array[chunk]

        at_once(fill, product(*map(_cut_at_chunks, lefts, rights, array.chunks)))
        return rows


def _cut_at_chunks(start: int, stop: int, length: int) -> list[slice]:
    lefts = range(start - start % length, stop, length)
    return [slice(max(left, start), min(left + length, stop)) for left in lefts]


class _Held(Place):
    """A Zarr node that the program has already opened."""

    library = "zarr"

    def __init__(self, label: str, node: Any) -> None:
        super().__init__(label)
        self._arrays = arrays_of(node)

    def arrays(self) -> AbstractContextManager[dict[str, Any]]:
        return nullcontext(self._arrays)


@contextmanager
def _open_arrays(location: Location, name: str) -> Iterator[dict[str, Any]]:
    with _open(location, name) as (node, _):
        yield arrays_of(node)


@contextmanager
def _open(location: Location, name: str) -> Iterator[tuple[Any, ZarrFiles]]:
    zarr = optional("zarr", "zarr", location.address)
    with _files(location) as files:
        if "zarr.json" in files and zarr.__version__.startswith("2."):
            raise InputError(
                f"{location.address} is in Zarr's format 3, which zarr {zarr.__version__} cannot "
                "read. Upgrade it with: pip install 'zarr>=3'"
            )
        yield open_node(zarr, files, name), files


@contextmanager
def _files(location: Location) -> Iterator[ZarrFiles]:
    if "" not in location.files:
        sizes = {name: size for name, (size, _) in location.files.items()}
        yield ZarrFiles(sizes, lambda name, *span: _reader(location, name)(name, *span))
        return
    with location.open() as stream, zipfile.ZipFile(stream) as archive:
        sizes = {
            entry.filename: entry.file_size for entry in archive.filelist if not entry.is_dir()
        }

        offsets = sorted([archive.start_dir, *(entry.header_offset for entry in archive.filelist)])
        ends = dict(pairwise(offsets))

        def read(name: str, start: int, stop: int) -> bytes:
            fetched: AbstractContextManager[None] = nullcontext()
            if not isinstance(stream, ObjectStream):
                location.check_unchanged()
            elif stop - start == sizes[name]:
                offset = archive.getinfo(name).header_offset
                entry = _reader(location, name)("", offset, ends[offset])
                fetched = stream.holding(Pieces({offset: entry}))
            with fetched, archive.open(name) as member:
                member.seek(start)
                return member.read(stop - start)

        yield ZarrFiles(sizes, read).below(zarr_root(sizes) or "")


def _reader(location: Location, name: str) -> Callable[[str, int, int], bytes]:
    is_metadata = posixpath.basename(name) in (*_MARKERS, ".zattrs")
    return location.read_metadata if is_metadata else location.read


def _refuse_pickles(files: ZarrFiles, label: str) -> None:
    for marker in files.keys() & _MARKERS:
        metadata = json.loads(files[marker])
        codecs = [metadata.get(key) for key in ("filters", "compressor", "codecs")]
        if "pickle" in repr(codecs).lower():
            raise InputError(
                f"{label} holds pickled chunks, which are never loaded. Save it as plain numbers."
            )
