"""What each machine has installed. The question must work on one where rayshard does not."""

from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.exceptions import RayError

from rayshard.runtime.driver.lifetime import Lease
from rayshard.runtime.driver.machines import start_task
from rayshard.runtime.driver.placement import Machine
from rayshard.runtime.ray_errors import cause

_TIMEOUT_S = 30.0


def _inspector() -> Callable[[], dict[str, Any]]:
    # Nested, so that Ray sends the function itself and not its name.
    def inspect() -> dict[str, Any]:
        import importlib
        import platform
        import zlib
        from pathlib import Path

        facts: dict[str, Any] = {"python": platform.python_version()}
        facts["ray"] = importlib.import_module("ray").__version__
        try:
            # The host's figures stand only if rayshard, which knows of containers, is missing.
            host = importlib.import_module("psutil").virtual_memory()
            facts |= {"memory_bytes": host.total, "free_bytes": host.available}
            memory = importlib.import_module("rayshard.memory")
            facts |= {"memory_bytes": memory.total_bytes(), "free_bytes": memory.available_bytes()}
            importlib.import_module("rayshard.runtime.master.actor")
            package = importlib.import_module("rayshard")
        except Exception as error:
            return facts | {"import_error": f"{type(error).__name__}: {error}"}
        sources = sorted(Path(package.__path__[0]).rglob("*.py"))
        fingerprint = zlib.crc32(b"".join(path.read_bytes() for path in sources))
        return facts | {"rayshard": f"{package.__version__} ({fingerprint:08x})"}

    return inspect


def inspect_here() -> dict[str, Any]:
    return _inspector()()


def inspect_machines(machines: Sequence[Machine], lease: Lease) -> list[dict[str, Any]]:
    """Versions and memory, with `import_error` or `no_answer` where something is wrong."""
    with lease.calls():
        calls = [start_task(_inspector(), machine) for machine in machines]
    lease.wait(calls, _TIMEOUT_S)
    return [_answer(call, lease) for call in calls]


def _answer(call: Any, lease: Lease) -> dict[str, Any]:
    with lease.calls():
        try:
            return ray.get(call, timeout=0.1)
        except RayError as error:
            ray.cancel(call)
            timed_out = isinstance(error, TimeoutError)
            return {"no_answer": f"silent for {_TIMEOUT_S:g} s" if timed_out else cause(error)}
