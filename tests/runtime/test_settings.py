import subprocess
import sys
from types import SimpleNamespace

import pytest

import rayshard
from rayshard.runtime.driver.lifetime.joined import find_running
from rayshard.runtime.settings import ClusterSettings

JOB = {"RAY_JOB_CONFIG_JSON_ENV_VAR": "{}", "RAY_ADDRESS": "job:1"}
STRAY = {"RAY_ADDRESS": "stray:1"}


@pytest.mark.parametrize(
    ("environment", "ancestor", "found"),
    [
        (JOB, "bash", "job:1"),
        (STRAY, "bash", None),
        (STRAY, "python /bin/ray symmetric-run --address head:2 --min-nodes 3 -- x", "head:2"),
        ({}, "ray symmetric-run --address=head:2 -- rayshard run --address other:3", "head:2"),
        ({}, "python -m ray.scripts.symmetric_run --address [::1]:2 -- x", "[::1]:2"),
        ({}, "srun x -- ray symmetric-run --address head:2", None),
    ],
)
def test_a_program_uses_the_cluster_that_launched_it(monkeypatch, environment, ancestor, found):
    for name in JOB:
        monkeypatch.delenv(name, raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    parents = [SimpleNamespace(cmdline=line.split) for line in ("sh solve.sh", ancestor)]
    monkeypatch.setattr("psutil.Process.parents", lambda _: parents)
    assert (ClusterSettings().address and find_running()) == found
    assert ClusterSettings("given:4").address == "given:4"


@pytest.mark.parametrize("cpus", [0, -1, 1.5, True, "2", float("nan"), float("inf"), 1e-5])
def test_cpus_that_ray_cannot_reserve_are_refused(cpus):
    with pytest.raises(rayshard.InputError, match="cpus_per_worker must be"):
        rayshard.Cluster(cpus_per_worker=cpus)


def test_a_low_limit_on_open_files_is_named_before_ray_starts(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (64, 64))
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started"))
    with pytest.raises(rayshard.RunError, match=r"open files is 64.*ulimit -n"):
        rayshard.Cluster(workers=4)


def test_windows_is_refused_in_a_sentence():
    program = (
        "import sys, rayshard.runtime.settings; sys.platform = 'win32'\n"
        "try: rayshard.Cluster()\n"
        "except rayshard.RunError as error: print(error, 'ray' in sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert said.endswith("on Windows: run it on Linux, or in WSL 2. False\n")
