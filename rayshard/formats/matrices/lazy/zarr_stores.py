"""Zarr stores of format 2 or 3, as folders or zipped, and Zarr's arrays."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError
from rayshard.formats.matrices.failures import intact, optional
from rayshard.formats.matrices.lazy.nodes import (
    NodeRows,
    Place,
    arrays_of,
    choose_node,
    is_group,
    read_node,
    sparse_layout,
)
from rayshard.formats.matrices.lazy.stamps import Stamp
from rayshard.formats.matrices.names import Wanted

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def read_zarr(path: Path, wanted: Wanted) -> Any:
    with intact(wanted.file), _open(path.resolve(), "") as root:
        name, node = choose_node(root, wanted)
        label = f"{wanted.file}:{name}" if name else wanted.file
        _refuse_pickles(node, label)
        stamp = Stamp.of(path / name if path.is_dir() else path)
        place = Place(label, partial(_open, stamp.path, "" if path.is_dir() else name), stamp)
        return read_node(node, place, wanted)


def zarr_rows(node: Any) -> RowSource | None:
    if is_group(node) and sparse_layout(node) != "csr":
        return None
    folder = local_folder(node)
    label = str(folder or "The Zarr array")
    with intact(label):
        if folder:
            folder = folder.resolve()
            return NodeRows(node, Place(label, partial(_open, folder, ""), Stamp.of(folder)))
        return NodeRows(node, Place.held(label, node))


def local_folder(node: Any) -> Path | None:
    """The node's own folder, if it is in a plain store on disk."""
    store = node.store
    if type(store).__name__ == "LocalStore":
        root = store.root
    elif type(store).__name__ == "FsspecStore" and "file" in store.fs.protocol:
        root = store.path.removeprefix("file://")
    else:
        return None
    folder = Path(root, node.path)
    return folder if is_zarr_folder(folder) else None


def is_zarr_folder(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    """Opened for each read, because an array that is kept open reads a deleted store as zeros."""
    zarr = optional("zarr", "zarr", str(path))
    if path.is_file():
        store = zarr.storage.ZipStore(path, mode="r")
    else:
        store = zarr.storage.LocalStore(path, read_only=True)
    node = zarr.open(store, mode="r", path=name)
    with closing(store):
        yield node


def _refuse_pickles(node: Any, label: str) -> None:
    for array in arrays_of(node):
        metadata = array.metadata.to_dict()
        if (
            "pickle"
            in repr([metadata.get(key) for key in ("filters", "compressor", "codecs")]).lower()
        ):
            raise InputError(
                f"{label} holds pickled chunks, which are never loaded. Save it as plain numbers."
            )
