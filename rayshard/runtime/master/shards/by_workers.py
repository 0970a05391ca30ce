"""Shards that are built where they stay: workers read their own rows, and mix parity together."""

import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from rayshard.coding.shared.encoding import SharedEncoding
from rayshard.errors import RayshardError, RunError
from rayshard.model.plan import MasterPlan
from rayshard.runtime.master.job import Job, JobSpec, Stretches
from rayshard.runtime.master.shards.builder import OpenOrder, Report, Workshop, in_background
from rayshard.runtime.master.shards.holdings import Instruction

# A read hangs when it has taken this much longer than any that ended.
_HUNG_FACTOR, _HUNG_MARGIN_S = 3, 10.0
_PROBE_LENIENCY = 4


class WorkerBuilder:
    """The master only gives orders, and takes in the workers' notes on their plain blocks."""

    source_gives_all = False
    encoding: SharedEncoding

    def __init__(self, workshop: Workshop, spec: JobSpec, memory: Any) -> None:
        self._workshop = workshop
        self._longest_s: float | None = None
        if memory:
            self.encoding, workshop.rows.fingerprints[:], self._longest_s = memory
        else:
            shared, stretches = workshop.rows.shared, spec.coding
            assert isinstance(stretches, Stretches)
            self.encoding = SharedEncoding(shared.shape, shared.dtype, *stretches)
            self.encoding.extend(spec.plan.coded_blocks)
            self.encoding.code.condition([node.blocks for node in spec.plan.nodes])
        self._learning = threading.Lock()
        self._probing: set[int] = set()
        self._read_at = 0.0

    @property
    def complete(self) -> bool:
        return self.encoding.checks is not None and not self.encoding.checks.unprobed

    @property
    def may_mix(self) -> bool:
        return self.encoding.checks is not None

    def redundancy_s(self, plan: MasterPlan, began: float, ended: float) -> float:
        redundant = any(node.reserve or node.spare_blocks for node in plan.nodes)
        return ended - self._read_at if redundant and self._read_at else 0.0

    def memory(self) -> Any:
        return self.encoding, self._workshop.rows.fingerprints, self._longest_s

    def carry_out(
        self,
        job: Job,
        instructions: list[Instruction],
        holders: Mapping[int, str],
        report: Callable[[Instruction | None, Report], None],
    ) -> None:
        for instruction in instructions:
            order, done = OpenOrder(self._workshop, job, instruction), partial(report, instruction)
            in_background(partial(self._see_through, order, done), done)
        if checks := self.encoding.checks:
            for block in (checks.unprobed - self._probing) & holders.keys():
                self._probing.add(block)
                done = partial(report, None)
                in_background(partial(self._probe, job.number, block, holders[block], done), done)

    def _see_through(self, order: OpenOrder, done: Callable[[Report], None]) -> None:
        rows, name, longest_s = self._workshop.rows, order.instruction.node, 0.0
        stretches = {block: self.encoding.stretch(block) for block in order.instruction.reads}
        rows_to_read = sum(len(stretch.rows) for stretch in stretches.values())
        again = {}
        if order.instruction.mixes and order.instruction.may_reread and rows.shared.cheap_to_reread:
            again = {b: self.encoding.stretch(b).rows for b in range(self.encoding.plain_blocks)}

        def hangs(rows_done: int, idle_s: float) -> bool:
            nonlocal longest_s
            reading = again or rows_done < rows_to_read
            if not reading:
                return False
            longest_s = max(longest_s, idle_s)
            if self._longest_s is None:
                return False
            return idle_s > (_HUNG_FACTOR * self._longest_s + _HUNG_MARGIN_S) * order.leniency

        order.begin([(stretch, rows.known(stretch.rows)) for stretch in stretches.values()], again)
        ended = order.wait(hangs)
        outcome, report = order.finish()
        if outcome:
            with self._learning:
                for block, found in outcome.fingerprints.items():
                    rows.remember(stretches[block].rows, found)
                for block, notes in outcome.notes.items():
                    self.encoding.learn(block, notes)
                    self._read_at = time.monotonic()
            if outcome.detour and report.fault is None:
                self._workshop.notices.give(
                    f"Worker {name} got its rows through the master, which is slower. "
                    f"{outcome.detour}"
                )
            if not ended:
                error = RunError(f"Reading A's rows on {name} has hung for {longest_s:.0f} s.")
                report = Report(outcome.held, "hung", error)
            elif stretches and report.fault is None:
                self._longest_s = max(self._longest_s or 0.0, longest_s)
        done(report)

    def _probe(self, job: int, block: int, holder: str, done: Callable[[Report], None]) -> None:
        checks, workshop, report = self.encoding.checks, self._workshop, Report(None)
        assert checks
        weights = checks.column_weights[checks.columns[block]]
        timeout = _PROBE_LENIENCY * workshop.timeout
        try:
            sums = workshop.membership.call(holder, "probe", job, block, weights, timeout=timeout)
            with self._learning:
                checks.add_probe(block, *sums)
        except RayshardError as error:
            report = Report(None, "away", error, holder)
        self._probing.discard(block)
        done(report)
