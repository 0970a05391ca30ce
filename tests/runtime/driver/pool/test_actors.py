from dataclasses import replace

import psutil
import pytest
import ray

import rayshard
from rayshard.runtime.driver.pool import actors, roster


def test_a_worker_reserves_its_cpus_and_is_replaced_if_frozen_for_good(
    ray_running, frozen, eventually, monkeypatch
):
    total = ray.cluster_resources()["CPU"]
    with pytest.raises(rayshard.InputError, match=r"too small.*--cpus-per-worker"):
        rayshard.Cluster(workers=1, cpus_per_worker=total + 1)
    with rayshard.Cluster(workers=1, cpus_per_worker=1) as cluster:
        eventually(lambda: ray.available_resources().get("CPU", 0) == total - 1)
        (first,) = cluster.workers
        monkeypatch.setattr(roster, "INSPECTION_INTERVAL_S", 0.5)
        with frozen(first.pid):
            eventually(lambda: cluster.workers not in ([], [first]))
            eventually(lambda: not psutil.pid_exists(first.pid))
    eventually(lambda: ray.available_resources().get("CPU", 0) == total)


def lose_a_machine(monkeypatch, times):
    """So many times, w2's machine is gone between its placing and its start."""
    find_room, losses = actors.find_room, iter(range(times))

    def find_stale_room(*arguments):
        machines, placement = find_room(*arguments)
        if next(losses, None) is not None:
            gone = replace(machines[0], node_id=ray.NodeID.from_random().hex(), local=False)
            return [*machines, gone], placement | {"w2": gone}
        return machines, placement

    monkeypatch.setattr(actors, "find_room", find_stale_room)


def test_workers_are_placed_again_if_a_machine_leaves_as_they_start(
    ray_running, monkeypatch, caplog
):
    lose_a_machine(monkeypatch, times=1)
    with rayshard.Cluster(workers=2) as cluster:
        assert [worker.name for worker in cluster.workers] == ["w1", "w2"]
        assert (cluster.operator([[1.0], [2.0]]) @ [3.0]).tolist() == pytest.approx([3, 6])
    assert caplog.text.count("Placing the workers again") == 1

    lose_a_machine(monkeypatch, times=3)
    with pytest.raises(rayshard.RunError, match=r"w2 could not start on .* left the cluster"):
        rayshard.Cluster(workers=2)
