"""Hosts on one switch, with no route out, and a Ray cluster on them."""

import os
import secrets
import shutil
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from typing import Self

from testbed.host import PATH, CommandError, Host, Process
from testbed.node import MAX_NODES, NAMES, Node

_PACKAGES = {"unshare": "util-linux", "nsenter": "util-linux", "ip": "iproute2", "tc": "iproute2"}
_RAY_PORT = 6379
# A raylet gives its agents 15 s to start, which many at once on a few cores would overrun.
_STARTED_AT_ONCE = 2
_OBJECT_STORE_BYTES = 200 * 2**20

QUICK_DETECTION = {
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "1000",
    "RAY_health_check_failure_threshold": "3",
}
"""With these `settings` Ray reports a killed node in about 5 s, where it would take a minute."""


@cache
def why_unavailable() -> str | None:
    """Why this machine cannot hold a test bed, or None if it can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "the test bed needs root on Linux, to make network and process namespaces"
    for tool, package in _PACKAGES.items():
        if not shutil.which(tool, path=PATH):
            return f"the test bed needs `{tool}`: install {package}"
    try:
        Host("probe").kill()
    except CommandError as error:
        return f"the test bed {error}"
    return None


class Bed:
    """A context manager for `head` and `nodes`, named head, node1, node2 and so on.

    `labels` gives Ray labels by node name, and `settings` adds to the environment of each
    `ray start`. With `ray=False` the machines come up bare.
    """

    def __init__(
        self,
        nodes: int = 3,
        labels: Mapping[str, Mapping[str, str]] | None = None,
        ray: bool = True,
        settings: Mapping[str, str] | None = None,
        object_store_bytes: int = _OBJECT_STORE_BYTES,
    ) -> None:
        if not 1 <= nodes <= MAX_NODES:
            raise ValueError(f"a test bed has 1 to {MAX_NODES} nodes, got {nodes}")
        self._names = list(NAMES[: nodes + 1])
        self._labels = dict(labels or {})
        for name in self._labels:
            self._index(name)
        self._with_ray = ray
        self._settings = settings
        self._object_store_bytes = object_store_bytes
        self._token: str | None = None
        self._wrapper: tuple[str, ...] = ()
        self.machines: list[Node] = []

    def __enter__(self) -> Self:
        if reason := why_unavailable():
            raise CommandError(reason)
        self._stack = ExitStack()
        try:
            self._switch = Host("switch")
            self._stack.callback(self._switch.kill)
            self._switch.configure("link add bridge0 up type bridge")
            for name in self._names:
                self._boot(name)
            for node in self.machines:
                node.meet(self.machines)
            if self._with_ray:
                self.start_ray()
        except BaseException:
            self._stack.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __getitem__(self, name: str) -> Node:
        return self.machines[self._index(name)]

    @property
    def head(self) -> Node:
        return self.machines[0]

    @property
    def nodes(self) -> list[Node]:
        """All but the head, the killed ones too."""
        return self.machines[1:]

    @property
    def ray_address(self) -> str:
        return f"{self.head.address}:{_RAY_PORT}"

    def start_ray(self, *wrapper: str) -> None:
        """Start Ray everywhere with a new token, each `ray start` under `wrapper` if given."""
        self._token, self._wrapper = secrets.token_hex(32), wrapper
        self._start(self.head).finish()
        with ThreadPoolExecutor(_STARTED_AT_ONCE) as threads:
            list(threads.map(self._join, self.nodes))

    def add(self, labels: Mapping[str, str] | None = None) -> Node:
        """Add a machine with the next name. If Ray runs here, it has joined on return."""
        if len(self.machines) == len(NAMES):
            raise ValueError(f"a test bed has at most {MAX_NODES} nodes, the killed ones included")
        others = [node for node in self.machines if node.alive]
        node = self._boot(NAMES[len(self.machines)])
        self._names.append(node.name)
        self._labels[node.name] = labels or {}
        node.meet(self.machines)
        for other in others:
            other.meet([node])
        if self._token:
            self._join(node)
        return node

    def drain(self, name: str, seconds: int = 120) -> None:
        """Tell Ray that a node ends in `seconds`, as a cloud warns a spot machine.

        Ray then starts nothing there, and stops the node once it is idle. It is yours to `kill`.
        """
        if not self._token or self[name] is self.head:
            raise ValueError("only a node that runs Ray, and is not the head, can be drained")
        self[name].run(
            *("ray", "drain-node", f"--address={self.ray_address}"),
            *("--reason=DRAIN_NODE_REASON_PREEMPTION", "--reason-message=test bed"),
            f"--deadline-remaining-seconds={seconds}",
            env={"RAY_ADDRESS": self.ray_address},
        )

    def _boot(self, name: str) -> Node:
        node = Node(name, self._switch)
        self._stack.callback(node.kill)
        node.plug_in()
        self.machines.append(node)
        return node

    def _join(self, node: Node) -> None:
        try:
            self._start(node).finish()
        except CommandError as error:
            # On a busy machine the raylet may give up on its agents.
            if "timed out during startup" not in str(error):
                raise
            self._start(node).finish()

    def _start(self, node: Node) -> Process:
        assert self._token
        (node.home / ".ray").mkdir(exist_ok=True)
        (node.home / ".ray/auth_token").touch(mode=0o600)
        (node.home / ".ray/auth_token").write_text(self._token)
        # Without this file Ray asks the clouds' metadata addresses where it runs.
        (node.home / "ray_bootstrap_config.yaml").write_text("{}")
        role = [f"--address={self.ray_address}"]
        if node is self.head:
            role = ["--head", f"--port={_RAY_PORT}", "--include-dashboard=false", "--no-monitor"]
        labels = ",".join(f"{k}={v}" for k, v in self._labels.get(node.name, {}).items())
        return node.popen(
            *self._wrapper,
            "ray",
            "start",
            *role,
            f"--node-ip-address={node.address}",
            f"--labels={labels}",
            f"--object-store-memory={self._object_store_bytes}",
            "--num-cpus=1",
            "--num-gpus=0",
            env=self._settings,
        )

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise ValueError(f"no node is called {name!r}: choose from {', '.join(self._names)}")
        return self._names.index(name)
