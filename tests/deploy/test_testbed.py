"""The test bed itself. The links are tested on bare machines, and Ray on one shared bed."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import testbed
from testbed import Bed, CommandError

pytestmark = pytest.mark.usefixtures("namespaces")

ECHO = """
import socket
server = socket.create_server(("", 7000))
print("listening", flush=True)
while True:
    with server.accept()[0] as peer:
        request = b"".join(iter(lambda: peer.recv(65536), b""))
        peer.sendall(bytes(int(request[:10])))
"""
EXCHANGE = """
import socket, sys, time
address, up, down, patience = sys.argv[1], *map(int, sys.argv[2:])
start = time.monotonic()
with socket.create_connection((address, 7000), timeout=patience) as peer:
    peer.sendall(b"%10d" % down + bytes(up))
    peer.shutdown(socket.SHUT_WR)
    assert len(b"".join(iter(lambda: peer.recv(65536), b""))) == down
print(time.monotonic() - start)
"""
SURVEY = """
import json, socket, ray
ray.init(address="auto")
name = ray.remote(num_cpus=0)(lambda: socket.gethostname())
tasks = [name.options(label_selector={"ray.io/node-id": n["NodeID"]}).remote() for n in ray.nodes()]
print(json.dumps({
    host: [node["NodeManagerAddress"], node["Labels"].get("instance")]
    for host, node in zip(ray.get(tasks), ray.nodes())
}))
"""


def exchange(client, server, up=0, down=0, patience=30):
    arguments = map(str, (server.address, up, down, patience))
    return float(client.run("python", "-c", EXCHANGE, *arguments).stdout)


@pytest.fixture
def pair():
    with Bed(nodes=1, ray=False) as bed:
        assert bed.nodes[0].popen("python", "-c", ECHO).stdout.readline() == "listening\n"
        yield bed.head, bed.nodes[0]


def test_a_limit_holds_in_both_directions_until_lifted(pair):
    head, node = pair
    node.limit(megabits=8)
    # A busy machine only makes these slower. Half a megabyte takes 0.5 s, less the first burst.
    assert exchange(head, node, up=500_000) > 0.48
    assert exchange(head, node, down=500_000) > 0.48
    node.limit(megabits=0.01)
    node.unlimit()
    exchange(head, node, up=500_000, down=500_000)  # would take 800 s under the limit


def test_a_cut_is_silent_and_can_be_undone(pair):
    head, node = pair
    node.cut()
    with pytest.raises(CommandError, match="TimeoutError"):
        exchange(head, node, patience=1)
    node.restore()
    exchange(head, node)


def test_a_killed_node_is_gone_and_the_rest_go_on(pair):
    head, node = pair
    process = node.popen("sleep", "600")
    node.kill()
    assert process.poll() is not None
    with pytest.raises(CommandError, match="node1 has been killed"):
        node.run("true")
    assert head.run("cat", "/proc/sys/kernel/hostname").stdout == "head\n"


def test_signals_and_timeouts_reach_the_command(pair):
    head, _ = pair
    script = "trap 'echo caught; exit' TERM; echo waiting; while :; do sleep 0.05; done"
    process = head.popen("bash", "-c", script)
    assert process.stdout.readline() == "waiting\n"
    process.terminate()
    assert process.finish(check=False).stdout == "caught\n"
    with pytest.raises(subprocess.TimeoutExpired):
        head.run("sleep", "601", timeout=0.5)
    assert "sleep\x00601" not in head.run("bash", "-c", "cat /proc/*/cmdline", check=False).stdout


def test_hosts_share_no_home_process_or_route_out(pair):
    head, node = pair
    head.run("touch", "mine")
    assert (head.home / "mine").exists()
    assert not (node.home / "mine").exists()
    assert "listening" not in head.run("bash", "-c", "cat /proc/*/cmdline", check=False).stdout
    assert [route["dst"] for route in json.loads(head.run("ip", "-j", "route").stdout)] == [
        "10.77.0.0/24"
    ]


def test_two_beds_coexist_and_leave_the_real_network_alone(pair):
    links = set(psutil.net_if_addrs())
    with Bed(nodes=1, ray=False) as other:
        assert set(psutil.net_if_addrs()) == links
        with pytest.raises(CommandError, match="ConnectionRefusedError"):
            exchange(other.head, other.nodes[0])
    exchange(*pair)


def test_an_error_takes_the_bed_down():
    with pytest.raises(ZeroDivisionError), Bed(nodes=1, ray=False) as bed:
        raise ZeroDivisionError
    assert not any(psutil.pid_exists(node.pid) for node in bed.machines)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_the_command_line(ending):
    with subprocess.Popen(
        [sys.executable, Path(testbed.__file__).parent, "--no-ray", "--nodes=1"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as console:
        print("run node1 setsid sleep 600 & echo started", file=console.stdin, flush=True)
        assert console.stdout.readline() == "head 10.77.0.1, node1 10.77.0.2\n"
        assert console.stdout.readline() == "started\n"
        everything = psutil.Process(console.pid).children(recursive=True)
        os.kill(console.pid, ending)
        console.wait(30)
    _, left = psutil.wait_procs(everything, timeout=10)
    assert everything
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)


class TestWithRay:
    @pytest.fixture(scope="class")
    @classmethod
    def bed(cls):
        with Bed(labels={"node2": {"instance": "burstable"}}) as bed:
            yield bed

    def test_each_node_runs_tasks_at_its_own_address_with_its_labels(self, bed):
        assert json.loads(bed.head.run("python", "-c", SURVEY).stdout.splitlines()[-1]) == {
            "head": ["10.77.0.1", None],
            "node1": ["10.77.0.2", None],
            "node2": ["10.77.0.3", "burstable"],
            "node3": ["10.77.0.4", None],
        }

    @pytest.mark.parametrize(
        "client",
        [{"RAY_AUTH_MODE": "disabled"}, {"RAY_AUTH_TOKEN": "wrong"}],
        ids=["none", "wrong"],
    )
    def test_a_client_without_the_token_is_refused(self, bed, client):
        join = f"import ray; ray.init(address={bed.ray_address!r})"
        result = bed.nodes[0].run("python", "-c", join, env=client, check=False)
        assert result.returncode != 0
        assert "AuthenticationError" in result.stderr
