"""Shards as the paper makes them: the master encodes the rows, and ships them by the loads."""

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial, reduce
from typing import Any

import numpy as np

from rayshard.coding.checked_rows import in_form
from rayshard.coding.dealt.encoding import DealtEncoding, Notes
from rayshard.coding.dealt.kept import KeptBlocks
from rayshard.coding.norms import column_norms
from rayshard.errors import RayshardError
from rayshard.model.plan import MasterPlan
from rayshard.runtime.master.job import Dealt, Job, JobSpec
from rayshard.runtime.master.shards.builder import (
    REBUILT,
    OpenOrder,
    Report,
    Workshop,
    in_background,
)
from rayshard.runtime.master.shards.holdings import Instruction
from rayshard.runtime.wire.calls import portable
from rayshard.runtime.worker.shards import NodeJob

_MOST_SENDERS = 16


class MasterBuilder:
    """It also keeps the master's own share, and whatever is sent during rounds."""

    source_gives_all = True
    encoding: DealtEncoding

    def __init__(self, workshop: Workshop, spec: JobSpec, memory: Any) -> None:
        assert isinstance(spec.coding, Dealt)
        self._workshop = workshop
        self._transposed = spec.coding.transposed
        if memory:
            self.encoding, workshop.rows.fingerprints[:] = memory
        else:
            self.encoding = self._new_encoding(spec.plan)
        self._encoding_now = threading.Lock()
        self._started = self.complete = False

    @property
    def may_mix(self) -> bool:
        return self.encoding.learned

    def redundancy_s(self, plan: MasterPlan, began: float, ended: float) -> float:
        return (ended - began) * max(0.0, 1 - plan.rows / plan.total_rows)

    def memory(self) -> Any:
        rows = self._workshop.rows
        return None if rows.shared.fixed else (self.encoding, rows.fingerprints)

    def carry_out(
        self,
        job: Job,
        instructions: list[Instruction],
        holders: Mapping[int, str],
        report: Callable[[Instruction | None, Report], None],
    ) -> None:
        def fail_all(failure: Report) -> None:
            for instruction in None, *instructions:
                report(instruction, failure)

        if instructions or not self._started:
            self._started = True
            orders = [OpenOrder(self._workshop, job, instruction) for instruction in instructions]
            in_background(partial(self._see_through, job, orders, report), fail_all)

    def _new_encoding(self, plan: MasterPlan) -> DealtEncoding:
        shared, norms = self._workshop.rows.shared, None
        (rows, cols), entries, size = shared.shape, shared.row_entries, shared.dtype.itemsize
        if self._transposed:
            stripes = self._read(shared.stripes(range(rows)))
            norms = reduce(np.hypot, (column_norms(values) for _, values in stripes))
        if entries is not None:
            as_dense = cols * size <= entries * (size + 4) + 4
            entries = None if as_dense else entries * (rows / cols if self._transposed else 1)
        return DealtEncoding(
            shared.shape,
            shared.dtype,
            plan.block_rows,
            plan.coded_blocks,
            shared.stripe_rows,
            column_norms=norms,
            row_entries=entries,
            threads=self._workshop.cpus,
        )

    def _see_through(
        self,
        job: Job,
        orders: list[OpenOrder],
        report: Callable[[Instruction | None, Report], None],
    ) -> None:
        failure = None

        def finish(order: OpenOrder) -> None:
            order.wait(lambda rows, idle_s: False)
            ending = order.finish()[1]
            if failure and order.instruction.reads and not ending.fault:
                ending = ending._replace(fault="source", error=failure)
            report(order.instruction, ending)

        with ThreadPoolExecutor(_MOST_SENDERS, "rayshard-shards") as senders:
            list(senders.map(lambda order: order.begin([]), orders))
            with self._encoding_now:
                try:
                    self._encode(job, orders, senders)
                except RayshardError as error:
                    failure = portable(error)
            if not self.complete:
                report(None, Report(None, "source", failure))
            list(senders.map(finish, orders))
        report(None, Report(None))

    def _encode(self, job: Job, orders: list[OpenOrder], senders: ThreadPoolExecutor) -> None:
        """The next stripe is read and encoded while the last one travels."""
        encoding, name = self.encoding, job.spec.plan.name
        own = () if self.complete else job.assignment.in_order.get(name, ())
        shipped = [] if self.complete else job.shipped_layouts
        kept = KeptBlocks(encoding, [*own, *(b for part in shipped for b in part.ravel().tolist())])
        notes = None if encoding.learned else Notes()

        def wanted() -> set[int]:
            live = (order.instruction.reads for order in orders if not order.failure)
            return set(kept.numbers).union(*live)

        sending: list[Future[None]] = []
        stripes = encoding.stripes(kept.room is not None and self._workshop.rows.shared.fixed)
        for stripe, rows in self._read(stripes if notes or wanted() else []):
            if job.discarded or not (notes or wanted()):
                return
            rows = in_form(rows, encoding.sparse)
            pieces = encoding.encode(stripe, rows, wanted(), notes, kept.room)
            kept.add(pieces)
            for future in sending:
                future.result()
            sending = [
                senders.submit(order.store, {b: pieces[b] for b in order.instruction.reads})
                for order in orders
                if order.instruction.reads and not order.failure
            ]
            del pieces, rows
        for future in sending:
            future.result()
        if notes:
            encoding.learn(notes)
        if not self.complete:
            blocks = kept.finish()
            share = NodeJob(job.terms(name), {block: blocks[block] for block in own})
            self._workshop.own.jobs[job.number] = share
            job.pack_for_shipping(blocks)
            self.complete = True

    def _read(self, stripes: list[range]) -> Iterator[tuple[range, Any]]:
        workshop = self._workshop
        for stripe in stripes:
            try:
                values = workshop.rows.read(stripe)[0]
            except RayshardError as error:
                if not self._transposed:
                    raise
                values = self._restore(stripe, error)
            yield stripe, values
            del values
            workshop.rows_done += len(stripe)

    def _restore(self, stripe: range, error: RayshardError) -> Any:
        """The transpose is encoded on first use, when the source may be long gone."""
        try:
            values = self._workshop.restore(stripe)
        except RayshardError as second:
            raise type(error)(f"{error} The shards were no help either. {second}") from None
        if not stripe.start:
            self._workshop.notices.give(f"{error} {REBUILT}")
        return values
