"""The spot watcher as the cluster files start it, on a host whose only network is loopback.

The metadata service, the raylet and Ray's command are stand-ins.
"""

import os
import time

import pytest
from testbed.host import HOME, Host
from testbed.metadata import watch_for_warning

pytestmark = [pytest.mark.root, pytest.mark.usefixtures("namespaces")]

HEAD = "127.0.0.2"
RAY_COMMAND = """
import os, sys
if os.path.exists("refuse"):
    os.remove("refuse")
    sys.exit(1)
print(*sys.argv[1:], file=open("drains", "a"))
"""


@pytest.fixture
def host():
    host = Host("spot")
    try:
        (host.home / "stubs/ray/scripts").mkdir(parents=True)
        for package in ("ray", "ray/scripts"):
            (host.home / "stubs" / package / "__init__.py").touch()
        (host.home / "stubs/ray/scripts/scripts.py").write_text(RAY_COMMAND)
        host.run("ln", "-s", "/bin/bash", "raylet")
        yield host
    finally:
        host.kill()


def start_watcher(host, cloud):
    watch_for_warning(host, cloud, HEAD, PYTHONPATH=f"{HOME}/stubs", TZ="Asia/Tokyo")


def start_raylet(host, node, head=HEAD):
    arguments = f"--node_id={node}", f"--gcs-address={head}:6379"
    host.popen("./raylet", "-c", "sleep 600; :", *arguments)


def eventually(holds):
    give_up = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < give_up
        time.sleep(0.05)


def lines(host, name):
    path = host.home / name
    return path.read_text().splitlines() if path.exists() else []


def log(host):
    return "\n".join(lines(host, "rayshard-cluster/spot_watcher.log"))


@pytest.mark.parametrize("cloud", ["aws", "gcp"])
def test_only_a_warning_drains_and_only_this_clusters_nodes(host, cloud):
    start_raylet(host, "first")
    start_raylet(host, "stranger", head="127.0.0.3")
    (host.home / "broken").write_text('[200, "<html>"]')
    start_watcher(host, cloud)
    eventually(lambda: "No usable answer" in log(host))
    (host.home / "broken").unlink()
    asked = len(lines(host, "requests"))
    eventually(lambda: sum("GET" in line for line in lines(host, "requests")[asked:]) >= 2)
    assert not lines(host, "drains")

    (host.home / "refuse").touch()
    (host.home / "soon").touch()
    # EC2 names the time, so a warning that is 50 s old leaves 70.
    os.utime(host.home / "soon", (warned := time.time() - 50,) * 2)
    (host.home / "soon").rename(host.home / "warning")
    eventually(lambda: lines(host, "drains"))
    age = time.time() - warned - 50
    assert "Trying again" in log(host)
    start_raylet(host, "restarted")
    eventually(lambda: len(lines(host, "drains")) > 1)

    first, second = (
        dict(o.split("=") for o in line.split() if "=" in o) for line in lines(host, "drains")
    )
    assert (first["--node-id"], second["--node-id"]) == ("first", "restarted")
    assert first["--address"] == f"{HEAD}:6379"
    left = {"aws": 70, "gcp": 120}[cloud]
    assert left - age - 2 <= int(first["--deadline-remaining-seconds"]) <= left


def test_a_second_start_leaves_one_watcher(host):
    def watchers():
        return host.run("bash", "-c", "cat /proc/*/cmdline", check=False).stdout.count("watcher.py")

    start_watcher(host, "gcp")
    eventually(lambda: lines(host, "requests"))
    start_watcher(host, "gcp")
    eventually(lambda: log(host).count("Watching") == 2 and watchers() == 1)


def test_it_has_no_address_of_its_own(host, deploy):
    done = host.run("python", deploy / "node/spot_watcher.py", "aws", check=False)
    assert (done.returncode, "required: metadata" in done.stderr) == (2, True)
