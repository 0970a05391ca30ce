"""Keeping the program's signals its own while Ray starts and stops."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# Unlike the signal module, these see handlers set from C, and work on any thread.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


@contextmanager
def keeping_sigterm_handler() -> Iterator[None]:
    """Ray's core takes SIGTERM when it starts, and resets it to the default when it stops."""
    handler = _get_handler(signal.SIGTERM)
    try:
        yield
    finally:
        _set_handler(signal.SIGTERM, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore a second Ctrl-C, which would leave the cluster half stopped."""
    handler = signal.getsignal(signal.SIGINT)
    with ExitStack() as stack:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            stack.callback(signal.signal, signal.SIGINT, handler)
        yield
