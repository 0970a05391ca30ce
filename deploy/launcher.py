"""A cluster's private folder on the user's machine, and Ray's launcher pointed at it."""

import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from packaging.version import Version

from rayshard.errors import InputError, RunError
from rayshard.formats.atomic import write_text

DEPLOY = Path(__file__).resolve().parent
REMOTE = "~/rayshard-cluster"
# What one node serialises another must read, and all must compute alike.
PINNED = ("ray", "numpy", "scipy")
# The cluster files rely on `ray up` to hand out the token. They were run with no older launcher.
OLDEST_RAY = "2.61"


def call(*command: str | Path, what: str, **options: Any) -> str:
    """Run a program. Its output is on show, or returned if piped. `what` names a failed step."""
    try:
        done = subprocess.run(command, text=True, **options)
    except FileNotFoundError:
        raise InputError(f"{what} needs `{command[0]}`. Install it.") from None
    if done.returncode:
        raise RunError(f"{what} failed with status {done.returncode}. The cause is above.")
    return done.stdout or ""


def check_ray() -> None:
    if Version(found := version("ray")) < Version(OLDEST_RAY):
        raise InputError(
            f"Starting a cluster needs Ray {OLDEST_RAY} or later, and this is {found}. Run "
            f"pip install 'ray[default]>={OLDEST_RAY}'. Every machine then gets that version."
        )


def template(provider: str) -> dict[str, Any]:
    return yaml.safe_load((DEPLOY / provider / "cluster.yaml").read_text())


def fill(template: Any, values: Mapping[str, Any]) -> Any:
    """Parsed YAML with each <name> replaced. One that stands alone keeps its value's type."""
    if isinstance(template, dict):
        return {key: fill(item, values) for key, item in template.items()}
    if isinstance(template, list):
        return [fill(item, values) for item in template]
    if not isinstance(template, str):
        return template
    if alone := re.fullmatch(r"<(\w+)>", template):
        return values[alone[1]]
    return re.sub(r"<(\w+)>", lambda found: values[found[1]], template)


class Launcher:
    def __init__(self, name: str) -> None:
        # The strictest user of the name is a Google service account, NAME-head.
        if not re.fullmatch(r"[a-z][a-z0-9-]{0,18}[a-z0-9]", name):
            raise InputError(
                f"--name takes 2 to 20 lower-case letters, digits and inner hyphens, not {name!r}."
            )
        self.name = name
        self.folder = Path.home() / ".rayshard" / "clusters" / name
        self.file = self.folder / "cluster.yaml"
        self.token = self.folder / "token"
        self.key = self.folder / "key"
        self.bundle = self.folder / "bundle"

    def make_folder(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not self.token.exists():
            self.token.touch(mode=0o600)
            self.token.write_text(secrets.token_hex(32))

    def public_key(self) -> str:
        """The public half of this cluster's own SSH key, made on first use."""
        if not self.key.exists():
            options = ["-q", "-t", "ed25519", "-N", "", "-C", self.name]
            call("ssh-keygen", *options, "-f", self.key, what="Making an SSH key")
        return self.key.with_suffix(".pub").read_text().strip()

    def make_bundle(
        self,
        wheel: Path | None,
        extras: Sequence[str],
        python: str,
        python_version: str,
        labels: Mapping[str, str],
    ) -> None:
        """Gather what every node gets: the wheel, the pins and the scripts of node/."""
        shutil.rmtree(self.bundle, ignore_errors=True)
        shutil.copytree(DEPLOY / "node", self.bundle)
        if wheel:
            shutil.copy(wheel, self.bundle)
        else:
            pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps"]
            call(*pip, "--wheel-dir", self.bundle, DEPLOY.parent, what="Building the wheel")
        settings = {
            "WHEEL": next(self.bundle.glob("*.whl")).name,
            "EXTRAS": f"[{','.join(extras)}]" if extras else "",
            "PYTHON": python,
            "PYTHON_VERSION": python_version,
            "LABELS": "\n".join(f"{address} {text}" for address, text in labels.items()),
        }
        lines = [f"{name}={shlex.quote(value)}\n" for name, value in settings.items()]
        write_text(self.bundle / "settings.sh", "".join(lines))
        pins = [f"{package}=={version(package)}\n" for package in PINNED]
        write_text(self.bundle / "constraints.txt", "".join(pins))

    def write_file(
        self, provider: str, values: Mapping[str, Any], spot: Mapping[str, Any] | None = None
    ) -> int:
        """Write the provider's cluster file with `values` in it. Returns its number of workers.

        `values["for_workers"]` and `spot` add to the cloud's settings of every machine but the
        head. With `spot`, those machines also watch for the cloud's warning.
        """
        own = {name: str(getattr(self, name)) for name in ("name", "key", "bundle")}
        config = fill(template(provider), {**own, **values})
        kinds = config.get("available_node_types", {})
        for name in kinds.keys() - {config.get("head_node_type")}:
            kinds[name]["node_config"].update(values.get("for_workers", {}), **spot or {})
        watching = config.pop("spot_worker_commands", [])
        config["worker_start_ray_commands"] += watching if spot else []
        write_text(self.file, yaml.safe_dump(config, sort_keys=False))
        listed = config["provider"].get("worker_ips", [])
        return len(listed) + sum(kind.get("min_workers", 0) for kind in kinds.values())

    def require_up(self) -> None:
        if not self.file.exists():
            raise InputError(f"No cluster called {self.name} is up. Start it with `up`.")

    def ray(self, verb: str, *arguments: str) -> None:
        self.require_up()
        environment = {
            **{name: value for name, value in os.environ.items() if name != "RAY_AUTH_TOKEN"},
            "RAY_AUTH_TOKEN_PATH": str(self.token),  # `ray up` copies this file to the nodes
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_UP_enable_autoscaler_v2": "0",  # node/env.sh says why
            # Ray's record of the cluster must outlive a reboot of this machine.
            "RAY_TMPDIR": str(self.folder),
            "TMPDIR": str(self.folder),
        }
        command = [sys.executable, "-m", "ray.scripts.scripts", verb, str(self.file), *arguments]
        call(*command, what=f"`ray {verb}`", env=environment)

    def on_head(self, script: str) -> None:
        self.ray("exec", f"source {REMOTE}/bundle/env.sh && {script}")
