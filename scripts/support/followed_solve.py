"""A long solve on the test bed, and how it follows machines that join and leave."""

import json
import math
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from testbed import Bed, CommandError
from testbed.drivers import long_solve

State = dict[str, Any]


class Driver:
    """long_solve.py on the head, and the states that it has printed. All hosts share one clock."""

    def __init__(self, bed: Bed, source: str, size: int) -> None:
        self._bed = bed
        self._process = bed.head.popen(
            "python", long_solve.__file__, source, str(size), stderr=None
        )
        self.states: list[State] = []
        self._outcome: State | None = None
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        assert self._process.stdout
        for line in self._process.stdout:
            if not line.startswith("{"):
                print(line, end="", file=sys.stderr)
            elif "residual" in (state := json.loads(line)):
                self._outcome = state
            else:
                self.states.append(state)

    def wait(self, holds: Callable[[State], bool], seconds: float) -> bool:
        give_up = time.monotonic() + seconds
        while self._reader.is_alive() and time.monotonic() < give_up:
            if self.states and holds(self.states[-1]):
                return True
            time.sleep(0.05)
        return False

    def finish(self) -> State:
        (self._bed.head.home / "hurry").touch()
        try:
            status = self._process.wait(300)
        except subprocess.TimeoutExpired:
            raise CommandError("MISSED: the solve hangs.") from None
        self._reader.join(10)
        if status or not self._outcome:
            raise CommandError(f"MISSED: the solve ended with status {status}. See above.")
        return self._outcome

    def shipped_bytes(self) -> int:
        """All that any machine has received, less the least that the products account for."""
        received = sum(node.traffic().received for node in self._bed.machines)
        return received - self.states[-1]["payload_bytes"]


@dataclass
class Change:
    """A machine that joined or was lost, to be judged by the states from then to the next one."""

    joins: bool
    address: str

    def reported(self, state: State) -> bool:
        return (self.address in state["alive"]) == self.joins

    def settled(self, state: State) -> bool:
        if self.joins:
            return self.address in state["suppliers"]
        # While the lost worker is listed, the tolerance may still count on it.
        return self.address not in state["workers"] and state["tolerance"] >= 1

    def over(self, state: State) -> bool:
        return self.reported(state) and self.settled(state)

    def seconds(self, states: list[State]) -> float:
        """From Ray's report until the change is settled for good, or 0 if that came first."""
        if not states or not self.over(states[-1]):
            return math.inf
        report = next(state["time"] for state in states if self.reported(state))
        unsettled = [index for index, state in enumerate(states) if not self.settled(state)]
        return max(0, states[max(unsettled, default=-1) + 1]["time"] - report)
