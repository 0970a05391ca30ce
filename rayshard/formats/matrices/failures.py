"""The errors that all readers share: a damaged file, a missing library, a wrong shape."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from rayshard.errors import InputError, RayshardError

# How HDF5, Arrow and the codecs say that bytes are missing or wrong.
_DAMAGE = re.compile(
    r"truncated file|checksum|corrupt|magic bytes not found|bad crc|decompression error",
    re.IGNORECASE,
)


class DamageError(ValueError):
    """The error for a file that contradicts itself."""


@contextmanager
def intact(source: str, library: str | None = None) -> Iterator[None]:
    """Libraries meet a damaged file with nearly every kind of exception.

    A large `library` also fails on healthy files that it lacks something for, so there the file is
    blamed only on evidence.
    """
    try:
        yield
    except (RayshardError, FileNotFoundError, PermissionError, Warning):
        raise
    except MemoryError as error:
        raise InputError(f"{source} does not fit in the memory that is free.") from error
    except Exception as error:
        if library is None or isinstance(error, DamageError) or _DAMAGE.search(str(error)):
            message = f"{source} is cut short or damaged ({error}). Save it again."
        else:
            message = (
                f"{library} cannot read {source} ({type(error).__name__}: {error}). Check that "
                f"{library} opens it by itself, and upgrade it if a newer version wrote the file."
            )
        raise InputError(message) from error


def optional(module: str, extra: str, source: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {source} needs {module.partition('.')[0]}. "
            f"Install it with: pip install 'rayshard[{extra}]'"
        ) from error


def check_not_empty(shape: tuple[int, ...], source: str) -> None:
    if 0 in shape:
        raise InputError(f"{source} is empty: its shape is {shape}. It needs some numbers.")


def check_two_dimensions(shape: tuple[int, ...], source: str) -> None:
    check_not_empty(shape, source)
    if len(shape) != 2:
        raise InputError(
            f"{source} has shape {shape}, but a matrix has two dimensions. "
            "Check that it is the right file, or save it with shape (rows, columns)."
        )
