"""The test bed itself. Its Ray is tested in test_multi_host.py, which has one running."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import testbed
from testbed import Bed, CommandError, spot

pytestmark = [pytest.mark.root, pytest.mark.usefixtures("namespaces")]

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


def test_a_link_counts_its_bytes_each_way_and_keeps_the_count_when_killed(pair):
    head, node = pair
    exchange(head, node, up=3_000_000, down=1_000_000)
    node.kill()
    assert 3_000_000 < node.traffic().received < 3_300_000
    assert 1_000_000 < node.traffic().sent < 1_300_000
    assert head.traffic() == pytest.approx(node.traffic()[::-1], rel=0.01)


def test_a_replay_adds_and_kills_on_time_and_a_new_machine_is_like_the_rest():
    changes = [spot.Event(0, False, "node1"), spot.Event(0.5, True, "node2")]
    with Bed(nodes=1, ray=False) as bed:
        start = time.monotonic()
        old, new = (spot.apply(bed, change) for change in spot.when_due(changes))
        assert time.monotonic() - start >= 0.5
        assert (old.alive, new) == (False, bed["node2"])
        assert new.popen("python", "-c", ECHO).stdout.readline() == "listening\n"
        exchange(bed.head, new)
        assert bed.head.run("getent", "hosts", "node2").stdout.split()[0] == new.address
        assert "PERMANENT" in bed.head.run("ip", "neighbour", "show", new.address).stdout
    assert not new.alive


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
