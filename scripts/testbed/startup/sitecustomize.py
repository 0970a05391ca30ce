"""Loaded by every Python in the test bed: keeps Ray from aiming a socket at a public resolver.

Ray finds its own address that way even when given --node-ip-address, and its only switch also
forbids a cluster of several hosts. Here /etc/hosts has the answer.
"""

import socket
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType


def _own_address(address: str | None = None) -> str:
    return socket.gethostbyname(socket.gethostname())


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["node_ip_address_from_perspective"] = _own_address


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "ray._private.services":
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder())
