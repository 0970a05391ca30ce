"""Hosts on one switch, with no route out, and a Ray cluster on them."""

import os
import secrets
import shutil
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache
from typing import Self

from testbed.host import PATH, CommandError, Host, Process

_PACKAGES = {"unshare": "util-linux", "nsenter": "util-linux", "ip": "iproute2", "tc": "iproute2"}
_RAY_PORT = 6379
_OBJECT_STORE_BYTES = 200 * 2**20
_MAX_NODES = 250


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


def _address(number: int) -> str:
    return f"10.77.0.{number}"


def _hardware_address(number: int) -> str:
    return f"02:00:00:00:00:{number:02x}"


class Node(Host):
    """A host with one link, to the switch. The switch's port bears the node's name."""

    def __init__(self, name: str, numbers: Mapping[str, int], switch: Host) -> None:
        super().__init__(name, "".join(f"{_address(n)} {host}\n" for host, n in numbers.items()))
        self.address = _address(numbers[name])
        self._numbers = numbers
        self._switch = switch

    def plug_in(self) -> None:
        self._switch.configure(
            f"link add {self.name} type veth peer name eth0 netns {self.pid}",
            f"link set {self.name} master bridge0 up",
        )
        self.configure(
            f"link set eth0 address {_hardware_address(self._numbers[self.name])} up",
            f"address add {self.address}/24 dev eth0",
            # Without fixed neighbours, failing ARP would tell the others of a cut.
            *(
                f"neighbour add {_address(number)} lladdr {_hardware_address(number)} dev eth0"
                for number in self._numbers.values()
            ),
        )

    def limit(self, megabits: float) -> None:
        """Limit the link to this many Mbit/s in each direction, in place of any earlier limit."""
        if not megabits > 0:
            raise ValueError(f"a link's rate must be above 0 Mbit/s, got {megabits}")
        # A burst passes unshaped, so keep it to 2 ms of traffic.
        burst = max(4096, round(megabits * 1e6 / 8 * 0.002))
        self._queue(f"tbf rate {megabits * 1e6:.0f}bit burst {burst} latency 200ms")

    def unlimit(self) -> None:
        self._queue("pfifo limit 10000")

    def cut(self) -> None:
        """Drop all traffic to and from this node in silence. Its processes go on."""
        self._switch.configure(f"link set {self.name} nomaster")

    def restore(self) -> None:
        """Undo `cut`. A limit stays as it was."""
        self._switch.configure(f"link set {self.name} master bridge0")

    def _queue(self, discipline: str) -> None:
        for host, device in ((self, "eth0"), (self._switch, self.name)):
            host.configure(f"qdisc replace dev {device} root {discipline}", tool="tc")


class Bed:
    """A context manager for `head` and `nodes`, named head, node1, node2 and so on.

    `labels` gives Ray labels by node name. With `ray=False` the machines come up bare.
    """

    head: Node
    nodes: list[Node]

    def __init__(
        self,
        nodes: int = 3,
        labels: Mapping[str, Mapping[str, str]] | None = None,
        ray: bool = True,
    ) -> None:
        if not 1 <= nodes <= _MAX_NODES:
            raise ValueError(f"a test bed has 1 to {_MAX_NODES} nodes, got {nodes}")
        self._names = ["head", *(f"node{number}" for number in range(1, nodes + 1))]
        self._labels = labels or {}
        for name in self._labels:
            self._index(name)
        self._with_ray = ray

    def __enter__(self) -> Self:
        if reason := why_unavailable():
            raise CommandError(reason)
        with ExitStack() as stack:
            switch = Host("switch")
            stack.callback(switch.kill)
            switch.configure("link add bridge0 up type bridge")
            numbers = {name: number for number, name in enumerate(self._names, start=1)}
            self.machines: list[Node] = []
            for name in self._names:
                node = Node(name, numbers, switch)
                stack.callback(node.kill)
                node.plug_in()
                self.machines.append(node)
            self.head, *self.nodes = self.machines
            if self._with_ray:
                self.start_ray()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __getitem__(self, name: str) -> Node:
        return self.machines[self._index(name)]

    @property
    def ray_address(self) -> str:
        return f"{self.head.address}:{_RAY_PORT}"

    def start_ray(self, *wrapper: str) -> None:
        """Start Ray everywhere with a new token, each `ray start` under `wrapper` if given."""
        token = secrets.token_hex(32)
        for node in self.machines:
            (node.home / ".ray").mkdir()
            (node.home / ".ray/auth_token").touch(mode=0o600)
            (node.home / ".ray/auth_token").write_text(token)
            # Without this file Ray asks the clouds' metadata addresses where it runs.
            (node.home / "ray_bootstrap_config.yaml").write_text("{}")
        head_options = ["--head", f"--port={_RAY_PORT}", "--include-dashboard=false"]
        self._start(self.head, wrapper, [*head_options, "--no-monitor"]).finish()
        joining = [self._start(n, wrapper, [f"--address={self.ray_address}"]) for n in self.nodes]
        for process in joining:
            process.finish()

    def _start(self, node: Node, wrapper: tuple[str, ...], options: list[str]) -> Process:
        labels = ",".join(f"{k}={v}" for k, v in self._labels.get(node.name, {}).items())
        return node.popen(
            *wrapper,
            "ray",
            "start",
            *options,
            f"--node-ip-address={node.address}",
            f"--labels={labels}",
            f"--object-store-memory={_OBJECT_STORE_BYTES}",
            "--num-cpus=1",
            "--num-gpus=0",
        )

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise ValueError(f"no node is called {name!r}: choose from {', '.join(self._names)}")
        return self._names.index(name)
