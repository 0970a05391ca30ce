"""The released names, arguments, flags and JSON keys that need no Ray. Later ones may be added."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rayshard

CHECKOUT = Path(rayshard.__file__).parents[1]
POLICIES = (
    "uncoded coded-uniform simple simple+sca simple+exact iterated iterated+sca iterated+exact "
    "fractional fractional+sca brute-force direct stream uncoded-balanced replicated speculative"
)
PLANNING = "mode objective max_redundancy block_rows max_masters_per_worker seed"
CLUSTER = "address channel workers_per_node"
PLANNING_FLAGS = f"{PLANNING} time_scale policy json"
# Rows take 1 ms plus an exponential 1 ms, so 100 of them have a closed form.
ONE_WORKER = """
unit = "ms"
masters = [{ name = "m", rows = 100, cols = 2 }]
workers = [{ name = "w", shift = 1, rate = 1 }]
"""


def one_worker_quantile(probability):
    return 0.1 * (1 - np.log1p(-probability))


ONE_WORKER_STATS = {"mean_s": 0.2} | {f"p{p}_s": one_worker_quantile(p / 100) for p in (50, 95, 99)}


@pytest.fixture
def one_worker(tmp_path):
    (tmp_path / "one.toml").write_text(ONE_WORKER)
    return rayshard.load_scenario(tmp_path / "one.toml")


def test_names_and_errors():
    names = (
        "Cluster DeadlineError InputError RayshardError RunError load_scenario plan run simulate"
    )
    assert set(names.split()) <= set(rayshard.__all__)
    assert all(callable(getattr(rayshard, name)) for name in names.split())
    assert {rayshard.RayshardError, ValueError} <= set(rayshard.InputError.__mro__)
    assert {rayshard.RayshardError, RuntimeError} <= set(rayshard.RunError.__mro__)
    assert {rayshard.RunError, TimeoutError} <= set(rayshard.DeadlineError.__mro__)


@pytest.mark.parametrize(
    ("name", "required", "positional", "keywords"),
    [
        ("load_scenario", 1, "name_or_path", ""),
        ("plan", 1, "scenario policy", f"{PLANNING} sca_decay"),
        ("simulate", 1, "plan trials", "seed"),
        (
            "run",
            1,
            "scenario policy rounds",
            f"{PLANNING} {CLUSTER} time_scale delays adapt out patience deadline on_round",
        ),
        ("Cluster", 0, "workers", CLUSTER),
        ("Cluster.operator", 2, "self A tolerate", "dtype adapt patience deadline"),
    ],
)
def test_arguments_keep_their_names_and_places(name, required, positional, keywords):
    function = rayshard
    for part in name.split("."):
        function = getattr(function, part)
    signature, positional = inspect.signature(function), positional.split()
    everything = {name: name for name in positional + keywords.split()}
    signature.bind(*positional[:required])
    assert signature.bind(**everything).arguments == everything
    assert signature.bind(*positional).arguments == {name: name for name in positional}


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("", "version"),
        ("plan", f"{PLANNING_FLAGS} success_probability rho"),
        ("simulate", f"{PLANNING_FLAGS} trials"),
        ("run", f"{PLANNING_FLAGS} {CLUSTER} rounds delays adapt out patience deadline"),
        ("multiply", f"{CLUSTER} out workers scenario policy seed json"),
        (
            "profile",
            f"{CLUSTER} out scenario workers masters rows cols mode repeats seconds together "
            "delays seed json",
        ),
        ("fit", "column unit invert node master plot json"),
        ("report", "round json"),
        ("doctor", "address json"),
    ],
)
def test_commands_keep_their_flags(cli, name, flags):
    # --help prints at once, but only after every flag before it has been recognised.
    switches = {"version", "json", "adapt", "together", "invert"}
    words = (f"--{flag}" + "=1" * (flag not in switches) for flag in flags.split())
    assert "Usage" in cli(f"{name} --help {' '.join(words).replace('_', '-')}").out
    assert "No such option" in cli(f"{name} --help --unheard-of", status=2).err


def test_version_and_the_status_of_bad_input(cli):
    assert cli("--version").out == f"rayshard {rayshard.__version__}\n"
    refused = cli("plan missing.toml --json", status=2)
    assert (refused.out, "missing.toml" in refused.err) == ("", True)


@pytest.mark.parametrize(
    ("name", "masters", "workers"),
    [("demo", 2, 6), ("paper-small", 2, 5), ("paper-large", 4, 50), ("paper-ec2", 4, 50)],
)
def test_built_in_scenarios(name, masters, workers):
    scenario = rayshard.load_scenario(name)
    assert (scenario.name, len(scenario.masters), len(scenario.workers)) == (name, masters, workers)


@pytest.mark.parametrize("policy", POLICIES.split())
def test_policies(one_worker, policy):
    plan = rayshard.plan(one_worker, policy)
    assert (plan.policy, plan.mode, plan.scenario) == (policy, "ship", one_worker)
    assert plan.redundancy >= 1


def test_plan_and_simulate_in_python(one_worker):
    assert rayshard.plan(one_worker).policy == "stream"
    plan = rayshard.plan(
        one_worker,
        "uncoded",
        mode="resident",
        objective="p95",
        max_redundancy=1.5,
        block_rows=10,
        max_masters_per_worker=1,
        sca_decay=0.9,
        seed=1,
    )
    assert (plan.mode, plan.redundancy, plan.masters[0].block_rows) == ("resident", 1, 10)
    result = rayshard.simulate(plan)
    assert (result.policy, result.trials) == ("uncoded", 100_000)
    assert result.stats == rayshard.simulate(plan, trials=100_000, seed=0).stats
    for key, exact in ONE_WORKER_STATS.items():
        low, value, high = (getattr(s, key) for s in (result.low, result.stats, result.high))
        assert low < value < high
        assert value == pytest.approx(exact, rel=0.02)
    assert result.master_means_s == pytest.approx({"m": 0.2}, rel=0.02)
    assert result.cdf([0.05, one_worker_quantile(0.5)]) == pytest.approx([0, 0.5], abs=0.01)
    assert result.quantile(0.9) == pytest.approx(one_worker_quantile(0.9), rel=0.02)


def test_plan_and_simulate_as_json(cli, one_worker):
    default = cli("plan one.toml --json")
    assert (default["policy"], default["success"]["probability"]) == ("stream", 0.95)
    options = (
        "one.toml -p uncoded --mode resident --time-scale 2 --objective p99 --max-redundancy 1.5 "
        "--block-rows 10 --max-masters-per-worker 1 --seed 1 --json"
    )
    planned = cli(f"plan {options} --rho 0.9")
    assert (planned["policy"], planned["exact"], planned["redundancy"]) == ("uncoded", True, 1)
    assert planned["success"]["probability"] == 0.9
    for key in "each_master_s", "round_s":
        assert planned["success"][key] == pytest.approx(2 * one_worker_quantile(0.9), rel=1e-3)
    (master,) = planned["masters"]
    assert master.items() >= {"name": "m", "rows": 100, "block_rows": 10}.items()
    node = {"node": "w", "rows": 100, "compute_share": 1, "bandwidth_share": 1, "chunks": 1}
    assert master["nodes"][0].items() >= node.items()

    (result,) = cli(f"simulate {options} --trials 50000")["results"]
    assert (result["policy"], result["trials"]) == ("uncoded", 50_000)
    for key, exact in ONE_WORKER_STATS.items():
        assert planned["predicted"][key] == pytest.approx(2 * exact, rel=1e-3)
        assert result["simulated"][key] == pytest.approx(2 * exact, rel=0.03)
        assert result["low"][key] < result["simulated"][key] < result["high"][key]


def test_fit_as_json(cli, tmp_path):
    delays = 2 + np.random.default_rng(0).exponential(0.5, 300)
    (tmp_path / "t.csv").write_text("size,ops\n" + "".join(f"7,{1 / d}\n" for d in delays))
    fit = cli("fit t.csv --column ops --invert --unit ms --plot fit.svg --json")
    assert (fit["unit"], fit["samples"], fit["fits"]) == ("ms", 300, True)
    assert fit["shift"] == pytest.approx(delays.min())
    assert fit["rate"] == pytest.approx(1 / (delays.mean() - delays.min()))
    assert fit["shift_interval"][0] < 2 < fit["shift_interval"][1]
    assert fit["rate_interval"][0] < fit["rate"] < fit["rate_interval"][1]
    assert 0 < fit["ks"] < 0.1
    assert "<svg" in (tmp_path / "fit.svg").read_text()


def test_documented_scripts_keep_their_paths():
    programs = (
        "benchmark_adaptation benchmark_coding benchmark_peers benchmark_planning benchmark_scale "
        "benchmark_policies compare_policies fault_drill prove_multi_host prove_ssh_deploy "
        "real_stragglers reproduce_paper testbed/__main__"
    )
    others = (
        "scripts/demo scripts/test deploy/cluster.py deploy/aws/scenario.toml "
        "deploy/kubernetes/Dockerfile deploy/kubernetes/rayjob.yaml"
    )
    paths = [*(f"scripts/{name}.py" for name in programs.split()), *others.split()]
    assert [path for path in paths if not (CHECKOUT / path).is_file()] == []


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("", "--name up run exec down"),
        ("run", "--out"),
        ("up aws", "--wheel --no-launch --ssh-from --zone"),
        ("up gcp", "--wheel --no-launch --ssh-from --zone --project"),
        ("up ssh", "--wheel --no-launch --head --worker --user --key --head-ssh --python"),
    ],
)
def test_the_deployment_script_keeps_its_flags(step, words):
    line = [sys.executable, CHECKOUT / "deploy/cluster.py", *step.split(), "--help"]
    assert set(words.split()) <= set(
        re.findall(r"[\w-]+", subprocess.check_output(line, text=True))
    )
