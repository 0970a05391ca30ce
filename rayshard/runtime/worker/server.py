"""The loop that serves tasks. Every worker runs one, and so does a master for its own share."""

import math
import os
import sys
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from rayshard.runtime.wire.channel import PROBE_SESSION, Mailbox, Send
from rayshard.runtime.wire.messages import Ack, Cancel, Ping, Rows, Task, pack, unpack
from rayshard.runtime.worker.task import NodeJob, RunningTask


@dataclass
class Session:
    """One master as a node sees it. `served` is compute time received, over the master's share."""

    jobs: dict[int, NodeJob]
    reply: Send
    peer: bytes | None = None
    seen: int = 0
    epoch: int = -1
    served: float = 0.0
    tasks: dict[int, RunningTask] = field(default_factory=dict)


def _give_way() -> None:
    """On shared cores, a node that wakes should not interrupt its master or another's product."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


class Node:
    """Serves any number of masters on one thread, dividing its compute time by their shares.

    It never sleeps through an injected delay: it holds the result back and keeps listening.
    Other threads may add and remove `sessions`.
    """

    def __init__(self, mailbox: Mailbox) -> None:
        self.mailbox = mailbox
        self.sessions: dict[int, Session] = {}
        self._served = 0.0

    def start(self) -> None:
        threading.Thread(target=self._serve, name="rayshard-node", daemon=True).start()

    def _serve(self) -> None:
        _give_way()
        timeout: float | None = None
        try:
            # Overflow in a damaged shard is for the master's checksum to report.
            with np.errstate(all="ignore"):
                while True:
                    timeout = self.step(timeout)
        except Exception:
            # A dead actor is replaced; one without its loop would stay silent for ever.
            traceback.print_exc()
            os._exit(1)

    def step(self, timeout: float | None) -> float | None:
        """Read messages, compute one slice, send what is due. Returns how long it may now wait."""
        for peer, frame in self.mailbox.receive(timeout):
            self._handle(peer, frame)
        busy = [session for session in list(self.sessions.values()) if session.tasks]
        self._compute(busy)
        wake = math.inf
        for session in busy:
            for slot, task in list(session.tasks.items()):
                while task.next_due <= (now := time.monotonic()):
                    session.reply(pack(task.take_result(session.seen, now)))
                if task.finished:
                    del session.tasks[slot]
                wake = min(wake, 0 if task.has_work else task.next_due)
        return None if wake == math.inf else max(0.0, wake - time.monotonic())

    def _compute(self, sessions: list[Session]) -> None:
        ready = [(s, task) for s in sessions for task in s.tasks.values() if task.has_work]
        if not ready:
            return
        session, task = min(ready, key=lambda pair: pair[0].served)
        self._served = session.served
        start = time.monotonic()
        chunk = task.compute_slice()
        seconds = time.monotonic() - start
        task.charge(chunk, seconds)
        session.served += seconds / task.compute_share

    def _handle(self, peer: bytes | None, frame: bytes) -> None:
        message = unpack(frame)
        assert isinstance(message, Task | Rows | Cancel | Ping)
        if message.session == PROBE_SESSION and peer is not None:
            self.mailbox.sender(peer)(pack(Ack(PROBE_SESSION, 0, False)))
        session = self.sessions.get(message.session)
        if session is None or message.sequence <= session.seen:
            return
        if peer is not None and peer != session.peer:
            session.peer, session.reply = peer, self.mailbox.sender(peer)
        # After a gap in the numbering, the rows of any open task are incomplete.
        if message.sequence != session.seen + 1 or isinstance(message, Cancel):
            session.tasks.clear()
        session.seen = message.sequence

        if isinstance(message, Task):
            answer_now = not self._begin(session, message)
        elif isinstance(message, Rows):
            task = session.tasks.get(message.slot) if message.epoch == session.epoch else None
            if task:
                self._join_queue(session)
                task.add_rows(message.array, time.monotonic())
            answer_now = message.wants_ack or task is None
        else:
            answer_now = True
        if answer_now:
            session.reply(pack(Ack(message.session, session.seen, bool(session.tasks))))

    def _begin(self, session: Session, task: Task) -> bool:
        if task.epoch != session.epoch:
            session.epoch = task.epoch
            session.tasks.clear()
        job = session.jobs.get(task.job)
        if job is None or (job.shard is None and not task.shipped):
            return False
        self._join_queue(session)
        session.tasks[task.slot] = RunningTask(task, job, time.monotonic())
        return True

    def _join_queue(self, session: Session) -> None:
        # A master earns no credit while it has nothing to compute.
        session.served = max(session.served, self._served)
