"""HDF5 files and h5py's datasets. MATLAB 7.3, AnnData and netCDF-4 files are HDF5 too."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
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


def is_hdf5(start: bytes) -> bool:
    """The signature may follow a block of the writer's own, as in MATLAB's files."""
    offsets = (0, *(2**power for power in range(9, 16)))
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in offsets)


def read_hdf5(path: Path, wanted: Wanted) -> Any:
    with intact(wanted.file), _open_by_name(path.resolve(), "/") as root:
        name, node = choose_node(root, wanted)
        label = f"{wanted.file}:{name}"
        _check_readable(node, label)
        if _self_contained(node):
            # A link may have led to another file.
            place = _place_in(Path(node.file.filename), node.name, label)
        else:
            place = Place(label, partial(_open_with_parts, path.resolve(), name, label))
        return read_node(node, place, wanted)


def hdf5_rows(node: Any) -> RowSource | None:
    if not node:
        raise InputError("The HDF5 dataset's file is closed. Keep it open, or pass 'FILE:NAME'.")
    if is_group(node) and sparse_layout(node) != "csr":
        return None
    label = f"{node.file.filename}:{node.name}"
    with intact(label):
        _check_readable(node, label)
        if node.name and _self_contained(node) and (path := _settled_path(node.file)):
            return NodeRows(node, _place_in(path, node.name, label))
        return NodeRows(node, Place(label, partial(_while_open, node, label)))


def _place_in(path: Path, name: str, label: str) -> Place:
    stamp = Stamp.of(path)
    return Place(label, partial(_open_unseen, stamp.path, name), stamp)


def _settled_path(file: Any) -> Path | None:
    """Where others find all that this handle sees, if anywhere."""
    if file.mode != "r" or file.driver != "sec2" or file.swmr_mode:
        return None
    path = Path(file.filename)
    try:
        # The file may have been replaced, or the working directory changed.
        same = os.path.samestat(path.stat(), os.fstat(file.id.get_vfd_handle()))
    except OSError:
        return None
    return path if same else None


def _self_contained(node: Any) -> bool:
    return not any(
        array.is_virtual or array.external or array.file != node.file for array in arrays_of(node)
    )


def _check_readable(node: Any, label: str) -> None:
    import h5py

    for array in arrays_of(node):
        properties = array.id.get_create_plist()
        for index in range(properties.get_nfilters()):
            code = properties.get_filter(index)[0]
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{label} is compressed with filter {code}, which this HDF5 lacks. Save it "
                    "with gzip, or set HDF5_PLUGIN_PATH to the filter's folder on every machine."
                )
        # HDF5 reads the missing parts of a virtual dataset as zeros.
        for part in array.virtual_sources() if array.is_virtual else ():
            if not _part_exists(array.file, part.file_name, part.dset_name):
                raise InputError(
                    f"{label} is a virtual dataset, and its part "
                    f"{part.file_name}:{part.dset_name} is missing. Put that beside it."
                )


def _part_exists(file: Any, file_name: str, name: str) -> bool:
    if file_name == ".":
        return name in file
    folder = Path(file.filename).parent
    for path in (folder / file_name, Path(file_name), folder / Path(file_name).name):
        if path.is_file():
            with _open_by_name(path, "/") as root:
                return name in root
    return False


@contextmanager
def _open_unseen(path: Path, name: str) -> Iterator[Any]:
    """Through a file object, HDF5 takes no lock and shares nothing with the owner's handles."""
    h5py = optional("h5py", "hdf5", str(path))
    with path.open("rb") as stream, h5py.File(stream, "r", rdcc_nbytes=0) as file:
        yield file[name]


@contextmanager
def _open_by_name(path: Path, name: str) -> Iterator[Any]:
    """Only so can HDF5 follow references to other files."""
    h5py = optional("h5py", "hdf5", str(path))
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError:
        # A file that this process has open already must be opened with the same locking.
        file = h5py.File(path, "r")
    with file:
        yield file[name]


@contextmanager
def _open_with_parts(path: Path, name: str, label: str) -> Iterator[Any]:
    with _open_by_name(path, name) as node:
        _check_readable(node, label)
        yield node


@contextmanager
def _while_open(node: Any, label: str) -> Iterator[Any]:
    if not node:
        raise InputError(f"{label} can no longer be read: its file has been closed.")
    _check_readable(node, label)
    yield node
