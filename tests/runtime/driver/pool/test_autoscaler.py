import subprocess
import sys

import pytest

from rayshard.runtime.driver.placement import Machine
from rayshard.runtime.driver.pool.autoscaler import read_limits

CONFIG = """
max_workers: 5
head_node_type: head
available_node_types:
  head: {resources: {CPU: 16}}
  small: {resources: {CPU: 2}, max_workers: 4}
  large: {resources: {CPU: 8}, max_workers: 2}
"""
MACHINES = [Machine("h", "10.0.0.1", 16, head=True), Machine("a", "10.0.0.2", 8)]


@pytest.mark.parametrize(
    ("flags", "spare"),
    [([], [0, 0, 0]), (["--autoscaling-config=cluster.yaml"], [4, 1, 0])],
    ids=["only reports", "configured"],
)
def test_the_room_to_grow_is_read_from_the_autoscalers_own_configuration(tmp_path, flags, spare):
    (tmp_path / "cluster.yaml").write_text(CONFIG)
    port = f"{tmp_path}:1"
    words = ["-c", "input()", "ray/autoscaler/v2/monitor.py", f"--gcs-address=h:{port}", *flags]
    assert read_limits(port) is None
    with subprocess.Popen([sys.executable, *words], stdin=subprocess.PIPE, cwd=tmp_path) as monitor:
        limits = read_limits(port)
        monitor.communicate(b"\n")
    assert [limits.spare(MACHINES, cpus) for cpus in (1, 4, 16)] == spare
