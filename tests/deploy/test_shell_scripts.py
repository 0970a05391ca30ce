"""The shell scripts of deploy/, with stand-ins for the tools that would reach a cloud."""

import os
import re
import shutil
import subprocess

import pytest
from typer.main import get_command

from rayshard.cli.main import app


def bash(*arguments, **environment):
    return subprocess.run(
        ["bash", *arguments],
        env={"PATH": os.environ["PATH"], **environment},
        capture_output=True,
        text=True,
        timeout=30,
    )


def calls(tool):
    return tool.with_suffix(".calls").read_text()


def test_gcps_firewall_admits_only_the_owner_and_the_nodes(deploy, stand_in):
    gcloud = stand_in("gcloud", "[[ $* != *describe* ]]")
    done = bash(deploy / "gcp/resources.sh", "create", "trial", "p", "r-a", "203.0.113.7/32")
    assert done.returncode == 0
    (subnet,) = re.findall(r"--range=(\S+)", calls(gcloud))
    rules = re.findall(r"--network=trial --allow=(\S+) --source-ranges=(\S+)", calls(gcloud))
    assert rules == [("tcp:22", "203.0.113.7/32"), ("tcp", subnet)]
    assert calls(gcloud).count("firewall-rules create") == 2


@pytest.mark.parametrize("bucket", ["", "data"])
def test_gcps_machines_may_read_the_bucket_alone_and_only_until_down(deploy, stand_in, bucket):
    head, reader = (f"trial-{name}@p.iam.gserviceaccount.com" for name in ("head", "reader"))
    grants = {("p", head, "projects/p/roles/rayshardHead")}
    if bucket:
        grants |= {("gs://data", one, "roles/storage.objectViewer") for one in (head, reader)}
    # This one goes with the account that it is set on.
    passing = {(reader, head, "roles/iam.serviceAccountUser")} if bucket else set()

    def bindings(action, verb, script):
        gcloud = stand_in("gcloud", script)
        done = bash(deploy / "gcp/resources.sh", action, "trial", "p", "r-a", "::1", bucket)
        assert done.returncode == 0
        binding = rf"{verb}-iam-policy-binding (\S+) --member=serviceAccount:(\S+) --role=(\S+)"
        return set(re.findall(binding, calls(gcloud))), calls(gcloud)

    assert bindings("create", "add", "[[ $* != *describe* ]]")[0] == grants | passing
    removed, log = bindings("delete", "remove", "")
    assert removed == grants
    assert re.findall(r"accounts delete (\S+)", log) == ([head, reader] if bucket else [head])


def test_gcps_teardown_sweeps_its_own_vms_and_no_others(deploy, stand_in, tmp_path):
    others = "longer\ttrial-2\ttrial-2\nnamesake\ttrial\tdefault\nguest\t\ttrial\n"
    vms = tmp_path / "vms"
    vms.write_text(f"head\ttrial\ttrial\nstopped\ttrial\ttrial\n{others}")
    # As the head goes, one last worker of its making appears.
    gcloud = stand_in(
        "gcloud",
        rf"""case $2-$3 in
          instances-list) cat {vms} ;;
          instances-delete) for vm in "${{@:4}}"; do
            sed -i "/^$vm\t/d" {vms}
            if [ $vm = head ]; then printf 'late\ttrial\ttrial\n' >>{vms}; fi
          done ;;
        esac""",
    )
    assert bash(deploy / "gcp/resources.sh", "delete", "trial", "p", "r-a").returncode == 0
    assert vms.read_text() == others
    assert calls(gcloud).rindex("instances delete") < calls(gcloud).index("subnets delete")


def test_gcps_teardown_fails_if_it_cannot_list_the_vms(deploy, stand_in):
    stand_in("gcloud", "[ $2 != instances ]")
    assert bash(deploy / "gcp/resources.sh", "delete", "trial", "p", "r-a").returncode == 1


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        ("Complete|SUCCEEDED| ", 0),
        ("Complete|STOPPED| by hand", 1),
        ("Failed|FAILED|AppFailed exit code 1", 1),
        ("Failed||DeadlineExceeded no pod started", 1),
        ("ValidationFailed||ValidationFailed bad spec", 1),
    ],
)
def test_waiting_for_the_ray_job_ends_however_the_job_does(
    deploy, stand_in, tmp_path, ending, status
):
    states = tmp_path / "states"
    states.write_text(f"|| \nInitializing|| \nRunning|RUNNING| \n{ending}\n")
    kubectl = stand_in("kubectl", f"head -1 {states}; sed -i 1d {states}")
    stand_in("sleep")
    done = bash(deploy / "kubernetes/wait.sh")
    assert (done.returncode, calls(kubectl).count("\n")) == (status, 4)
    assert not status or ending.rpartition("|")[2] in done.stderr


@pytest.mark.parametrize(
    ("pinned", "asked"),
    [("3.11.7", "--python 3.11.7"), ("3.11.2", "--managed-python --python 3.11")],
)
def test_machines_agree_on_a_python_that_uv_has(deploy, stand_in, tmp_path, pinned, asked):
    bundle = shutil.copytree(deploy / "node", tmp_path / "rayshard-cluster/bundle")
    (bundle / "settings.sh").write_text(
        f"WHEEL=w.whl EXTRAS=[s3] PYTHON= PYTHON_VERSION={pinned} LABELS="
    )
    uv = stand_in("uv", "if [[ $* == 'python list'*3.11.7 ]]; then echo cpython-3.11.7; fi")
    python = stand_in("python")
    stand_in("python3", f"mkdir tools && ln -s {uv.parent} tools/bin")
    assert bash(bundle / "install.sh", HOME=str(tmp_path)).returncode == 0
    assert calls(uv).splitlines()[-1] == f"venv {asked} venv"
    # A later uv could give a machine that joins later another patch.
    assert re.search(r" uv==\d", calls(python))
    assert calls(python).endswith(" bundle/w.whl[s3]\n")
    assert bash(bundle / "install.sh", "boto3", HOME=str(tmp_path)).returncode == 0
    assert calls(python).endswith(" bundle/w.whl[s3] boto3\n")


@pytest.mark.parametrize(
    ("given", "mode", "rounds", "policies"),
    [
        ("", "resident", 2000, ["uncoded-balanced", "stream"]),
        ("--rounds=5 --policy direct", "resident", 5, ["direct"]),
        ("--mode ship --rounds 7 -p uncoded", "ship", 7, ["uncoded"]),
        ("--rounds 7 --mode=ship", "ship", 7, ["uncoded-balanced", "stream"]),
    ],
)
def test_the_job_studies_the_workers_unless_told_otherwise(
    deploy, stand_in, tmp_path, given, mode, rounds, policies
):
    rayshard = stand_in("rayshard")
    shutil.copy(deploy / "node/study.sh", tmp_path)
    assert bash(deploy / "kubernetes/job.sh", *given.split(), HOME=str(tmp_path)).returncode == 0
    # As the real commands would read them.
    profile, run, _ = (
        get_command(app).commands[name].make_context(name, arguments).params
        for name, *arguments in map(str.split, calls(rayshard).splitlines())
    )
    assert (profile["mode"], run["mode"]) == (mode, mode)
    assert profile["workers_only"] == (mode == "resident")
    assert (run["rounds"], list(run["policy"])) == (rounds, policies)
