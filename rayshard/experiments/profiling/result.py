"""What a profile found, and the files that it writes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rayshard.experiments.profiling.histories import NodeHistory
from rayshard.experiments.profiling.watch import Watch
from rayshard.formats.runs.counters import write_counters
from rayshard.formats.scenarios.saving import save_scenario
from rayshard.formats.tables.csv_files import write_csv
from rayshard.model.delays import Mode
from rayshard.model.measured.counters import Counters
from rayshard.model.measured.law import Timing
from rayshard.model.scenario import Scenario
from rayshard.runtime.worker.monitor import MachineLoad


@dataclass(frozen=True)
class Sample:
    """One timed task. It is `stalled` if it met a stall or a slow spell, and so is in no law."""

    master: str
    node: str
    repeat: int
    timing: Timing
    load: MachineLoad | None
    stalled: bool = False


@dataclass(frozen=True)
class Profile:
    """A measured scenario, with the measurements behind it.

    Without a `watch`, there are no `histories`, and stalls are among the laws' samples. With one,
    `counters` are the kernels' during it, and `hosts` has each node's address.
    """

    scenario: Scenario
    mode: Mode
    samples: tuple[Sample, ...]
    watch: Watch | None = None
    histories: dict[str, NodeHistory] = field(default_factory=dict)
    counters: tuple[Counters, ...] = ()
    hosts: dict[str, str] = field(default_factory=dict)
    injected: bool = False

    def save(self, path: Path) -> Path:
        """Write the scenario to `path` and the raw samples beside it. Returns where those are."""
        raw = path.with_name(f"{path.stem}.samples.csv")
        write_csv(raw, self._rows(single=False))
        write_csv(path.with_name(f"{path.stem}.latency.csv"), self._rows(single=True))
        if self.watch:
            write_csv(path.with_name(f"{path.stem}.watch.csv"), _watch_rows(self.watch))
            write_counters(path.with_name(f"{path.stem}.counters.jsonl"), self.counters)
        header = f"Measured by `rayshard profile`. Raw samples: {raw.name}"
        save_scenario(path, self.scenario, "us", header=header)
        return raw

    def _rows(self, single: bool) -> Iterator[tuple[object, ...]]:
        """A table of the tasks of a `single` row, which have no times per row, or the others."""
        times = "latency_s", "link_s_per_row", "compute_s_per_row", "total_s"
        yield "master", "node", "rows", "repeat", *times, *MachineLoad._fields, "stalled"
        indices = {master.name: index for index, master in enumerate(self.scenario.masters)}
        for sample in self.samples:
            timing = sample.timing
            if (timing.rows == 1) != single:
                continue
            latency_s = self.scenario.law(indices[sample.master], sample.node).latency
            if single:
                latency_s = timing.total_s - timing.compute_s
            per_row = timing.per_row(
                latency_s, self.mode == "ship" and sample.node != sample.master
            )
            yield (
                *(sample.master, sample.node, timing.rows, sample.repeat, latency_s),
                *((None, None) if single else per_row),
                timing.total_s,
                *(sample.load or [None] * len(MachineLoad._fields)),
                int(sample.stalled),
            )


def _watch_rows(watch: Watch) -> Iterator[tuple[object, ...]]:
    yield "started_s", "node", "full_share", "chunks", "arrived_s", "compute_s", "stalled"
    for k, started in enumerate(watch.started.tolist()):
        shape = int(watch.full[k]), int(watch.chunks[k])
        for i, node in enumerate(watch.nodes):
            times = float(watch.arrived[k, i]), float(watch.compute[k, i])
            known = (None if math.isnan(seconds) else seconds for seconds in times)
            yield started, node.name, *shape, *known, int(watch.late[k, i])
