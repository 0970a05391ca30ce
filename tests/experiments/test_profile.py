import csv
import json
from dataclasses import replace
from types import SimpleNamespace

import pytest
from rich.console import Console

import rayshard
from rayshard.experiments.profile import ProfileSettings, profile
from rayshard.experiments.profiling.bench import bench_scenario
from rayshard.experiments.profiling.histories import NodeHistory
from rayshard.experiments.profiling.sharing import find_sharing
from rayshard.experiments.profiling.watching import time_blocks
from rayshard.formats.runs.counters import read_counters
from rayshard.model.clock.stalls import RecordedStalls, Spell
from rayshard.model.delays import DelayLaw
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.report.terminal.profile_table import profile_fields, profile_report, watch_fields
from rayshard.runtime.driver.placement import Machine
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.settings import ClusterSettings
from rayshard.runtime.worker.monitor import Kernel


def test_a_profile_finds_the_stalls_that_a_worker_replays(ray_running, tmp_path):
    law, stalls = DelayLaw(shift=2e-5, rate=1e8), RecordedStalls(1.0, (Spell(0, 0.5),))
    workers = Worker("stalling", (law,), stalls=stalls), Worker("steady", (law,))
    known = Scenario("known", (Master("m", 400, 8),), workers)
    settings = ProfileSettings("resident", repeats=20, seconds=0.5, seed=0, watch_s=2.5)
    with open_pool(known.worker_pins, ClusterSettings()) as pool:
        measured = profile(pool, known, settings)
    measured.save(tmp_path / "found.toml")
    found = rayshard.load_scenario(tmp_path / "found.toml")

    # This machine may add stalls of its own, but hardly ones as long as these.
    watch = json.loads(json.dumps(watch_fields(measured)))
    assert watch["nodes"][0]["stalls"]["length_s"] == pytest.approx(0.5, rel=0.3)
    assert found.stalls["stalling"].lost > max(0.4, watch["nodes"][1]["lost"])
    assert found.workers[0].laws[0].mean_compute < 10 * law.shift
    assert found.costs.decode > 0
    assert found.profiled_mode == "resident"
    assert (watch["nodes"][0]["cause"], watch["nodes"][0]["host"]) == ("injected", "127.0.0.1")
    console = Console(width=200, record=True)
    console.print(profile_report(measured))
    text = console.export_text()
    assert "too brief to tell" in text
    assert "stalling, on 127.0.0.1, straggled on purpose" in text
    assert (tmp_path / "found.watch.csv").read_text().count(",stalling,") > 16
    with (tmp_path / "found.samples.csv").open() as file:
        marks = [row["stalled"] for row in csv.DictReader(file) if row["node"] == "stalling"]
    said = profile_fields(measured)[0]
    assert said["samples"] == marks.count("0") == len(found.workers[0].laws[0].samples)
    assert said["stalled_samples"] == marks.count("1")
    sampled = {counters.node for counters in read_counters(tmp_path / "found.counters.jsonl")}
    assert sampled >= {"stalling", "steady"}

    # A link that is always slow makes no stall, and is named from the laws.
    links = {"stalling": 1e-6, "steady": 1e-5, "third": 1e-6}
    workers = tuple(
        Worker(n, (replace(law, samples=(1e-6,), link_samples=(s,)),)) for n, s in links.items()
    )
    calm = replace(
        measured,
        scenario=replace(measured.scenario, workers=workers),
        histories=dict.fromkeys(links, NodeHistory(None, None)),
        hosts={name: f"{name}.host" for name in links},
        injected=False,
    )
    named = [
        (n["host"], n["cause"], n["evidence"]) for n in watch_fields(calm)["nodes"] if n["cause"]
    ]
    assert named == [("steady.host", "network", "rows reach it at 6.40 MB/s, and most at 64.0")]


@pytest.mark.parametrize(
    ("boots", "cores", "crowded"),
    [
        ("aaa", [{0, 1}] * 3, {"10.0.0.0"}),
        ("aaa", [{0}, {1}, {2}], set()),
        ("abc", [{0}] * 3, set()),
        ([""] * 3, [set()] * 3, set()),
    ],
)
def test_containers_share_cores_if_their_host_has_too_few(boots, cores, crowded):
    machines = [Machine(str(i), f"10.0.0.{i}") for i in range(3)]
    kernels = dict(zip(machines, map(Kernel, boots, cores), strict=True))
    sharing = find_sharing({f"w{i}": machine for i, machine in enumerate(machines)}, kernels)
    assert sharing.crowded == crowded
    assert len(set(sharing.groups.values())) == (1 if crowded else 3)


def test_the_cost_of_a_block_is_found_although_most_tasks_meet_a_stall():
    stalls = iter([0.25, 0, 0.25, 0, 0, 0, 0.25, 0, 0, 0.25])

    class Masters:
        def prepare(self, plan):
            return SimpleNamespace(plan=plan)

        def time_nodes(self, encoded, *_):
            blocks = len(encoded.plan.masters[0].nodes[0].blocks)
            return SimpleNamespace(delay_s=1e-3 + 2e-6 * blocks + next(stalls))

        def discard(self, encoded):
            pass

    workers = tuple(Worker(name, (DelayLaw(1e-6, 1e8),)) for name in "ab")
    bench = bench_scenario(Scenario("known", (Master("m", 400, 8),), workers))
    assert time_blocks(Masters(), bench, seconds=-1) == pytest.approx(2e-6)
