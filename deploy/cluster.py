"""Bring a cluster up, run rayshard on it, and take it down. See docs/guides/deployment.md."""

import json
import platform
import secrets
import shlex
import shutil
import sys
import tempfile
import time
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import tomli_w
from launcher import REMOTE, Launcher, call, check_ray
from options import parse
from providers import PROVIDERS, Aws, Gcp, Provider, Ssh

from rayshard.errors import InputError, RayshardError, RunError
from rayshard.formats.atomic import write_text
from rayshard.formats.scenarios.files import load_scenario, scenario_to_dict

JOIN_SECONDS = 900
RECORD_FORMAT = 1
# The libraries of the formats that can be read from a bucket.
FORMAT_EXTRAS = ("hdf5", "parquet", "zarr")


def chosen_provider(options: Namespace) -> tuple[Provider, dict[str, str]]:
    """The provider that `up` was given, and the labels of its machines by address."""
    bucket = getattr(options, "bucket", None) or ""
    if options.provider == "aws":
        return Aws(options.zone, options.ssh_from, bucket), {}
    if options.provider == "gcp":
        return Gcp(options.project, options.zone, options.ssh_from, bucket), {}
    labels = dict([options.head, *options.worker])
    if len(labels) <= len(options.worker):
        raise InputError("An address is given twice. Name each machine once.")
    head, *workers = labels
    return Ssh(head, options.head_ssh or head, workers, options.user, str(options.key)), labels


def recorded_provider(launcher: Launcher) -> Provider | None:
    path = launcher.folder / "provider.json"
    if not path.exists():
        return None
    record = json.loads(path.read_text())
    return PROVIDERS[record["kind"]](**record["settings"])


def up(launcher: Launcher, options: Namespace) -> None:
    check_ray()
    provider, labels = chosen_provider(options)
    earlier = recorded_provider(launcher)
    # Forgetting the earlier machines would leave them running, and the earlier bucket readable.
    if earlier and vars(earlier) | {"ssh_from": ""} != vars(provider) | {"ssh_from": ""}:
        raise InputError(
            f"The cluster {launcher.name} exists with other settings. "
            "Take it `down` first, or choose another --name."
        )
    provider.check()
    python_version, spot, extras = platform.python_version(), {}, []
    if isinstance(provider, Ssh):
        if options.python:
            python_version = provider.python_version(options.python)
    else:
        spot = provider.allow_spot() if options.spot else {}
        extras = [provider.bucket_extra, *FORMAT_EXTRAS] if provider.bucket else []
    launcher.make_folder()
    launcher.make_bundle(options.wheel, extras, options.python, python_version, labels)
    record = {"format": RECORD_FORMAT, "kind": provider.kind, "settings": asdict(provider)}
    write_text(launcher.folder / "provider.json", json.dumps(record))
    try:
        workers = launcher.write_file(provider.kind, provider.create(launcher), spot)
        if not options.no_launch:
            launcher.ray("up", "--yes", "--no-config-cache")
            launcher.on_head(f"python {REMOTE}/bundle/wait_for_workers.py {workers} {JOIN_SECONDS}")
    except (RayshardError, KeyboardInterrupt):
        print("Part of the cluster may exist. Repeat `up`, or run `down`.", file=sys.stderr)
        raise
    print(f"The cluster file is {launcher.file}")


def link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        Path(target).hardlink_to(Path(source).resolve())
    except OSError:
        shutil.copy(source, target)


def stage_inputs(scenario: str, folder: Path) -> None:
    """Write `folder`/scenario.toml, with its samples inline and its local matrices beside it."""
    document = scenario_to_dict(load_scenario(scenario))
    staged: dict[str, str] = {}
    for master in document["masters"]:
        for key in master.keys() & {"matrix", "vector"}:
            source = master[key]
            if "://" in source:
                continue
            if source not in staged:
                staged[source] = f"{len(staged) + 1}-{Path(source).name}"
                if Path(source).is_dir():
                    shutil.copytree(source, folder / staged[source], copy_function=link_or_copy)
                else:
                    link_or_copy(source, folder / staged[source])
            master[key] = staged[source]
    write_text(folder / "scenario.toml", tomli_w.dumps(document))


def run(launcher: Launcher, options: Namespace) -> None:
    job = time.strftime("%Y%m%d-%H%M%S-") + secrets.token_hex(2)
    out = options.out or Path("runs") / job
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out} is in use. Give --out a new folder.")
    launcher.require_up()
    remote = f"{REMOTE}/job-{job}"
    if options.scenario:
        work = "rayshard run scenario.toml --address auto --delays none --out results/run"
        with tempfile.TemporaryDirectory(dir=launcher.folder) as folder:
            stage_inputs(options.scenario, Path(folder))
            launcher.ray("rsync-up", f"{folder}/", f"{remote}/")
    else:
        work = f"cd results && bash {REMOTE}/bundle/study.sh"
    out.mkdir(parents=True, exist_ok=True)
    try:
        launcher.on_head(
            f"mkdir -p {remote}/results && cd {remote} && {work} {shlex.join(options.passed_on)}"
        )
    finally:
        # A run that failed or was interrupted still has its finished rounds.
        launcher.ray("rsync-down", f"{remote}/results/", f"{out.resolve()}/")
        if any(out.iterdir()):
            print(f"The results are in {out}", flush=True)
    rayshard = Path(sys.executable).with_name("rayshard")
    call(rayshard if rayshard.exists() else "rayshard", "report", out / "run", what="The report")


def execute(launcher: Launcher, options: Namespace) -> None:
    if not (command := options.command + options.passed_on):
        raise InputError("Give a command, as in: exec rayshard doctor --address auto")
    launcher.on_head(shlex.join(command))


def down(launcher: Launcher, options: Namespace) -> None:
    if not (provider := recorded_provider(launcher)):
        raise InputError(f"There is no cluster called {launcher.name} in {launcher.folder.parent}.")
    try:
        if launcher.file.exists():
            launcher.ray("down", "--yes")
    except RunError as error:
        # The step below fails too if any machine is left.
        print(error, file=sys.stderr)
    provider.delete(launcher)
    shutil.rmtree(launcher.folder)
    print(f"The cluster {launcher.name} is gone")


def main(arguments: list[str]) -> int:
    options = parse(arguments)
    step = {"up": up, "run": run, "exec": execute, "down": down}[options.step]
    try:
        step(Launcher(options.name), options)
    except (RayshardError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
