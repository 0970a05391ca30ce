"""This machine's memory, or the container's where that is less. psutil sees only the host's."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_PROCESS = Path("/proc/self")


class _Names(NamedTuple):
    """What one version of cgroups calls its files, and its counts of reclaimable pages."""

    limit: str
    usage: str
    cache: tuple[str, ...]


_NAMES = {
    "cgroup": _Names(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _Names("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def total_bytes() -> int:
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _limits())])


def available_bytes() -> int:
    """What could be allocated now. Page cache counts as free, since the kernel gives it up."""
    spare = (max(0, limit - used) for limit, used in _limits())
    return min([psutil.virtual_memory().available, *spare])


def _limits() -> list[tuple[int, int]]:
    """The limit and the bytes in use of each limited cgroup that holds this process."""
    found = []
    with suppress(OSError, ValueError):
        for folder, names in _cgroups():
            # Without a limit, the file is missing or says "max".
            with suppress(OSError, ValueError):
                found.append((int((folder / names.limit).read_text()), _used(folder, names)))
    return found


def _used(folder: Path, names: _Names) -> int:
    used = 0
    # Some sandboxes show a limit and little else.
    with suppress(OSError, ValueError):
        used = int((folder / names.usage).read_text())
        counts = map(str.split, (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(count) for name, count in counts if name in names.cache)
    return max(0, used)


def _cgroups() -> Iterator[tuple[Path, _Names]]:
    """This process's memory cgroup and its ancestors, whose limits bind it too."""
    paths = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        fields = line.split(" ")
        root, mount = fields[3:5]
        kind, _, options = fields[-3:]
        if kind in paths and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container often has only its own part of the tree mounted.
            own = paths[kind]
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            for part in (below, *below.parents):
                yield Path(mount, part), _NAMES[kind]
