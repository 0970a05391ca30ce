import psutil
import pytest
import ray

import rayshard
from rayshard.runtime.driver.pool import roster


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
