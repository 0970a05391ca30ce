"""Unpacking gzip, bzip2 and xz, told by their first bytes, up to a limit."""

import gzip
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from io import BytesIO
from typing import Any

from rayshard.errors import InputError

MAX_UNPACKED_BYTES = 2**30
PIECE_BYTES = 2**20
_BZIP2_MAGIC = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")


def unpack(data: bytes, source: str) -> bytes:
    """`data` itself, unless it is compressed."""
    damage: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error)
    pieces: Iterator[bytes]
    # Python can be built without bz2 and lzma, so only their own files import them.
    if data.startswith(b"\x1f\x8b"):
        pieces = iter(partial(gzip.GzipFile(fileobj=BytesIO(data)).read, PIECE_BYTES), b"")
    elif _BZIP2_MAGIC.match(data):
        import bz2

        pieces = _streams(data, bz2.BZ2Decompressor)
    elif data.startswith(b"\xfd7zXZ\0"):
        import lzma

        damage += (lzma.LZMAError,)
        pieces = _streams(data, partial(lzma.LZMADecompressor, lzma.FORMAT_XZ, 2**30))
    else:
        return data
    try:
        return gather(pieces, source)
    except damage as error:
        raise InputError(f"{source} is cut short or damaged ({error}). Copy it again.") from error


def gather(pieces: Iterable[bytes], source: str) -> bytes:
    whole = BytesIO()
    for piece in pieces:
        check_unpacked_size(whole.tell() + len(piece), source)
        whole.write(piece)
    return whole.getvalue()


def check_unpacked_size(size: int, source: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source} holds over {MAX_UNPACKED_BYTES >> 30} GiB, the limit for text and for "
            "compressed files. Save a matrix this large as .npy, .npz, HDF5 or Zarr."
        )


def _streams(data: bytes, decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """Parallel compressors write many streams. bz2.open and lzma.open end silently at a bad one."""
    file = BytesIO(data)
    padding = re.compile(rb"\0*")
    while file.tell() < len(data):
        stream = decompressor()
        while not stream.eof:
            packed = file.read(2**16) if stream.needs_input else b""
            if stream.needs_input and not packed:
                raise EOFError("the compressed data ends early")
            yield stream.decompress(packed, PIECE_BYTES)
        gap = padding.match(data, file.tell() - len(stream.unused_data))
        assert gap
        file.seek(gap.end())
