import subprocess
import sys
import time

import pytest


def pytest_make_parametrize_id(val, argname):
    # Parallel workers must collect equal names, and the bytes of a gzip or zip file hold the time.
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="module")
def ray_running():
    """One private Ray for a whole module, which its clusters and runs borrow."""
    from rayshard.runtime.driver.ray_lifetime import using_ray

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


@pytest.fixture
def command(tmp_path):
    """Runs `rayshard` in a process of its own, in the test's directory."""

    def run(*arguments, before=(), **options):
        words = [*before, sys.executable, "-m", "rayshard", *map(str, arguments)]
        return subprocess.run(
            words, cwd=tmp_path, capture_output=True, text=True, timeout=240, **options
        )

    return run
