import warnings
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

import rayshard
from rayshard.cli.main import app
from rayshard.formats.scenarios.files import scenario_from_dict, scenario_to_dict
from rayshard.formats.scenarios.saving import save_scenario

RELEASED = Path(__file__).parents[2] / "promises/format-1/cluster.toml"


def test_the_mode_survives_saving(tmp_path):
    scenario = replace(rayshard.load_scenario("demo"), profiled_mode="resident")
    save_scenario(tmp_path / "s.toml", scenario)
    assert rayshard.load_scenario(tmp_path / "s.toml").profiled_mode == "resident"
    document = scenario_to_dict(scenario)
    assert (document["format"], scenario_from_dict(document).profiled_mode) == (3, "resident")


def test_an_older_profile_has_the_mode_of_its_opening_comment():
    assert rayshard.load_scenario(RELEASED).profiled_mode == "ship"
    assert rayshard.load_scenario("demo").profiled_mode is None


@pytest.mark.parametrize("command", ["plan", "simulate --trials 10", "run"])
@pytest.mark.parametrize(("mode", "count"), [("ship", 0), ("resident", 1)])
def test_only_the_other_mode_gets_a_warning(command, mode, count, monkeypatch):
    def stop(*_):
        raise SystemExit(0)

    monkeypatch.setattr("rayshard.experiments.run.master_inputs", stop)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        arguments = [*command.split(), str(RELEASED), "-p", "uncoded", "--mode", mode]
        assert CliRunner().invoke(app, arguments).exit_code == 0
    assert sum("Add --mode ship, or profile again" in str(w.message) for w in caught) == count
