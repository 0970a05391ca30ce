"""Time that counts toward a deadline: only that in which this process was running."""

import time

# No wait is longer than a second, so a gap of this length means that the process was stopped.
_SUSPENDED_FROM_S = 2.0


class Deadline:
    """A limit of so many running seconds. Whoever waits must ask it at least once a second.

    A job that is suspended as a whole, as by Slurm or `docker pause`, has made nobody late.
    """

    def __init__(self, seconds: float, now: float | None = None) -> None:
        self._asked = time.monotonic() if now is None else now
        self.at = self._asked + seconds

    def skip_suspension(self, now: float) -> float:
        """Put the deadline off by any time just spent suspended, and return that time."""
        gap, self._asked = now - self._asked, now
        if gap < _SUSPENDED_FROM_S:
            return 0.0
        self.at += gap
        return gap

    def passed(self) -> bool:
        self.skip_suspension(now := time.monotonic())
        return now >= self.at
