"""One live round on a master: it feeds messages and the clock to the round's decisions."""

import math
import time
from collections import Counter

import numpy as np

from rayshard.coding.encoding import Allocate, MissingBlocksError, WrongBlocksError
from rayshard.errors import DeadlineError
from rayshard.runtime.master.dispatch import Dispatcher
from rayshard.runtime.master.job import Job
from rayshard.runtime.master.lateness import RoundWatch
from rayshard.runtime.master.nodes import Nodes
from rayshard.runtime.master.own_work import OwnWork
from rayshard.runtime.master.round import Round, Slot
from rayshard.runtime.master.round_log import Arrival, Totals, write_log
from rayshard.runtime.master.supply import Supply
from rayshard.runtime.settings import Limits
from rayshard.runtime.wire.messages import Request, Result


class RoundLoop:
    """`refused` gathers the nodes that turned out not to have their shard."""

    def __init__(
        self,
        job: Job,
        request: Request,
        nodes: Nodes,
        supply: Supply,
        limits: Limits,
        allocate: Allocate,
    ) -> None:
        self._job, self._assignment = job, job.assignment
        self._nodes = nodes
        self._limits = limits
        self._kind = request.transposed, request.array.shape[1]
        plan = self._assignment.plan
        self.round = Round(plan, self._assignment.layout, self._assignment.coded_blocks)
        self.refused: set[str] = set()
        self._product = job.encoding.product(request.array, request.transposed, allocate)
        self._tasks = Dispatcher(
            job, request, nodes.next_epoch(), self.round, self._product, nodes.serving(job)
        )
        self._own = OwnWork(self.round, self._product, supply)
        self._watch = RoundWatch(job.history.usual(*self._kind), limits.patience, len(plan.nodes))
        self._step_in_s = self._watch.late_s if job.spec.steps_in and supply.quick else math.inf
        self._arrivals: list[Arrival] = []
        self._results: Counter[str] = Counter()
        self._start = self._decoding = self._end = self._next_check = 0.0

    def multiply(self) -> np.ndarray:
        """Run the round to its verified product, shape (rows, k)."""
        try:
            self._begin(self.round.slots)
            while True:
                while not self.round.decodable:
                    self._turn()
                self._decoding = time.monotonic()
                try:
                    result = self._product.decode()
                    break
                except WrongBlocksError as wrong:
                    self.round.reject(wrong.blocks)
                except MissingBlocksError as missing:
                    self._own.add(self.round.require(missing.blocks))
            self._end = time.monotonic()
        finally:
            self._tasks.cancel_rest()
            self._own.cancel()
        self._job.history.add(*self._kind, self._watch.pace)
        return result

    def time_nodes(self, nodes: set[str]) -> np.ndarray:
        """Give only `nodes` their tasks, and wait for every one not silent. It has no product."""
        slots = [slot for slot in self.round.slots if slot.node in nodes]
        try:
            self._begin(slots)
            while not all(slot.finished or slot.node in self.round.silent for slot in slots):
                self._listen(math.inf, to_the_end=True)
        finally:
            self._tasks.cancel_rest()
        self._decoding = self._end = time.monotonic()
        self._product.used = np.zeros(len(self.round.supplier), bool)
        return np.empty((0, 0))

    def log(self, notices: int) -> bytes:
        state, start = self.round, self._start
        sent = {slot: moment - start for slot, moment in self._tasks.sent_at.items()}
        totals = Totals(
            self._assignment.revision,
            notices,
            started_at=time.time() - (time.monotonic() - start),
            delay_s=self._end - start,
            decode_s=self._end - self._decoding,
            stepped_in=Round.MASTER in state.supplier,
            missing_nodes=bool(state.silent) or len(sent) < len(state.slots),
        )
        return write_log(totals, state, self._product.used, sent, self._arrivals)

    def _begin(self, slots: list[Slot]) -> None:
        # Replies to earlier rounds say which nodes have caught up.
        while self._receive(0):
            pass
        self._start = time.monotonic()
        self._next_check = self._start + self._limits.patience / 8
        self._tasks.dispatch(slots)

    def _turn(self) -> None:
        """Make up for lost and late nodes, then wait for whatever comes first."""
        state, elapsed = self.round, time.monotonic() - self._start
        wake_s = self._doubt_late_nodes(elapsed) if self._assignment.has_spares else math.inf
        while slots := state.take_backups() or state.take_copies(elapsed):
            self._tasks.dispatch(slots)
        self._own.add(state.take_shortfall())
        for timer_s in self._step_in_s, self._assignment.plan.speculate_after_s or 0:
            if elapsed < timer_s < wake_s:
                wake_s = timer_s
        if elapsed >= self._step_in_s and self._own.next_step_s:
            self._own.add(state.take_missing())
        next_step_s = self._own.next_step_s
        self._listen(min(wake_s - elapsed, next_step_s))
        if next_step_s < math.inf and not state.decodable:
            self._own.step()

    def _doubt_late_nodes(self, elapsed: float) -> float:
        """Returns when the next node will be late."""
        soonest_s = math.inf
        for slot in self.round.awaited:
            if slot.node not in self.round.late and slot.index in self._tasks.sent_at:
                sent_s = self._tasks.sent_at[slot.index] - self._start
                late_s = self._watch.node_late_s(slot.node, sent_s, slot.copy_of is None)
                if late_s <= elapsed:
                    self.round.doubt(slot.node)
                else:
                    soonest_s = min(soonest_s, late_s)
        return soonest_s

    def _listen(self, longest_s: float, to_the_end: bool = False) -> None:
        deadline, now = self._start + self._limits.deadline, time.monotonic()
        if now >= deadline:
            raise self._missed_deadline()
        heard = self._receive(max(0.0, min(longest_s, self._next_check - now, deadline - now)))
        if heard and (to_the_end or not self.round.decodable):
            self._tasks.resume(heard)
        # Waking to nothing may mean that a node hung up.
        if (now := time.monotonic()) >= self._next_check or not (heard or longest_s <= 0):
            self._next_check = now + self._limits.patience / 8
            self._tasks.check(now)

    def _receive(self, timeout: float) -> list[str]:
        """Take in the messages that come within `timeout`, and return who sent them."""
        heard = []
        for node, message, now in self._nodes.receive(timeout):
            heard.append(node)
            if isinstance(message, Result):
                if message.epoch == self._nodes.epoch:
                    self._take(message, now - self._start)
            elif message.worked_s:
                self._watch.hear_of_cancelled(message.worked_s)
            elif self._tasks.gave_up(node, message, self._results[node]):
                self.refused.add(node)
                self.round.lose(node)
        return heard

    def _take(self, result: Result, elapsed: float) -> None:
        slot = self.round.slots[result.slot]
        self._results[slot.node] += 1
        blocks = self.round.receive(slot, result.chunk, result.chunks)
        if blocks is None:
            return
        self._product.add(blocks, result.array)
        times = elapsed, result.link_s, result.compute_s, result.ready_s
        self._arrivals.append(Arrival(result.slot, result.chunk, result.chunks, *times))
        if slot.copy_of is None:
            self._watch.hear(slot.node, elapsed, slot.finished)

    def _missed_deadline(self) -> DeadlineError:
        late = list(dict.fromkeys(slot.node for slot in self.round.awaited))
        return DeadlineError(
            f"{self._assignment.plan.name} missed its deadline of {self._limits.deadline:.4g} s: "
            f"no answer from {', '.join(late) or 'the master itself'}. Check those nodes, "
            "or allow a longer deadline.",
            late,
        )
