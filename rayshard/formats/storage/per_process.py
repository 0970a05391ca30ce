"""What is open belongs to one process: it is made there on first use, and is never pickled."""

import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class _Held(Generic[T]):
    """An open value, which is closed when the last thread that uses it lets go."""

    def __init__(self, opening: AbstractContextManager[T], version: Hashable) -> None:
        stack = ExitStack()
        self.value, self.version = stack.enter_context(opening), version
        weakref.finalize(self, stack.close)


class PerProcess(Generic[T]):
    """A value from `opener`, kept open for all threads until another version is asked for."""

    def __init__(self, opener: Callable[[], AbstractContextManager[T]]) -> None:
        self._opener = opener
        self._lock = threading.Lock()
        self._held: _Held[T] | None = None

    @contextmanager
    def use(self, version: Hashable = None) -> Iterator[T]:
        version = os.getpid(), version
        with self._lock:
            if self._held is None or self._held.version != version:
                self._held = _Held(self._opener(), version)
            held = self._held
        yield held.value

    def forget(self) -> None:
        """Have the next use open it anew."""
        with self._lock:
            self._held = None

    def __reduce__(self) -> tuple[Any, ...]:
        return PerProcess, (self._opener,)
