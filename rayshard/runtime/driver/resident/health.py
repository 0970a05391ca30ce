"""How many silent workers an operator can bear just now, and its warnings when that is too few."""

import time
from collections import deque

from rayshard.runtime.driver.pool import Pool, log
from rayshard.runtime.driver.remote_master import RemoteJob, RemoteMaster
from rayshard.runtime.master.actor import JobStatus

_BETWEEN_REVIEWS_S, LOOK_TIMEOUT_S = 1.0, 0.25
# The master "keeps" stepping in when it does so in this many of so many products.
_STEPS, _PRODUCTS = 6, 20


class Health:
    """The watch over one operator, for which a tolerance was `asked`. It looks only in doubt."""

    def __init__(self, pool: Pool, master: RemoteMaster, asked: int | None) -> None:
        self.doubted = True
        self._pool = pool
        self._master = master
        self._asked = asked
        self._weakened, self._reviewed = False, 0.0
        self._steps: deque[int] | None = deque(maxlen=_STEPS)

    def tolerance(self, job: RemoteJob, status: JobStatus) -> int:
        contacts, plans = self._pool.contacts.copy(), job.plans.copy()
        usable = status.usable & contacts.keys()
        domains = {name: self._pool.domain(name, contacts[name].machine) for name in usable}
        # A product may have moved on to a later plan just now.
        return plans[max(status.revision, min(plans))].tolerance(domains)

    def review_soon(self) -> None:
        self.doubted, self._reviewed = True, 0.0

    def review(self, jobs: list[RemoteJob]) -> None:
        """Say when the operator is weaker than was asked, and pass on its master's warnings."""
        if not self.doubted or time.monotonic() < self._reviewed + _BETWEEN_REVIEWS_S:
            return
        self.doubted, self._reviewed, asked = False, time.monotonic(), self._asked
        looks = [(job, self._master.look(job, LOOK_TIMEOUT_S)) for job in jobs]
        self.doubted |= any(not s or len(s.usable) < len(job.latest_plan.nodes) for job, s in looks)
        tolerance = min(
            (self.tolerance(job, status) for job, status in looks if status), default=None
        )
        if not asked or tolerance is None:
            return
        self.doubted |= tolerance < asked
        if self._weakened == (tolerance < asked):
            return
        self._weakened, name = tolerance < asked, self._master.name
        if not self._weakened:
            log.info("Operator %s has its tolerance of %d again.", name, asked)
            return
        healing = self._pool.placement and self._pool.team.most_tolerated >= asked
        log.warning(
            "Operator %s has a tolerance of %d, below the %d asked for, until %s. Products stay "
            "right, but may be slow.",
            name,
            tolerance,
            asked,
            "its workers are back or refilled" if healing else "more machines join",
        )

    def count_step(self, round_index: int) -> None:
        """Note a product in which the master stepped in."""
        if self._steps is not None:
            self._steps.append(round_index)
            if len(self._steps) == _STEPS and round_index - self._steps[0] < _PRODUCTS:
                self._steps = None
                log.warning(
                    "Master %s keeps having to step in for late workers, and computes their rows "
                    "itself. Raise tolerate, or find the slow machines with `rayshard profile`.",
                    self._master.name,
                )
