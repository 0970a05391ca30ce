"""The errors that all readers share: a damaged file, a missing library, a wrong shape."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from rayshard.errors import InputError


@contextmanager
def intact(source: str) -> Iterator[None]:
    """Libraries meet a damaged file with nearly every kind of exception."""
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except MemoryError as error:
        raise InputError(f"{source} is damaged, or too big for memory.") from error
    except Exception as error:
        raise InputError(f"{source} is cut short or damaged ({error}). Save it again.") from error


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
