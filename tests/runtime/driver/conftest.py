import os
import signal
from contextlib import contextmanager, suppress

import pytest


@pytest.fixture(scope="session")
def frozen():
    @contextmanager
    def freeze(*pids):
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        try:
            yield
        finally:
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGCONT)

    return freeze
