"""Scenarios of format 2 and recorded programs open whole, and their release's names still work.

Commit e3832b3 wrote the files in format-2/: never rewrite them. These tests pass on it too.
"""

import csv
import inspect
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rayshard

RANDOM_STALLS = """
format = 2
unit = "ms"
masters = [{ name = "m", rows = 10, cols = 2 }]

[[workers]]
name = "w"
shift = 1
rate = 1
stalls = { every = 300, length = 100, spread = 20, speed = 0.5, group = "a" }
"""


@pytest.fixture(autouse=True)
def stored(tmp_path):
    shutil.copytree(Path(__file__).with_name("format-2"), tmp_path, dirs_exist_ok=True)


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_profile_keeps_its_stalls_costs_and_shared_cores(cli):
    written = tomllib.loads(Path("cluster.toml").read_text())
    scenario = rayshard.load_scenario("cluster.toml")
    costs = {key: getattr(scenario.costs, key) * 1e6 for key in written["costs"]}
    assert costs == pytest.approx(written["costs"])
    (shared,), (expected,) = scenario.shared_cores, written["shared_cores"]
    assert {"nodes": list(shared.nodes), "cores": list(shared.cores)} == expected

    stalled, *calm = scenario.workers
    assert [worker.stalls for worker in calm] == [None, None]
    table = written["workers"][0]["stalls"]
    assert stalled.stalls.period == pytest.approx(table["period"] / 1e6)
    timeline = np.loadtxt(table["timeline"], delimiter=",", skiprows=1)
    np.testing.assert_allclose(stalled.stalls.spells, timeline / [1e6, 1e6, 1])
    for worker, node in zip(scenario.workers, written["workers"], strict=True):
        samples = np.loadtxt(node["samples"], skiprows=1)
        np.testing.assert_allclose(worker.laws[0].samples, samples / 1e6)

    rows = [row for row in read_csv("cluster.samples.csv") if row["node"] == "w2"]
    assert cli("fit cluster.samples.csv --where node=w2 --json")["samples"] == len(rows)


def test_random_stalls_keep_every_key(tmp_path):
    (tmp_path / "s.toml").write_text(RANDOM_STALLS)
    stalls = rayshard.load_scenario(tmp_path / "s.toml").workers[0].stalls
    numbers = stalls.every, stalls.length, stalls.spread, stalls.speed
    assert (numbers, stalls.group) == (pytest.approx((0.3, 0.1, 0.02, 0.5)), "a")


# The program has a dense operator, its coded adjoint and a sparse one. The run has format 2 inline.
@pytest.mark.parametrize("directory", ["program", "runs"])
def test_runs_are_reported_whole_and_left_as_they_were(cli, directory):
    before = {path: path.read_bytes() for path in sorted(Path(directory).glob("run-*/*"))}
    written = cli(f"report {directory} --json")
    assert {path: path.read_bytes() for path in before} == before

    masters = [
        (path.parent.name, master)
        for path, content in before.items()
        if path.name == "rounds.jsonl"
        for line in content.splitlines()
        for master in json.loads(line)["masters"]
    ]
    rounds = read_csv(f"{directory}/rounds.csv")
    assert [row["run"] for row in rounds] == [run for run, _ in masters]
    delays = [master["delay_s"] for _, master in masters]
    assert [float(row["measured_s"]) for row in rounds] == pytest.approx(delays)
    nodes = [
        (node["node"], node["status"], str(node["used_rows"]), node["copy_of"] or "")
        for _, master in masters
        for node in master["nodes"]
    ]
    keys = "node", "status", "used_rows", "copy_of"
    assert [tuple(map(row.get, keys)) for row in read_csv(f"{directory}/nodes.csv")] == nodes

    runs = sorted({run for run, _ in masters})
    assert [finding["run"] for finding in written["findings"]] == runs
    assert written["traces"] == [f"{directory}/{run}.trace.json" for run in runs]
    policy = "policy rounds mean_s p50_s p95_s p99_s mean_without_stragglers_s"
    for finding in written["findings"]:
        assert finding.keys() >= {"sentences", "injected", "comparison", "stragglers", "advice"}
        assert finding["policies"][0].keys() >= set(policy.split())


def test_names_and_arguments():
    assert {"CodedOperator", "RowSource"} <= set(rayshard.__all__)
    attributes = {"tolerance", "stored_bytes", "last_round", "master_pid", "close"}
    assert attributes <= set(dir(rayshard.CodedOperator))
    inspect.signature(rayshard.Cluster).bind(scenario="demo", delays="model", out="runs")
    inspect.signature(rayshard.Cluster.operator).bind("self", "A", policy="stream", master="m0")
    for source in (
        rayshard.RowSource(np.ones, (3, 2), "float32"),
        rayshard.RowSource(read=np.ones, shape=(3, 2), dtype="float32"),
    ):
        assert (source.read, source.shape, source.dtype) == (np.ones, (3, 2), np.float32)


@pytest.mark.parametrize(
    "line",
    [
        "multiply --triplets=0 --header --index --vector-header --vector-index",
        "multiply --no-header --no-index --no-vector-header --no-vector-index",
        "fit --where=a=b --header",
        "fit --no-header",
        "profile --watch=1",
    ],
)
def test_commands_keep_their_flags(cli, line):
    assert "Usage" in cli(f"{line} --help").out
