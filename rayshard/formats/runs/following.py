"""Reading a run while it is being saved: first its end, and then only what is new."""

import json
import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from rayshard.errors import InputError
from rayshard.formats.runs.counters import FILE_NAME, counters_from_dict
from rayshard.formats.runs.recorder import PASSING_FILE
from rayshard.formats.runs.records import Revision, read_head, read_line
from rayshard.model.measured.counters import Counters
from rayshard.model.rounds import RoundRecord

_ROUNDS_BYTES, _COUNTERS_BYTES = 3 << 20, 1 << 20
# Changes of plan are sought this far back, which is more than an operator's whole file.
_REVISIONS_BYTES = 32 << 20
_REVISION = b'"plan":'


class Tail:
    """A reader of the new whole lines of a growing file, which may be missing or be replaced.

    It never reads more than the last `most_bytes`. After a replacement, lines come a second time.
    """

    def __init__(self, path: Path, most_bytes: int) -> None:
        self._path, self._most_bytes = path, most_bytes
        # It stays open, so that no later file can pass for it by getting its inode.
        self._file: BinaryIO | None = None

    def lines(self) -> list[bytes]:
        lines = self._read()
        with suppress(FileNotFoundError):
            current = self._path.stat()
            if not self._file or not os.path.samestat(current, os.fstat(self._file.fileno())):
                self.close()
                self._file = self._path.open("rb")
                lines += self._read()
        return lines

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def _read(self) -> list[bytes]:
        if not self._file:
            return []
        size = os.fstat(self._file.fileno()).st_size
        if self._file.tell() > size:
            self._file.seek(0)
        if size - self._file.tell() > self._most_bytes:
            self._file.seek(size - self._most_bytes - 1)
            self._file.readline()
        *lines, torn = self._file.read().split(b"\n")
        self._file.seek(-len(torn), os.SEEK_CUR)
        return lines


class RunFollower:
    """A reader of what is added to one run's folder. `head` is the run without its rounds.

    A line that cannot be read is skipped: a report, which reads them all, names it.
    """

    def __init__(self, folder: Path) -> None:
        self.head = read_head(folder)
        names = "rounds.jsonl", PASSING_FILE
        self._rounds = [Tail(folder / name, _ROUNDS_BYTES) for name in names]
        self._counters = Tail(folder / FILE_NAME, _COUNTERS_BYTES)
        self._begun = False
        self._last_round: dict[str, int] = {}

    def rounds(self) -> list[Revision | tuple[RoundRecord, float]]:
        """The new changes of plan, and the new rounds with their weights, in order."""
        lines = [line for tail in self._rounds for line in tail.lines()]
        if not self._begun:
            self._begun = True
            lines = list(
                dict.fromkeys([*_revision_lines(self.head.folder / "rounds.jsonl"), *lines])
            )
        entries = []
        for line in lines:
            with suppress(ValueError, KeyError, TypeError, InputError):
                entries.append(read_line(json.loads(line), self.head))
        new = []
        for entry in sorted(entries, key=_place):
            index, is_round = _place(entry)
            policy = entry.plan.policy if isinstance(entry, Revision) else entry[0].policy
            if index > self._last_round.get(policy, -1):
                new.append(entry)
                self._last_round[policy] = index - (not is_round)
        return new

    def counters(self) -> list[Counters]:
        counters = []
        for line in self._counters.lines():
            with suppress(ValueError):
                counters.append(counters_from_dict(json.loads(line)))
        return counters

    def close(self) -> None:
        for tail in (*self._rounds, self._counters):
            tail.close()


def _place(entry: Revision | tuple[RoundRecord, float]) -> tuple[int, bool]:
    return (entry.round, False) if isinstance(entry, Revision) else (entry[0].round, True)


def _revision_lines(path: Path) -> Iterator[bytes]:
    """The latest changes of plan, found without parsing the rounds between them."""
    # A missing or empty file cannot be mapped.
    with (
        suppress(FileNotFoundError, ValueError),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        end = max(len(data) - _REVISIONS_BYTES, 0)
        while (found := data.find(_REVISION, end)) >= 0 and (end := data.find(b"\n", found)) >= 0:
            yield data[data.rfind(b"\n", 0, found) + 1 : end]
