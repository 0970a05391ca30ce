"""Telling a file from another of the same name, on any machine, without reading all of it."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

_SAMPLED_FILES = 8
_PIECES = 8
_PIECE_BYTES = 4096


@dataclass(frozen=True)
class Stamp:
    """A digest of the sizes and times of a file, or of a folder's files, and of some content."""

    path: Path
    digest: bytes

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        path = path.resolve()
        return cls(path, _digest(path))

    def holds(self) -> bool:
        try:
            return _digest(self.path) == self.digest
        except OSError:
            return False


def _digest(path: Path) -> bytes:
    below = (os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)
    files = sorted(filter(os.path.isfile, below)) if path.is_dir() else [str(path)]
    digest = hashlib.sha256()
    for index, name in enumerate(files):
        status = os.stat(name)
        digest.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
        # Archives and container images can give different files the same time.
        if index % -(-len(files) // _SAMPLED_FILES) == 0:
            with open(name, "rb") as file:
                for piece in range(_PIECES):
                    file.seek(max(0, status.st_size - _PIECE_BYTES) * piece // (_PIECES - 1))
                    digest.update(file.read(_PIECE_BYTES))
    return digest.digest()
