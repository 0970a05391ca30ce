"""Whose Ray it is. Each test is a program of its own."""

import os
import subprocess
import sys

import pytest

import rayshard

# What a careful user does to keep a Ray of their own from contacting anyone.
QUIET_RAY = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

PRIVATE_TWICE = """
import os, signal, psutil, ray, rayshard
from concurrent.futures import ThreadPoolExecutor
def on_a_thread_that_ends(workers):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(rayshard.Cluster, workers).result()
starts = rayshard.Cluster, on_a_thread_that_ends
before, caught = dict(os.environ), []
signal.signal(signal.SIGTERM, lambda number, _: caught.append(number))
for start in starts:
    with start(workers=1) as cluster:
        assert dict(os.environ) == before
        signal.raise_signal(signal.SIGTERM)
        assert caught.pop() == signal.SIGTERM
        assert ray.get(cluster._pool.contacts["w1"].actor.describe.remote(), timeout=60)
        assert ray._raylet.get_authentication_mode() == ray._raylet.AuthenticationMode.TOKEN
        processes = psutil.Process().children(recursive=True)
        listening = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
        assert {c.laddr.ip for c in listening} <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        os.kill(cluster.workers[0].pid, signal.SIGSTOP)
    assert not ray.is_initialized()
    assert [p for p in processes if p.is_running() and p.status() != "zombie"] == []
"""

USERS_OWN = """
import subprocess, sys, numpy as np, ray, rayshard
address = ray.init(address="local", include_dashboard=False).address_info["gcs_address"]
with rayshard.Cluster(workers=1) as cluster:
    assert (cluster.operator(np.eye(3), 0) @ np.arange(3)).tolist() == [0, 1, 2]
subprocess.run([sys.executable, "-m", "rayshard", "doctor", "--address", address], check=True)
assert ray.get(ray.remote(lambda: 7).remote()) == 7
"""


def run_program(text, home, **environment):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
    done = subprocess.run(
        [sys.executable, "-c", text],
        env=inherited | {"HOME": str(home)} | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_private_cluster_leaves_no_trace_and_can_start_again(tmp_path):
    long_temporary = tmp_path / ("long" * 20)
    long_temporary.mkdir()
    done = run_program(PRIVATE_TWICE, tmp_path, TMPDIR=str(long_temporary))
    assert done.stdout + done.stderr == ""
    assert list(tmp_path.rglob("*")) == [long_temporary]


def test_a_users_own_ray_is_used_joined_and_left_running(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    assert "The cluster is ready." in run_program(USERS_OWN, tmp_path, **QUIET_RAY).stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"workers": 0}, "workers must be"),
        ({"workers": 10**6}, "too big for memory"),
        ({"channel": "udp"}, "auto, zmq, ray"),
        ({"address": "ray://127.0.0.1:10001"}, "HOST:PORT"),
    ],
)
def test_bad_arguments_are_refused_before_ray_starts(arguments, words):
    with pytest.raises(rayshard.InputError, match=words):
        rayshard.Cluster(**arguments)
