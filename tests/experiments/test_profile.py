import json

import pytest
from rich.console import Console

import rayshard
from rayshard.experiments.profile import ProfileSettings, profile
from rayshard.model.clock.stalls import RecordedStalls, Spell
from rayshard.model.delays import DelayLaw
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.report.terminal.profile_table import profile_report, watch_fields
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.settings import ClusterSettings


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
    console = Console(width=200, record=True)
    console.print(profile_report(measured))
    assert "too brief to tell" in console.export_text()
    assert (tmp_path / "found.watch.csv").read_text().count(",stalling,") > 16
