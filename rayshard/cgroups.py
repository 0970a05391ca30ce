"""This process's control groups, and the cores that they and its affinity leave it."""

import os
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
_VERSIONS = {"cgroup": 1, "cgroup2": 2}


class ControlGroup(NamedTuple):
    """The folder of a control group's files, and the version of cgroups, 1 or 2."""

    folder: Path
    version: int


def control_groups(controller: str) -> list[ControlGroup]:
    """This process's group for a controller such as "cpu", then its ancestors, which bind it too.

    A hybrid system lists both versions, and only one of them has the controller's files.
    """
    try:
        return _mounted(controller, _memberships(controller))
    except (OSError, ValueError):
        return []


def usable_cores() -> float:
    """How many cores this process can keep busy: those of its affinity, or its quota if less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([float(cores or 1), *filter(None, map(cpu_quota, control_groups("cpu")))])


def cpu_quota(group: ControlGroup) -> float | None:
    """The group's limit in cores, if it has one."""
    names = ["cpu.max"] if group.version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    # Without a limit, the files are missing, or the quota is "max" or -1.
    with suppress(OSError, ValueError):
        quota, period = map(int, " ".join((group.folder / n).read_text() for n in names).split())
        if quota > 0 and period > 0:
            return quota / period
    return None


def _memberships(controller: str) -> dict[int, PurePosixPath]:
    paths = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths[1 if controllers else 2] = PurePosixPath(path)
    return paths


def _mounted(controller: str, paths: dict[int, PurePosixPath]) -> list[ControlGroup]:
    groups = []
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        fields = line.split(" ")
        root, mount = fields[3:5]
        kind, _, options = fields[-3:]
        version = _VERSIONS.get(kind, 0)
        if version in paths and (version == 2 or controller in options.split(",")):
            # A container often has only its own part of the tree mounted.
            own = paths[version]
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            groups += [ControlGroup(Path(mount, part), version) for part in (below, *below.parents)]
    return groups
