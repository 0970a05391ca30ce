"""Saving one kind of an operator's products as a run."""

import atexit
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rayshard.formats.runs.recorder import ProductRecorder
from rayshard.model.plan import Plan
from rayshard.model.rounds import MasterRecord
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.driver.sampling import subscribe


class Recording:
    """A run in `directory`, saved with `settings` and with what the pool knows of its workers."""

    def __init__(self, directory: Path, pool: Pool, plan: Plan, settings: dict[str, Any]) -> None:
        workers = [asdict(contact.info) for contact in pool.contacts.copy().values()]
        settings = settings | {"channel": pool.settings.channel, "workers": workers}
        self._recorder = ProductRecorder(directory, plan, settings)
        self._end_sampling = subscribe(pool, self._recorder.add_counters)
        # Ahead of the recorder's own, so that the last counters are saved.
        atexit.register(self.close)

    def revise(self, plan: Plan) -> None:
        self._recorder.revise(plan)

    def add(self, delay_s: float, record: Callable[[], MasterRecord]) -> None:
        self._recorder.add(delay_s, record)

    def add_failure(self, reason: str) -> None:
        self._recorder.add_failure(reason)

    def close(self) -> None:
        atexit.unregister(self.close)
        self._end_sampling()
        self._recorder.close()
