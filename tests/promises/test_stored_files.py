"""Files of format 1 open whole. Release 0.1.0 wrote those in format-1/: never rewrite them."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rayshard

EVERY_KEY = """
format = 1
name = "every key"
unit = "ms"

[[masters]]
name = "seeded"
rows = 30
cols = 2
dtype = "complex64"
shift = 0.5
rate = 2
address = "127.0.0.1"

[[masters]]
name = "from files"
matrix = "A.npy"
vector = "x.txt"

[[workers]]
name = "fast"
count = 2
shift = [0.25, 0.2]
rate = [4, 5]
link_rate = [8, inf]
latency = 3
slowdown = { from_round = 20, factor = 5 }
labels = { zone = "a" }

[[workers]]
name = "measured"
samples = ["t.txt", [4, 5]]
link_samples = { file = "t.csv", column = "ops", unit = "s", invert = true }
"""


@pytest.fixture(autouse=True)
def stored(tmp_path):
    shutil.copytree(Path(__file__).with_name("format-1"), tmp_path, dirs_exist_ok=True)


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_scenario_with_every_key(tmp_path):
    np.save(tmp_path / "A.npy", np.ones((5, 3), "float32"))
    files = {"s.toml": EVERY_KEY, "x.txt": "1.5\n2.5\n3.5\n", "t.txt": "1.5\n2.5\n"}
    for name, text in (files | {"t.csv": "size,ops\n7,100\n7,500\n"}).items():
        (tmp_path / name).write_text(text)
    scenario = rayshard.load_scenario(tmp_path / "s.toml")
    (seeded, from_files), (fast, twin, measured) = scenario.masters, scenario.workers
    assert (scenario.name, fast.name, twin.name) == ("every key", "fast-1", "fast-2")
    shapes = [(master.rows, master.cols, master.dtype) for master in scenario.masters]
    assert shapes == [(30, 2, "complex64"), (5, 3, "float32")]
    assert (seeded.law.shift, seeded.law.rate, from_files.law) == (5e-4, 2000, None)
    assert (from_files.matrix, from_files.vector) == (tmp_path / "A.npy", tmp_path / "x.txt")
    laws = [(law.shift, law.rate, law.link_rate, law.latency) for law in twin.laws]
    np.testing.assert_allclose(laws, [(2.5e-4, 4000, 8000, 3e-3), (2e-4, 5000, np.inf, 3e-3)])
    assert (twin.slowdown.from_round, twin.slowdown.factor) == (20, 5)
    assert (seeded.pin.address, dict(twin.pin.labels)) == ("127.0.0.1", {"zone": "a"})
    samples = [(*law.samples, *law.link_samples) for law in measured.laws]
    np.testing.assert_allclose(samples, np.array([(1.5, 2.5, 10, 2), (4, 5, 10, 2)]) / 1000)


def test_a_profile_keeps_every_parameter_and_sample(cli, tmp_path):
    written = tomllib.loads((tmp_path / "cluster.toml").read_text())
    scenario = rayshard.load_scenario("cluster.toml")
    (master,) = scenario.masters
    assert (master.name, master.rows, master.cols, master.dtype) == ("m0", 400, 16, "float64")
    laws = {"m0": master.law} | {worker.name: worker.laws[0] for worker in scenario.workers}
    assert list(laws) == ["m0", "w1", "w2"]
    for node in written["masters"] + written["workers"]:
        law = laws[node["name"]]
        np.testing.assert_allclose(
            [law.shift * 1e6, law.latency * 1e6, law.rate / 1e6, law.link_rate / 1e6],
            [node["shift"], node["latency"], node["rate"], node.get("link_rate", np.inf)],
        )
        for key in "samples", "link_samples":
            microseconds = np.loadtxt(node[key], skiprows=1) if key in node else np.empty(0)
            np.testing.assert_allclose(getattr(law, key), microseconds / 1e6)
    assert cli("plan cluster.toml --json")["predicted"]["mean_s"] > master.law.latency


@pytest.mark.parametrize(
    ("file", "options", "column"),
    [
        ("cluster.samples.csv", "", "compute_s_per_row"),
        ("cluster.latency.csv", "--column latency_s", "latency_s"),
    ],
)
def test_a_profiles_raw_samples_are_fitted(cli, file, options, column):
    delays = np.array([float(row[column]) for row in read_csv(file) if row["node"] == "w2"])
    fit = cli(f"fit {file} --master m0 --node w2 {options} --json")
    assert (fit["unit"], fit["samples"], fit["shift"]) == ("s", len(delays), delays.min())
    assert fit["rate"] == pytest.approx(1 / (delays.mean() - delays.min()))


# The second has samples, a slowdown, copied shards and a change of plan.
@pytest.mark.parametrize("directory", ["runs", "adapted"])
def test_a_run_is_reported_whole_and_left_as_it_was(cli, directory):
    before = {path: path.read_bytes() for path in Path(directory).glob("run-001/*")}
    written = cli(f"report {directory} --round 1 --json")
    assert {path: path.read_bytes() for path in before} == before
    assert {Path(figure).suffix for figure in written["figures"]} == {".png", ".pdf"}
    assert all(Path(figure).stat().st_size for figure in written["figures"])
    assert written["page"] == f"{directory}/report.html"
    assert {f"{directory}/rounds.csv", f"{directory}/nodes.csv"} <= set(written["tables"])

    lines = list(map(json.loads, before[Path(directory, "run-001/rounds.jsonl")].splitlines()))
    records = [line for line in lines if "plan" not in line]
    assert len(records) == 12
    page = Path(written["page"]).read_text()
    assert all(record["policy"] in page for record in records)
    assert all(f"from round {line['round']}" in page for line in lines if "plan" in line)
    assert_rows(f"{directory}/rounds.csv", map(round_row, records))
    assert_rows(f"{directory}/nodes.csv", (row for record in records for row in node_rows(record)))


def assert_rows(path, expected):
    for row, wanted in zip(read_csv(path), expected, strict=True):
        for key, value in wanted.items():
            if isinstance(value, int | float):
                assert float(row[key]) == pytest.approx(value, rel=1e-9, abs=0), key
            else:
                assert row[key] == (value or ""), key


def round_row(record):
    masters = record["masters"]
    slowest = max(masters, key=lambda master: master["delay_s"])
    return {
        "run": "run-001",
        **{key: record[key] for key in ("policy", "round", "failure")},
        "measured_s": slowest["delay_s"],
        "slowest_master": slowest["name"],
        "decode_s": slowest["decode_s"],
        **{key: max(master[key] for master in masters) for key in ("modelled_s", "error")},
        **{key: sum(m[key] for m in masters) for key in ("parity_rows", "recomputed_rows")},
    }


def node_rows(record):
    copied = "node", "copy_of", "status", "rows", "used_rows", "dispatched_s"
    for master in record["masters"]:
        for node in master["nodes"]:
            chunks = node["chunks"]
            yield {
                "run": "run-001",
                **{key: record[key] for key in ("policy", "round")},
                "master": master["name"],
                "master_delay_s": master["delay_s"],
                **{key: node[key] for key in copied},
                "returned_rows": sum(chunk["rows"] for chunk in chunks),
                "last_arrival_s": chunks[-1]["arrived_s"] if chunks else None,
                "compute_s": sum(chunk["compute_s"] for chunk in chunks) if chunks else None,
                "link_draw_s_per_row": node["link_draw_s"],
                "compute_draw_s_per_row": node["compute_draw_s"],
            }
