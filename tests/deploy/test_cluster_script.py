"""deploy/cluster.py up to the point where it would contact a machine."""

import shutil
import tomllib

import numpy as np
import pytest

from rayshard.formats.scenarios.files import load_scenario

SSH = f"up ssh --user me --key {__file__} --head 127.0.0.1"


@pytest.fixture
def command(cluster, monkeypatch, capsys):
    def run(line):
        return cluster.main(line.split()), capsys.readouterr().err

    monkeypatch.setattr(cluster.Ssh, "check", lambda provider: None)  # would log in
    return run


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("up aws --zone us-east-2a", "--ssh-from"),
        ("up aws --zone us-east-2a --ssh-from 0.0.0.0/0", "not your own address"),
        ("up aws --zone us-east-2a --ssh-from home", "not an IPv4 address"),
        ("up aws --zone us-east-2 --ssh-from 203.0.113.7", "look like us-east-2a"),
        ("up aws --zone us-east-2a --ssh-from 203.0.113.7 --bucket data*", "name alone"),
        ("up aws --zone us-east-2a --ssh-from 203.0.113.7 --bucket s3://data/A", "name alone"),
        (f"{SSH} --worker 127.0.0.2,slow", "labels look like"),
        (f"{SSH} --worker 127.0.0.2 --wheel numpy.whl", "not a wheel of rayshard"),
        (f"{SSH} --worker 127.0.0.2 --spot", "unrecognized arguments: --spot"),
    ],
)
def test_bad_options_are_refused(cluster, capsys, line, message):
    with pytest.raises(SystemExit, match="2"):
        cluster.parse(line.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{SSH} --worker 127.0.0.1 --no-launch", "given twice"),
        ("--name ../x down", "--name takes"),
        ("down", "no cluster called rayshard"),
        ("run", "Start it with `up`"),
    ],
)
def test_bad_requests_make_nothing(command, tmp_path, line, message):
    status, error = command(line)
    assert (status, message in error) == (2, True)
    assert not any(tmp_path.iterdir())


def test_up_keeps_its_private_token_and_its_machines(cluster, command, wheel):
    line = f"{SSH} --worker 127.0.0.2 --wheel {wheel} --no-launch"
    assert command(line) == (0, "")
    launcher = cluster.Launcher("rayshard")
    token = launcher.token.read_text()
    assert launcher.token.stat().st_mode & 0o777 == 0o600
    assert launcher.folder.stat().st_mode & 0o777 == 0o700
    files = [path for path in launcher.folder.rglob("*") if path.is_file()]
    assert [path for path in files if token.encode() in path.read_bytes()] == [launcher.token]

    assert command(line) == (0, "")
    assert launcher.token.read_text() == token
    status, error = command(line.replace("127.0.0.2", "127.0.0.3"))
    assert (status, "other settings" in error) == (2, True)


@pytest.mark.parametrize(("ray", "status"), [("2.52.1", 2), ("2.61.0", 0), ("2.100.0", 0)])
def test_up_refuses_an_old_ray_and_pins_any_other(
    command, monkeypatch, tmp_path, wheel, ray, status
):
    monkeypatch.setattr("launcher.version", lambda package: ray)
    found, error = command(f"{SSH} --worker 127.0.0.2 --wheel {wheel} --no-launch")
    assert (found, "needs Ray 2.61 or later" in error) == (status, bool(status))
    pins = [path.read_text().split()[0] for path in tmp_path.rglob("constraints.txt")]
    assert pins == ([] if status else [f"ray=={ray}"])


def test_the_machines_own_python_need_only_match_the_heads(command, stand_in, tmp_path, wheel):
    stand_in("ssh", 'echo Welcome; bash -c "${@: -1}"')
    python = stand_in("their-python", "echo 3.11.2")
    line = f"{SSH} --worker 127.0.0.2 --wheel {wheel} --python {python} --no-launch"
    assert command(line) == (0, "")
    (settings,) = tmp_path.rglob("settings.sh")
    assert "PYTHON_VERSION=3.11.2\n" in settings.read_text()


def test_staged_inputs_load_without_the_originals(cluster, tmp_path):
    source, staged = tmp_path / "source", tmp_path / "staged"
    for folder in (source / "a", source / "b", staged):
        folder.mkdir(parents=True)
    np.save(source / "a/A.npy", np.full((4, 3), 1.0))
    np.save(source / "b/A.npy", np.full((5, 3), 2.0))
    (source / "s.toml").write_text(f"""
        unit = "s"
        masters = [{{name = "a", matrix = "a/A.npy"}}, {{name = "b", matrix = "{source}/b/A.npy"}}]
        workers = [{{name = "w", samples = [1.0, 2.0, 4.0], labels = {{instance = "slow"}}}}]
    """)
    original = load_scenario(source / "s.toml")
    cluster.stage_inputs(str(source / "s.toml"), staged)
    shutil.rmtree(source)
    moved = load_scenario(staged.rename(tmp_path / "elsewhere") / "scenario.toml")
    assert [np.load(master.matrix).sum() for master in moved.masters] == [12, 30]
    assert moved.workers == original.workers


def test_a_folder_is_staged_whole_and_a_bucket_is_left_to_the_machines(
    cluster, monkeypatch, tmp_path
):
    (tmp_path / "A.zarr/c").mkdir(parents=True)
    (tmp_path / "A.zarr/c/0").write_text("chunk")
    masters = [{"matrix": str(tmp_path / "A.zarr")}, {"matrix": "s3://data/B.zarr"}]
    monkeypatch.setattr(cluster, "load_scenario", lambda name: None)
    monkeypatch.setattr(cluster, "scenario_to_dict", lambda scenario: {"masters": masters})
    (staged := tmp_path / "staged").mkdir()
    cluster.stage_inputs("s.toml", staged)
    local, remote = tomllib.loads((staged / "scenario.toml").read_text())["masters"]
    assert (staged / local["matrix"] / "c/0").read_text() == "chunk"
    assert remote["matrix"] == "s3://data/B.zarr"
