import json
import subprocess
import sys

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from rayshard.cli.fit import fit_command
from rayshard.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*no unit is stated")


def fit(*arguments):
    app = typer.Typer()
    app.command()(fit_command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def samples(tmp_path):
    np.savetxt(tmp_path / "t2.txt", 1.36 + np.random.default_rng(0).exponential(1 / 4.976, 10_000))
    return tmp_path / "t2.txt"


def test_json_gives_the_parameters_in_the_unit_of_the_samples(samples):
    result = fit(samples, "--unit", "ms", "--json")
    found = json.loads(result.stdout)
    assert (found["format"], found["unit"], found["samples"]) == (1, "ms", 10_000)
    assert (found["shift"], found["rate"]) == pytest.approx((1.36, 4.976), rel=0.03)
    assert found["ks"] < 0.02
    assert not result.stderr


def test_throughputs_of_two_kinds_of_machine_are_a_bad_fit(tmp_path):
    rng = np.random.default_rng(0)
    delays = rng.choice([42e-6, 52e-6], 2000, p=[0.7, 0.3]) + rng.uniform(0, 1e-6, 2000)
    table = np.column_stack([1 / delays, rng.uniform(30, 31, 2000)])
    np.savetxt(tmp_path / "vms.csv", table, delimiter=",", header="value,runtime", comments="")
    plot = tmp_path / "fit.png"
    result = fit(tmp_path / "vms.csv", "--column", "value", "--invert", "--plot", plot)
    assert "shift  42 µs" in result.stdout
    assert "Bad fit" in result.stderr
    assert "tail is lighter" in result.stderr
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_mixed_nodes_are_shown_apart_with_a_warning(tmp_path):
    path = tmp_path / "samples.csv"
    path.write_text("node,rows,compute_s_per_row\n[a],5,.001\n[a],9,.003\nb,5,.02\nb,9,.04\n")
    pooled = fit(path)
    assert "mixes 2 nodes" in pooled.stderr
    assert pooled.stdout.splitlines()[-2].split()[:4] == ["[a]", "2", "1", "1"]
    assert json.loads(fit(path, "--node", "b", "--json").stdout)["shift"] == 0.02


def test_constant_samples_are_called_so_and_can_be_drawn(tmp_path):
    (tmp_path / "same.txt").write_text("2\n2\n2\n")
    assert (
        "All samples are equal" in fit(tmp_path / "same.txt", "--plot", tmp_path / "a.svg").stderr
    )


def test_a_plot_of_unknown_type_is_refused(samples, tmp_path):
    with pytest.raises(InputError, match=r"\.png, \.pdf, \.svg"):
        fit(samples, "--plot", tmp_path / "fit.doc")


def test_fitting_imports_neither_ray_nor_matplotlib(samples):
    script = (
        "import pathlib, sys; from rayshard.cli.fit import fit_command;"
        "fit_command(pathlib.Path(sys.argv[1]));"
        "sys.exit(len({'ray', 'matplotlib'} & {*sys.modules}))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, samples], capture_output=True).returncode == 0
    )


def test_the_commands_of_a_benchmark_are_pooled_until_where_chooses_one(tmp_path):
    results = [{"command": "sort a", "times": [1, 3]}, {"command": "x --n=2", "times": [5, 9]}]
    path = tmp_path / "hyperfine.json"
    path.write_text(json.dumps({"results": results}))
    assert "2 commands" in fit(path).stderr
    assert "--where 'command=sort a'" in fit(path).stderr
    found = json.loads(fit(path, "--where", "command=x --n=2", "--json").stdout)
    assert (found["unit"], found["samples"], found["shift"]) == ("s", 2, 5)
    with pytest.raises(InputError, match="COLUMN=VALUE"):
        fit(path, "--where", "command")


def test_a_flag_settles_a_first_row_of_zero(tmp_path):
    (tmp_path / "t.csv").write_text("0\n1.5\n2.5\n")
    with pytest.raises(InputError, match=r"--header if .* --no-header if"):
        fit(tmp_path / "t.csv")
    for flag, shift in [("--header", 1.5), ("--no-header", 0)]:
        assert json.loads(fit(tmp_path / "t.csv", flag, "--json").stdout)["shift"] == shift


def step_times(path, factors, steps=150):
    """A job's log, whose first step compiles on every rank."""
    rng = np.random.default_rng(0)
    times = 100 * rng.lognormal(0, 0.15, (steps, len(factors))) * factors
    times[0] += 30_000
    rows = (f"{step},{rank},{ms:.3f}" for (step, rank), ms in np.ndenumerate(times))
    path.write_text("\n".join(["step,rank,step_ms", *rows]))
    return times


def test_by_names_the_ranks_that_are_slow_enough(tmp_path):
    times = step_times(tmp_path / "steps.csv", [1, 1, 1.2, 1, 1.04, 1.5, 1, 1])
    result = fit(tmp_path / "steps.csv", "--by", "rank", "--json")
    found = json.loads(result.stdout)
    assert (found["by"], found["stragglers"], result.stderr) == ("rank", ["5", "2"], "")
    fifth = found["groups"][5]
    assert (fifth["value"], fifth["samples"]) == ("5", 150)
    assert (fifth["shift"], fifth["mean"]) == pytest.approx(
        (times[:, 5].min(), times[:, 5].mean()), rel=1e-4
    )
    assert fifth["slowdown"] == pytest.approx(1.5, rel=0.05)
    assert "These straggle: rank 5, 2." in fit(tmp_path / "steps.csv", "--by", "rank").stdout


def test_by_names_none_of_many_equal_ranks_nor_one_with_a_single_sample(tmp_path):
    step_times(path := tmp_path / "steps.csv", [1] * 100, steps=12)
    path.write_text(path.read_text() + "\n1,100,900")
    result = fit(path, "--by", "rank")
    assert "the slowest of its 101 values" in result.stdout
    assert "No rank clearly takes 1.1 times" in result.stdout
    assert "not judged: 100." in result.stderr
    last = json.loads(fit(path, "--by", "rank", "--json").stdout)["groups"][-1]
    assert (last["samples"], last["rate"], last["slowdown"]) == (1, None, None)
