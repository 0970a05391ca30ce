"""The clouds' clients look for credentials on the network, so they get a host without one."""

from pathlib import Path

import pytest
from testbed import why_unavailable
from testbed.host import Host


@pytest.mark.root
def test_buckets_on_a_host_with_no_route_out():
    if reason := why_unavailable():
        pytest.skip(reason)
    host = Host("reader")
    try:
        checks = Path(__file__).with_name("bucket_checks.py")
        done = host.run(
            "python", "-m", "pytest", "-q", "-p", "no:cacheprovider", checks, check=False
        )
    finally:
        host.kill()
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr
