"""What travels inside a round, and its wire form: a fixed header, then one plain array.

A `session` joins one master to one worker. The master numbers its messages (`sequence`), and
every reply carries the highest number the worker has `seen`. The `epoch` tells rounds apart, and
the `slot` tells apart a round's tasks.
"""

import struct
from typing import NamedTuple

import numpy as np

# The round index of a product in which nodes inject no delay.
WARM_UP = -1


class Task(NamedTuple):
    """Multiply a shard by `array`. A `shipped` shard follows as Rows; others are on the node."""

    session: int
    sequence: int
    epoch: int
    slot: int
    job: int
    round_index: int
    chunks: int
    chunk_rows: int
    shipped: bool
    array: np.ndarray


class Rows(NamedTuple):
    """The next rows of a shipped shard, all from one chunk."""

    session: int
    sequence: int
    epoch: int
    slot: int
    wants_ack: bool
    array: np.ndarray


class Cancel(NamedTuple):
    session: int
    sequence: int


class Ping(NamedTuple):
    session: int
    sequence: int


class Result(NamedTuple):
    """One chunk's product. The times are those of `ChunkRecord`."""

    session: int
    seen: int
    epoch: int
    slot: int
    chunk: int
    link_s: float
    compute_s: float
    ready_s: float
    array: np.ndarray


class Ack(NamedTuple):
    """A sign of life. A node that is not `busy` will send no more results for what it has seen."""

    session: int
    seen: int
    busy: bool


class Request(NamedTuple):
    """From the driver to a master: multiply by `array`."""

    sequence: int
    job: int
    round_index: int
    array: np.ndarray


class Answer(NamedTuple):
    """From a master to the driver: a product, or its ledger."""

    array: np.ndarray


Message = Task | Rows | Cancel | Ping | Result | Ack | Request | Answer

_KINDS = (Task, Rows, Cancel, Ping, Result, Ack, Request, Answer)
_DTYPES = tuple(np.dtype(name) for name in ("<f8", "<f4", "<c16", "<c8"))
_FIELD_CODES = {int: "q", float: "d", bool: "?", np.ndarray: "qqq"}


def _header(kind: type) -> struct.Struct:
    layout = "<B" + "".join(_FIELD_CODES[field] for field in kind.__annotations__.values())
    # Padding keeps the array aligned, which BLAS needs.
    return struct.Struct(layout + "x" * (-struct.calcsize(layout) % 16))


_HEADERS = tuple(map(_header, _KINDS))


def pack(message: Message) -> bytes:
    kind = _KINDS.index(type(message))
    array = message[-1]
    if not isinstance(array, np.ndarray):
        return _HEADERS[kind].pack(kind, *message)
    header = _HEADERS[kind].pack(kind, *message[:-1], _DTYPES.index(array.dtype), *array.shape)
    return b"".join((header, np.ascontiguousarray(array).data))


def unpack(frame: bytes) -> Message:
    """The message in `frame`. Its array is a read-only view of the frame."""
    kind, header = _KINDS[frame[0]], _HEADERS[frame[0]]
    fields = header.unpack_from(frame)[1:]
    if kind._fields[-1] != "array":
        return kind._make(fields)
    array = np.ndarray(fields[-2:], _DTYPES[fields[-3]], frame, header.size)
    return kind._make((*fields[:-3], array))
