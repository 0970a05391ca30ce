"""One live round on a master: carries messages between the links and the round's decisions."""

import time

import numpy as np

from rayshard.coding.product import Product, WrongBlocksError
from rayshard.errors import DeadlineError
from rayshard.runtime.master.connection import Link, Shipment
from rayshard.runtime.master.job import Job
from rayshard.runtime.master.round import Round, Slot
from rayshard.runtime.master.round_log import Arrival, write_ledger
from rayshard.runtime.settings import Limits
from rayshard.runtime.wire.channel import Mailbox
from rayshard.runtime.wire.messages import Ack, Result, unpack


class Exchange:
    """`links` holds every session by node name; only the `ready` nodes can serve this job."""

    def __init__(
        self,
        job: Job,
        mailbox: Mailbox,
        links: dict[str, Link],
        ready: set[str],
        limits: Limits,
        epoch: int,
        round_index: int,
        vectors: np.ndarray,
    ) -> None:
        self._job = job
        self._plan = job.spec.plan
        self._mailbox = mailbox
        self._links = links
        self._names = {link.session: name for name, link in links.items()}
        self._ready = ready
        self._limits = limits
        self._epoch = epoch
        self._round_index = round_index
        self._product = Product(job.encoder, vectors)
        self.round = Round(self._plan, job.layout, job.encoder.code.coded_blocks)
        self.refused: set[str] = set()
        self._held: dict[str, Slot] = {}
        self._shipments: dict[str, tuple[Slot, Shipment]] = {}
        self._task_sequences: dict[str, int] = {}
        self._dispatched: dict[int, float] = {}
        self._arrivals: list[Arrival] = []
        self._start = self._next_check = 0.0

    def multiply(self) -> tuple[np.ndarray, np.ndarray]:
        """Run the round to its decoded product, shape (rows, k), and its ledger."""
        try:
            self._begin(self.round.slots)
            while True:
                self._recompute(self.round.take_shortfall())
                if not self.round.decodable:
                    heard = self._listen()
                    if not self.round.decodable:
                        self._act(heard)
                    continue
                decoding = time.monotonic()
                try:
                    result = self._product.decode()
                    break
                except WrongBlocksError as wrong:
                    self.round.reject(wrong.blocks)
            end = time.monotonic()
        finally:
            self._cancel_rest()
        return result, self._ledger(end - self._start, end - decoding)

    def time_nodes(self, nodes: set[str]) -> np.ndarray:
        """Give only `nodes` their tasks, and wait for every one that is not silent."""
        slots = [slot for slot in self.round.slots if slot.node in nodes]
        try:
            self._begin(slots)
            while not all(slot.finished or slot.node in self.round.silent for slot in slots):
                self._act(self._listen())
        finally:
            self._cancel_rest()
        return self._ledger(time.monotonic() - self._start, 0.0)

    def _begin(self, slots: list[Slot]) -> None:
        # Replies to earlier rounds say which nodes have caught up.
        while self._receive(0):
            pass
        self._start = time.monotonic()
        self._next_check = self._start + self._limits.patience / 8
        # Every node gets its small task before any gets rows, so that none starts late.
        for slot in slots:
            self._dispatch(slot)
        self._ship(list(self._shipments))

    def _dispatch(self, slot: Slot) -> None:
        now = time.monotonic()
        if slot.node not in self._ready:
            self.round.lose(slot.node)
            return
        link = self._links[slot.node]
        if link.silent(now):
            self.round.lose(slot.node)
        if link.backlogged:
            link.check(now)
            self._held[slot.node] = slot
            return
        spec, chunks = self._job.spec, len(slot.blocks)
        shipped = slot.copy_of is not None or (spec.mode == "ship" and slot.node != self._plan.name)
        chunk_rows = slot.blocks.shape[1] * self._plan.block_rows
        task = self._epoch, slot.index, spec.number, self._round_index, chunks, chunk_rows, shipped
        link.send_task(now, *task, self._product.vectors)
        self._task_sequences[slot.node] = link.sequence
        self._dispatched[slot.index] = now - self._start
        if shipped:
            assert self._job.coded is not None
            shipment = Shipment(link, self._epoch, slot.index, self._job.coded, slot.blocks)
            self._shipments[slot.node] = slot, shipment

    def _ship(self, nodes: list[str]) -> None:
        """Send pieces to `nodes` in turn, until none has room."""
        going = [self._shipments[node] for node in nodes if node in self._shipments]
        while going:
            now = time.monotonic()
            going = [(s, rows) for s, rows in going if rows.send_piece(now, len(s.received))]

    def _listen(self) -> list[str]:
        """Wait for messages or the next timer, and return who was heard from."""
        now = time.monotonic()
        wake = min(self._next_check, self._start + self._limits.deadline)
        copies_from = self._start + (self._plan.speculate_after_s or 0)
        if now < copies_from:
            wake = min(wake, copies_from)
        return self._receive(max(0.0, wake - now))

    def _act(self, heard: list[str]) -> None:
        now = time.monotonic()
        for node in heard:
            if node in self._held and not self._links[node].backlogged:
                self._dispatch(self._held.pop(node))
        for slot in self.round.take_copies(now - self._start):
            self._dispatch(slot)
            heard.append(slot.node)
        self._ship(heard)
        self._check_deadline(now)
        if now >= self._next_check:
            self._check_links(now)

    def _receive(self, timeout: float) -> list[str]:
        """Take in the messages that come within `timeout`, and return who sent them."""
        heard = []
        for _, frame in self._mailbox.receive(timeout):
            message, now = unpack(frame), time.monotonic()
            assert isinstance(message, Result | Ack)
            node = self._names.get(message.session)
            if node is None:
                continue
            heard.append(node)
            self._links[node].hear(message.seen, now)
            if isinstance(message, Result):
                if message.epoch == self._epoch:
                    self._take(message, now)
            elif not message.busy and message.seen >= self._task_sequences.get(node, np.inf):
                self._note_idle(node)
        return heard

    def _take(self, result: Result, now: float) -> None:
        blocks = self.round.receive(self.round.slots[result.slot], result.chunk)
        if blocks is not None:
            self._product.add(blocks, result.array)
            times = now - self._start, result.link_s, result.compute_s, result.ready_s
            self._arrivals.append(Arrival(result.slot, result.chunk, *times))

    def _note_idle(self, node: str) -> None:
        """An idle node that still owes results has lost its shard, or a message."""
        if any(slot.node == node for slot in self.round.awaited):
            self.refused.add(node)
            self._shipments.pop(node, None)
            self.round.lose(node)

    def _check_links(self, now: float) -> None:
        self._next_check = now + self._limits.patience / 8
        for node in {slot.node for slot in self.round.awaited}:
            if node in self._task_sequences or node in self._held:
                link = self._links[node]
                link.check(now)
                if link.silent(now):
                    self.round.lose(node)

    def _recompute(self, blocks: list[int]) -> None:
        for block in blocks:
            self._check_deadline(time.monotonic())
            self._product.recompute([block])

    def _check_deadline(self, now: float) -> None:
        if now - self._start >= self._limits.deadline:
            late = list(dict.fromkeys(slot.node for slot in self.round.awaited))
            raise DeadlineError(
                f"{self._plan.name} missed its deadline of {self._limits.deadline:.4g} s: "
                f"no answer from {', '.join(late) or 'the master itself'}. Check those nodes, "
                "or allow a longer deadline.",
                late,
            )

    def _cancel_rest(self) -> None:
        now = time.monotonic()
        unfinished = (slot for slot in self.round.slots if not slot.finished)
        for node in {slot.node for slot in unfinished if slot.index in self._dispatched}:
            self._links[node].cancel(now)

    def _ledger(self, delay_s: float, decode_s: float) -> np.ndarray:
        product = self._product
        facts = self._dispatched, self._arrivals, delay_s, decode_s, product.recomputed_blocks
        return write_ledger(self.round, product.used, *facts)
