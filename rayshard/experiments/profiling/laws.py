"""From a profile's timed tasks to the laws of its scenario."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from statistics import median

from rayshard.errors import RunError
from rayshard.experiments.profiling.bench import LOADS, SHARE
from rayshard.experiments.profiling.result import Sample
from rayshard.model.clock.stalls import Stalls
from rayshard.model.delays import DelayLaw, Mode
from rayshard.model.measured.law import Timing, allowance_s, law_from, without_stalls
from rayshard.model.measured.stalls import NOTABLE_FACTOR, History
from rayshard.model.measured.watch import WatchedNode
from rayshard.model.scenario import Scenario, Worker


class Laws:
    """`copies` are tasks that were shipped to resident nodes, to time their links."""

    def __init__(
        self, template: Scenario, mode: Mode, samples: Sequence[Sample], copies: Sequence[Sample]
    ) -> None:
        self._template, self._mode = template, mode
        self._timings, self._copies = _by_pair(samples), _by_pair(copies)

    def scenario(self, found: dict[str, History] | None) -> Scenario:
        """With what a watch `found`, the laws are steady speeds, and the nodes have stalls."""

        def law(master: str, node: str) -> DelayLaw:
            return self._law(master, node, None if found is None else found.get(node))

        def stalls(node: str) -> Stalls | None:
            return found[node].timeline if found and node in found else None

        masters = tuple(
            replace(m, law=law(m.name, m.name), stalls=stalls(m.name)) if m.law else m
            for m in self._template.masters
        )
        workers = tuple(
            Worker(w.name, tuple(law(m.name, w.name) for m in masters), w.pin, None, stalls(w.name))
            for w in self._template.workers
        )
        return Scenario(self._template.name, masters, workers, profiled_mode=self._mode)

    def watched_nodes(self, bench: Scenario, hosts: dict[str, str]) -> list[WatchedNode]:
        """What to expect of the nodes of the bench's first master, when each has an even share."""
        master, nodes = bench.masters[0], []
        rows = master.rows // LOADS[-1] * SHARE
        for name in [worker.name for worker in bench.workers] + [master.name] * bool(master.law):
            law = self._law(master.name, name, History(None, None))
            work_s = rows * (law.mean_compute + (self._mode == "ship") * law.mean_link)
            timings = self._timings[master.name, name]
            shares = [timing for timing in timings if timing.rows == rows] or timings
            compute_s = max(median(timing.compute_s for timing in without_stalls(shares)), 1e-9)
            times = law.latency, work_s, compute_s, allowance_s(shares)
            nodes.append(WatchedNode(name, hosts[name], *times))
        return nodes

    def _law(self, master: str, node: str, history: History | None) -> DelayLaw:
        timings = self._timings[master, node]
        if history:
            timings = without_stalls(timings, NOTABLE_FACTOR if history.has_slow_spells else inf)
        single_rows = [timing for timing in timings if timing.rows == 1]
        loads = [timing for timing in timings if timing.rows > 1]
        if not single_rows or not loads:
            raise RunError(f"{node} never answered {master}. Run `rayshard doctor` to see why.")
        law = law_from(single_rows, loads, shipped=self._mode == "ship" and node != master)
        if history and history.change:
            slower = law.scaled(history.change.steady_factor)
            law = replace(law, shift=slower.shift, rate=slower.rate, samples=slower.samples)
        if node != master and (copies := self._copies[master, node]):
            link = law_from(single_rows, without_stalls(copies), shipped=True)
            law = replace(law, link_rate=link.link_rate, link_samples=link.link_samples)
        return law


def _by_pair(samples: Sequence[Sample]) -> dict[tuple[str, str], list[Timing]]:
    timings = defaultdict(list)
    for sample in samples:
        timings[sample.master, sample.node].append(sample.timing)
    return timings
