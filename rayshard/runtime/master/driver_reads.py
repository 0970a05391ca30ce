"""Rows that only the driver can read, such as those of a file that it has open for writing."""

import queue
from concurrent.futures import Future
from itertools import count
from typing import Any


class DriverReads:
    """The driver keeps asking which rows are `wanted`, and answers with `give`."""

    def __init__(self) -> None:
        self._numbers = count()
        self._wanted: queue.SimpleQueue[tuple[int, range]] = queue.SimpleQueue()
        self._answers: dict[int, Future[Any]] = {}

    def wanted(self, timeout: float) -> tuple[int, range] | None:
        try:
            return self._wanted.get(timeout=timeout)
        except queue.Empty:
            return None

    def give(self, number: int, rows: Any) -> None:
        """`rows` may be the error that reading them gave."""
        if answer := self._answers.pop(number, None):
            answer.set_result(rows)

    def read(self, start: int, stop: int) -> Any:
        number = next(self._numbers)
        answer = self._answers[number] = Future()
        self._wanted.put((number, range(start, stop)))
        if isinstance(rows := answer.result(), Exception):
            raise rows
        return rows
