"""Ray and rayshard on one cluster of real hosts. The last tests add and take machines."""

import json

import pytest
from proofs.multi_host import run_through_faults
from support.followed_solve import Change, Driver
from testbed import Bed

pytestmark = [pytest.mark.ray, pytest.mark.root]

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
PINNED = """
import json, numpy as np, rayshard
from rayshard.runtime.wire.encrypted import reachable
from rayshard.runtime.wire.keys import Keys
np.save("A.npy", np.random.default_rng(0).standard_normal((90, 7)))
open("s.toml", "w").write('''
unit = "us"
masters = [{ name = "m", matrix = "A.npy", address = "10.77.0.2" }]
workers = [{ name = "w", shift = 1, rate = 1, labels = { instance = "slow" } }]
''')
result = rayshard.run("s.toml", "uncoded", 2, address="auto", out="pinned").results[0]
assert result.failed_rounds == 0
try:
    rayshard.Cluster(5, address="auto")
except rayshard.InputError as error:
    refusal = str(error)
with rayshard.Cluster(5, address="auto", workers_per_node=2) as cluster:
    op = cluster.operator(np.eye(40), tolerate=1)
    assert np.allclose(op @ np.ones(40), 1)
    rows, plan = {}, op._shards._sets[0].plan
    for worker, node in zip(cluster.workers, plan.nodes):
        rows[worker.host] = rows.get(worker.host, 0) + plan.node_rows(node)
    endpoint = cluster._pool.contacts["w1"].address.endpoint
    keys = cluster._pool.channels.keys
    admitted = [bool(reachable([endpoint], k)) for k in (keys, Keys.new())]
print(json.dumps([refusal, rows, admitted]))
"""


@pytest.fixture(scope="module")
def bed(namespaces):
    with Bed(nodes=3, labels={"node2": {"instance": "slow"}}) as bed:
        yield bed


def test_each_node_runs_tasks_at_its_own_address_with_its_labels(bed):
    assert json.loads(bed.head.run("python", "-c", SURVEY).stdout.splitlines()[-1]) == {
        "head": ["10.77.0.1", None],
        "node1": ["10.77.0.2", None],
        "node2": ["10.77.0.3", "slow"],
        "node3": ["10.77.0.4", None],
    }


def test_pins_shared_nodes_and_the_channels_key(bed):
    refusal, rows, admitted = json.loads(bed.head.run("python", "-c", PINNED).stdout)
    settings = json.loads((bed.head.home / "pinned/run-001/run.json").read_text())["settings"]
    assert [worker["host"] for worker in settings["workers"]] == [bed["node2"].address]
    assert "too small" in refusal
    # Whichever node falls silent, with all its workers, the others hold enough.
    assert len(rows) == 4
    assert sum(rows.values()) - max(rows.values()) >= 40
    assert admitted == [True, False]


@pytest.fixture(scope="module")
def strangers(bed):
    """Clients without the token, started together."""
    join = "python", "-c", f"import ray; ray.init(address={bed.ray_address!r})"
    doctor = "rayshard", "doctor", "--address", "auto"
    return {
        "none": bed.nodes[0].popen(*join, env={"RAY_AUTH_MODE": "disabled"}),
        "wrong": bed.nodes[0].popen(*join, env={"RAY_AUTH_TOKEN": "wrong"}),
        "doctor": bed.head.popen(*doctor, env={"RAY_AUTH_TOKEN": "0" * 64}),
    }


@pytest.mark.parametrize("token", ["none", "wrong"])
def test_a_client_without_the_token_is_refused(strangers, token):
    result = strangers[token].finish(check=False)
    assert result.returncode != 0
    assert "AuthenticationError" in result.stderr


def test_a_client_with_another_token_gets_a_message(strangers):
    done = strangers["doctor"].finish(check=False)
    assert done.returncode == 1
    assert "RAY_AUTH_TOKEN" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_solve_follows_a_machine_that_joins_and_is_lost(bed):
    driver = Driver(bed, "function", 600)
    assert driver.wait(lambda state: state["products"] > 0, 120)
    node = bed.add()
    assert driver.wait(Change(True, node.address).over, 120)
    # A raylet that is told to end reports it. Ray would take a minute to notice a kill.
    node.run("bash", "-c", "kill $(grep -lx raylet /proc/*/comm | cut -d/ -f3)")
    assert driver.wait(Change(False, node.address).over, 120)
    node.kill()
    outcome = driver.finish()
    assert outcome["error"] <= 1e-10
    assert outcome["residual"] <= 2e-8


def test_every_round_is_right_through_a_cut_and_a_kill(bed):
    rounds = run_through_faults(bed, cut_s=1)
    assert all(record.failure is None for record in rounds)
    assert max(master.error for record in rounds for master in record.masters) <= 1e-10
