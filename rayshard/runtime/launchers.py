"""The Ray cluster that this program was launched on, by a Ray Job or by `ray symmetric-run`."""

import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import PurePath

import psutil


def launched_address() -> str | None:
    """That cluster's HOST:PORT. RAY_ADDRESS alone is no sign of one: it may be left over."""
    if os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR") and (named := os.environ.get("RAY_ADDRESS")):
        return named
    # symmetric-run sets no variable, so only its own command line tells.
    with suppress(psutil.Error):
        for ancestor in psutil.Process().parents():
            with suppress(psutil.Error):
                if address := _symmetric_run_address(ancestor.cmdline()):
                    return address
    return None


def _symmetric_run_address(command: Sequence[str]) -> str | None:
    words = list(command[: command.index("--")]) if "--" in command else []
    names = [PurePath(word).name for word in words]
    if ("ray", "symmetric-run") not in pairwise(names) and not (
        {"symmetric_run.py", "ray.scripts.symmetric_run"} & set(names)
    ):
        return None
    parts = [part for word in words for part in word.split("=", 1)]
    return parts[parts.index("--address") + 1] if "--address" in parts[:-1] else None
