"""The public names that came after commit e3832b3."""

import inspect
import json
import shutil
from pathlib import Path

import pytest

import rayshard


def test_arguments():
    inspect.signature(rayshard.Cluster).bind(cpus_per_worker=2)
    inspect.signature(rayshard.run).bind("demo", cpus_per_worker=2)
    inspect.signature(rayshard.Cluster.operator).bind("self", "A", adjoint="coded")


@pytest.mark.parametrize("command", ["run", "multiply", "profile"])
def test_flags(cli, command):
    assert "Usage" in cli(f"{command} --help --cpus-per-worker=2").out


def test_a_straggler_has_a_cause_and_a_host(cli):
    shutil.copytree(Path(__file__).with_name("format-1") / "adapted", "adapted")
    head = json.loads(Path("adapted/run-001/run.json").read_text())
    (finding,) = cli("report adapted --json")["findings"]
    straggler = finding["stragglers"][0]
    assert head["settings"]["delays"] != "none"
    assert straggler["cause"] == "injected"
    assert "host" in straggler
