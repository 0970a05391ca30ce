"""The anonymous and shared memory of this process and all that it started. Needs Linux."""

from contextlib import suppress
from pathlib import Path

import psutil


def held_bytes() -> int:
    total = 0
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(OSError):
            lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()
            total += sum(
                int(n.split()[1]) for n in lines if n.startswith(("Pss_Anon", "Pss_Shmem"))
            )
    return total * 1024
