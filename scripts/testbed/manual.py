"""Ray started by hand on a bare test bed, for proofs that need flags of their own."""

import secrets

from testbed.bed import Bed
from testbed.node import Node

SMALL_STORE = f"--object-store-memory={200 << 20}"


class ManualRay:
    """One cluster's token and address, on the hosts of a `Bed(ray=False)`."""

    def __init__(self, bed: Bed) -> None:
        self._bed = bed
        self._token = secrets.token_hex(32)

    def prepare(self, node: Node) -> None:
        (node.home / ".ray").mkdir(mode=0o700)
        (node.home / ".ray/auth_token").touch(mode=0o600)
        (node.home / ".ray/auth_token").write_text(self._token)
        # Without this file Ray asks the clouds' metadata addresses where it runs.
        (node.home / "ray_bootstrap_config.yaml").write_text("{}")

    def start(self, node: Node, cpus: int, *flags: str, **environment: str) -> None:
        """The head has no dashboard, unless `flags` ask for one."""
        self.prepare(node)
        role = [f"--address={self._bed.ray_address}"]
        if node is self._bed.head:
            role = ["--head", "--port=6379", "--include-dashboard=false"]
        own = f"--node-ip-address={node.address}", f"--num-cpus={cpus}", "--num-gpus=0"
        node.run("ray", "start", *role, *own, SMALL_STORE, *flags, env=environment)
