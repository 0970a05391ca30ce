"""What a node's kernel counted while it worked."""

from dataclasses import dataclass

# How often a node checks that it can still run. It is no multiple of a scheduler's period.
TICK_S = 0.107


@dataclass(frozen=True)
class Counters:
    """The counts of process `pid` on `host`, a worker or a `master`, between the Unix `times`.

    Times are on the driver's clock. `counts` leaves out what the machine does not count. All but
    `faults` are seconds:

    late: The node's ticks did not come on time. Each that it missed counts as `TICK_S`.
    paused: The part of `late` in which it was not even waiting for a core or for Python's lock.
    waiting: A thread that multiplies was ready to run, and had no core.
    running: The process was on a core.
    throttled: Its control group was held by a CPU quota.
    stolen: The hypervisor withheld the machine's cores.
    paging: Something in its control group, or else on its machine, waited for memory.
    faults: The process had to read this many pages back from disk.

    Of a node that does not answer, the driver's own kernel tells:

    unreachable: Packets to its machine had to be sent again and again.
    unanswered: Its machine acknowledged every packet.
    """

    node: str
    host: str
    pid: int
    times: tuple[float, ...]
    counts: dict[str, tuple[float, ...]]
    master: bool = False

    def __post_init__(self) -> None:
        if {len(counts) + 1 for counts in self.counts.values()} != {len(self.times)}:
            raise ValueError("its counts do not match its times")
        if len(self.times) < 2 or list(self.times) != sorted(self.times):
            raise ValueError("its times make no intervals")
