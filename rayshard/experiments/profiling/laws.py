"""From a profile's timed tasks to the laws of its scenario."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from statistics import median

from rayshard.errors import RunError
from rayshard.experiments.profiling.bench import LOADS, SHARE
from rayshard.experiments.profiling.histories import NodeHistory
from rayshard.experiments.profiling.independence import timelines
from rayshard.experiments.profiling.result import Sample
from rayshard.experiments.profiling.watch import WatchedNode
from rayshard.model.delays import DelayLaw, Mode
from rayshard.model.measured.law import Timing, allowance_s, law_from, without_stalls
from rayshard.model.scenario import Scenario, Worker
from rayshard.stragglers.speeds import SLOW_FACTOR


class Laws:
    """The laws that timed tasks give. `copies` were shipped to resident nodes, to time links."""

    def __init__(
        self,
        template: Scenario,
        mode: Mode,
        samples: Sequence[Sample],
        copies: Sequence[Sample] = (),
    ) -> None:
        self._template, self._mode = template, mode
        self._timings, self._copies = _by_pair(samples), _by_pair(copies)

    @property
    def latency_s(self) -> float:
        """The usual fixed cost between the first master and a worker."""
        master = self._template.masters[0].name
        return median(self._law(master, w.name, None).latency for w in self._template.workers)

    def scenario(
        self, found: dict[str, NodeHistory] | None = None, seconds: float = 0.0
    ) -> Scenario:
        """With what a watch of `seconds` `found`, laws are steady speeds, and nodes have stalls."""
        stalls = timelines(found, seconds) if found else {}

        def law(master: str, node: str) -> DelayLaw:
            return self._law(master, node, None if found is None else found.get(node))

        masters = tuple(
            replace(m, law=law(m.name, m.name), stalls=stalls.get(m.name)) if m.law else m
            for m in self._template.masters
        )
        workers = tuple(
            Worker(
                w.name, tuple(law(m.name, w.name) for m in masters), w.pin, None, stalls.get(w.name)
            )
            for w in self._template.workers
        )
        return Scenario(self._template.name, masters, workers, profiled_mode=self._mode)

    def watched_nodes(self, bench: Scenario, groups: dict[str, str]) -> list[WatchedNode]:
        """What to expect of the nodes of the bench's first master, when each has an even share."""
        master, nodes = bench.masters[0], []
        rows = master.rows // LOADS[-1] * SHARE
        for name in [worker.name for worker in bench.workers] + [master.name] * bool(master.law):
            law = self._law(master.name, name, NodeHistory(None, None))
            work_s = rows * law.mean_compute
            timings = self._timings[master.name, name]
            shares = [timing for timing in timings if timing.rows == rows] or timings
            compute_s = max(median(timing.compute_s for timing in without_stalls(shares)), 1e-9)
            times = law.latency, work_s, compute_s, allowance_s(shares)
            nodes.append(WatchedNode(name, groups[name], *times))
        return nodes

    def marked(self, samples: Sequence[Sample], found: dict[str, NodeHistory]) -> list[Sample]:
        """The samples, with those that the scenario's laws leave out marked as stalled."""
        kept = {
            (master, node): set(self._steady(master, node, found.get(node)))
            for master, node in self._timings
        }
        return [replace(s, stalled=s.timing not in kept[s.master, s.node]) for s in samples]

    def _steady(self, master: str, node: str, history: NodeHistory | None) -> list[Timing]:
        timings = self._timings[master, node]
        if not history:
            return timings
        return without_stalls(timings, SLOW_FACTOR if history.has_slow_spells else inf)

    def _law(self, master: str, node: str, history: NodeHistory | None) -> DelayLaw:
        timings = self._steady(master, node, history)
        single_rows = [timing for timing in timings if timing.rows == 1]
        loads = [timing for timing in timings if timing.rows > 1]
        if not single_rows or not loads:
            raise RunError(f"{node} never answered {master}. Run `rayshard doctor` to see why.")
        law = law_from(single_rows, loads, shipped=self._mode == "ship" and node != master)
        if history and history.change:
            slower = law.scaled(history.change.steady_factor)
            law = replace(law, shift=slower.shift, rate=slower.rate, samples=slower.samples)
        shipped = without_stalls(self._copies[master, node])
        if self._mode == "ship" and history and not history.suffers:
            # The watch ships nothing, so a link that is slow at times must show in the law.
            shipped = [timing for timing in self._timings[master, node] if timing.rows > 1]
        if node != master and shipped:
            link = law_from(single_rows, shipped, shipped=True)
            law = replace(law, link_rate=link.link_rate, link_samples=link.link_samples)
        return law


def _by_pair(samples: Sequence[Sample]) -> dict[tuple[str, str], list[Timing]]:
    timings = defaultdict(list)
    for sample in samples:
        timings[sample.master, sample.node].append(sample.timing)
    return timings
