import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress

import psutil
import pytest


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(config, "workerinput"):
        # Parallel processes fill the cores already, and idle BLAS threads would spin on them.
        import scipy.linalg  # noqa: F401  (only a loaded library can be limited)
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def pytest_make_parametrize_id(val, argname):
    # Parallel workers must collect equal names, and the bytes of a gzip or zip file hold the time.
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    # Marks must be set before -m chooses by them, and the order after pytest has set its own.
    for item in items:
        if "ray_running" in item.fixturenames:
            item.add_marker(pytest.mark.ray)
    yield
    # The longest modules go first, so that parallel processes end together, on the short ones.
    # Those that build namespaces take longest, and then those with the most tests on Ray.
    weights = Counter()
    for item in items:
        weights[item.path] += 10 * bool(item.get_closest_marker("root"))
        weights[item.path] += bool(item.get_closest_marker("ray"))
    items.sort(key=lambda item: -weights[item.path])


@pytest.fixture(scope="module")
def ray_running():
    """One private Ray for a whole module, which its clusters and runs borrow."""
    from rayshard.runtime.driver.lifetime import using_ray

    with using_ray(None):
        yield


@pytest.fixture(scope="session")
def eventually():
    def wait(condition, timeout=60):
        give_up = time.monotonic() + timeout
        while not (value := condition()):
            assert time.monotonic() < give_up, f"still false after {timeout} s"
            time.sleep(0.02)
        return value

    return wait


@pytest.fixture(scope="session")
def frozen(eventually):
    @contextmanager
    def freeze(*pids):
        processes = [psutil.Process(pid) for pid in pids]
        try:
            for process in processes:
                process.send_signal(signal.SIGSTOP)
            # Until one of its threads is scheduled to take the signal, the others run on.
            eventually(lambda: all(p.status() == psutil.STATUS_STOPPED for p in processes))
            yield
        finally:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGCONT)

    return freeze


@pytest.fixture
def command(tmp_path):
    """Runs `rayshard` in a process of its own, in the test's directory."""

    def run(*arguments, before=(), **options):
        words = [*before, sys.executable, "-m", "rayshard", *map(str, arguments)]
        return subprocess.run(
            words, cwd=tmp_path, capture_output=True, text=True, timeout=240, **options
        )

    return run
