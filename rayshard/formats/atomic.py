"""Writing a file so that readers see all of it or none of it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rayshard.errors import InputError


def check_writable(path: Path) -> None:
    """Refuse a destination that cannot be written, before any long work is done for it."""
    if path.is_dir():
        raise InputError(f"{path} is a directory. Give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no directory {path.parent}. Create it.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {path.parent} is read-only. Choose another place.")


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an error."""
    check_writable(path)
    target = path.resolve()
    if target.exists() and not target.is_file():
        # A pipe or a device such as /dev/null must be written to, not replaced.
        with path.open("wb") as file:
            yield file
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())
