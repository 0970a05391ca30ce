"""rayshard on a cluster of real hosts. The last test kills one of them."""

import json

import pytest
from prove_multi_host import run_through_faults
from testbed import Bed

PINNED = """
import json, numpy as np, rayshard
from rayshard.runtime.wire.channel import Keys, reachable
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
    rows = {}
    for worker, node in zip(cluster.workers, op.last_round.nodes):
        rows[worker.host] = rows.get(worker.host, 0) + node.rows
    endpoint = cluster._pool.contacts["w1"].endpoint
    keys = cluster._pool.keys
    admitted = [bool(reachable([endpoint], k)) for k in (keys, Keys(keys.listener))]
print(json.dumps([refusal, rows, admitted]))
"""


@pytest.fixture(scope="module")
def bed(namespaces):
    with Bed(nodes=3, labels={"node2": {"instance": "slow"}}) as bed:
        yield bed


def test_pins_shared_nodes_and_the_channels_key(bed):
    refusal, rows, admitted = json.loads(bed.head.run("python", "-c", PINNED).stdout)
    settings = json.loads((bed.head.home / "pinned/run-001/run.json").read_text())["settings"]
    assert [worker["host"] for worker in settings["workers"]] == [bed["node2"].address]
    assert "too small" in refusal
    # Whichever node falls silent, with all its workers, the others hold enough.
    assert len(rows) == 4
    assert sum(rows.values()) - max(rows.values()) >= 40
    assert admitted == [True, False]


def test_a_client_with_another_token_gets_a_message(bed):
    words = "rayshard", "doctor", "--address", "auto"
    done = bed.head.run(*words, env={"RAY_AUTH_TOKEN": "0" * 64}, check=False)
    assert done.returncode == 1
    assert "RAY_AUTH_TOKEN" in done.stderr
    assert "Traceback" not in done.stderr


def test_every_round_is_right_through_a_cut_and_a_kill(bed):
    rounds = run_through_faults(bed, cut_s=1)
    assert all(record.failure is None for record in rounds)
    assert max(master.error for record in rounds for master in record.masters) <= 1e-10
