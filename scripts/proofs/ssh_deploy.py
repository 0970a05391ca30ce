"""Prove deploy/ssh with the real `ray up`, against sshd in the test bed. Needs root.

The launcher and every `ray stop` run inside the test bed's process namespaces. Only the wheel is
built outside, because that needs the package registry.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.disturbances import paused_now_and_then
from testbed import HOME, Bed, CommandError, Node, why_unavailable
from testbed.host import ENVIRONMENT, PATH

CHECKOUT = Path(__file__).resolve().parents[2]
WORKERS = 3
SCENARIO = """
unit = "us"
masters = [{ name = "m0", matrix = "data/A.npy" }]
workers = [
    { name = "anywhere", shift = 1, rate = 1 },
    { name = "pinned", shift = 1, rate = 1, labels = { instance = "burstable" } },
]
"""
SURVEY = """
import json, socket, ray
ray.init(address="auto")

@ray.remote(num_cpus=0)
def describe():
    import rayshard
    return [socket.gethostname(), rayshard.__file__]

nodes = []
for node in ray.nodes():
    task = describe.options(label_selector={"ray.io/node-id": node["NodeID"]}).remote()
    nodes.append([*ray.get(task), node["Labels"].get("instance")])
open("survey.json", "w").write(json.dumps(sorted(nodes)))
"""


def check(claim: str, holds: object) -> None:
    print(f"{'ok' if holds else 'FAILED'}: {claim}", flush=True)
    if not holds:
        sys.exit(1)


def start_sshd(node: Node, public_key: str) -> None:
    (node.home / "authorized_keys").write_text(public_key)
    node.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "host_key")
    node.run("mkdir", "/run/sshd")
    # Sessions keep the test bed's lightness. The safety settings must come from deploy/.
    deployed = ("RAY_AUTH", "RAY_USAGE")
    variables = [f"{k}={v}" for k, v in ENVIRONMENT.items() if not k.startswith(deployed)]
    (node.home / "sshd_config").write_text(
        f"ListenAddress {node.address}\nHostKey {HOME}/host_key\n"
        f"AuthorizedKeysFile {HOME}/authorized_keys\nPasswordAuthentication no\n"
        f"SetEnv {' '.join(variables)}\n"
    )
    node.run(str(shutil.which("sshd", path=PATH)), "-f", HOME / "sshd_config")


def command_lines(node: Node) -> str:
    return node.run("ps", "axww", "-o", "args").stdout


def check_study(cluster: Callable[..., str], laptop: Node, victim: Node, rounds: list[str]) -> str:
    with paused_now_and_then(victim.pid):
        output = cluster("run", "--out=out", "--", *rounds)
    report = json.loads(laptop.run("rayshard", "report", "out/run", "--json").stdout)
    (findings,) = report["findings"]
    print(*findings["sentences"], sep="\n")
    named = [(entry["host"], entry["cause"]) for entry in findings["stragglers"]]
    check("the findings name the paused machine alone", named == [(victim.address, "paused")])
    return output


def prove(bed: Bed, wheel: Path, profile: bool, rounds: int | None) -> None:
    *workers, laptop = bed.nodes
    machines = [bed.head, *workers]
    shutil.copy(wheel, laptop.home)
    # Ray's launcher keeps SSH sockets in /tmp, where another test bed could meet them.
    if not any(Path(path).is_relative_to("/tmp") for path in (CHECKOUT, sys.prefix)):
        for node in bed.machines:
            node.run("mount", "-t", "tmpfs", "tmpfs", "/tmp")
    laptop.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "key")
    for node in machines:
        start_sshd(node, (laptop.home / "key.pub").read_text())

    def cluster(*arguments: str) -> str:
        start = time.monotonic()
        result = laptop.run("python", CHECKOUT / "deploy/cluster.py", *arguments, timeout=400)
        print(f"   `{arguments[0]}` took {time.monotonic() - start:.0f} s", flush=True)
        return result.stdout + result.stderr

    output = cluster(
        *("up", "ssh", "--user=root", "--key=key", f"--wheel={wheel.name}"),
        f"--python={sys.executable}",
        f"--head={bed.head.address}",
        f"--worker={workers[0].address},instance=burstable",
        *(f"--worker={worker.address}" for worker in workers[1:]),
    )
    output += cluster("exec", "python", "-c", SURVEY)
    names, files, labels = zip(
        *json.loads((bed.head.home / "survey.json").read_text()), strict=True
    )
    check("every machine runs Ray tasks", list(names) == [node.name for node in machines])
    check("each imports the wheel", all(file.startswith(str(HOME)) for file in files))
    check("the label reached its node", labels == (None, "burstable", None, None))

    (laptop.home / "data").mkdir()
    np.save(laptop.home / "data/A.npy", np.random.default_rng(0).normal(size=(500, 40)))
    (laptop.home / "own.toml").write_text(SCENARIO)
    if profile:
        output += check_study(cluster, laptop, workers[1], [f"--rounds={rounds}"] if rounds else [])
    else:
        output += cluster("run", "own.toml", "--out=out", "--", f"--rounds={rounds or 5}")
    check("the report is on the user's machine", (laptop.home / "out/run/report.html").exists())

    token = (laptop.home / ".rayshard/clusters/rayshard/token").read_text()
    copies = [node.home / ".ray/auth_token" for node in machines]
    check("every node has the token", all(copy.read_text() == token for copy in copies))
    check("only its owner can read it", all(c.stat().st_mode & 0o777 == 0o600 for c in copies))
    search = ("grep", "-rqF", "-D", "skip", "-f", ".ray/auth_token", "/run/tmp")
    check("no log holds it", all(n.run(*search, check=False).returncode == 1 for n in machines))
    output += "".join(map(command_lines, machines))
    check("no output or command line holds it", token not in output)

    cluster("down")
    check("Ray has stopped", not any("raylet" in command_lines(node) for node in machines))
    made = ("rayshard-cluster", ".ray/auth_token", "ray_bootstrap_key.pem", ".rayshard/clusters/*")
    left = [path for node in bed.machines for pattern in made for path in node.home.glob(pattern)]
    check("no installation, key or token is left", not left)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--profile", action="store_true", help="run with no scenario, and disturb one machine"
    )
    parser.add_argument("--rounds", type=int, help="default: 5, or with --profile the study's own")
    arguments = parser.parse_args()
    if reason := why_unavailable():
        parser.error(reason)
    if not all(shutil.which(tool, path=PATH) for tool in ("sshd", "ssh", "rsync", "ps")):
        parser.error("install openssh-server, openssh-client, rsync and procps")
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--wheel-dir", folder, str(CHECKOUT)], check=True)
        try:
            with Bed(nodes=WORKERS + 1, ray=False) as bed:
                prove(bed, next(Path(folder).glob("*.whl")), arguments.profile, arguments.rounds)
        except CommandError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
