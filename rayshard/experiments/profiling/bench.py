"""The matrices and plans with which a profile times its nodes."""

from dataclasses import replace

import numpy as np

from rayshard.model.delays import Mode
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.scenario import Master, Scenario

# Loads in halves of an even share, so that they bracket what a plan will hand out.
LOADS = (1, 2, 4)
SHARE = 2
CHUNKS = 4
_LARGEST_TASK_BYTES = 64 << 20
_LARGEST_COPY_BYTES, _ALL_COPIES_BYTES = 6 << 20, 48 << 20
# Half a share is cut into this many blocks, so that a code has about as many as `stream`'s.
_FINE_BLOCKS = 16
_MANY_BLOCKS = 256


def bench_scenario(template: Scenario) -> Scenario:
    """Each master has a seeded matrix of its width and type, as tall as the largest load."""

    def bench_master(master: Master) -> Master:
        share = master.rows * min(1, len(template.masters) / max(1, len(template.workers)))
        most = _LARGEST_TASK_BYTES // _row_bytes(master)
        half = max(2, int(min(share / SHARE, most / LOADS[-1])))
        half -= half % _FINE_BLOCKS if half > _FINE_BLOCKS else 0
        return replace(master, rows=half * LOADS[-1], matrix=None, vector=None)

    return replace(template, masters=tuple(map(bench_master, template.masters)))


def first_master_alone(bench: Scenario) -> Scenario:
    workers = tuple(replace(worker, laws=worker.laws[:1]) for worker in bench.workers)
    return replace(bench, masters=bench.masters[:1], workers=workers)


def timing_plan(bench: Scenario, mode: Mode, load: int, *, split: bool = False) -> Plan:
    """Every node holds the same `load`, `split` into several chunks or whole.

    A load of 0 stands for one row to a chunk.
    """
    chunks = CHUNKS if split else 1
    masters = []
    for master in bench.masters:
        block_rows = master.rows // LOADS[-1] * load // chunks if load else 1
        blocks = tuple(range(chunks))
        nodes = tuple(NodePlan(name, blocks, chunks) for name in _nodes(bench, master))
        masters.append(MasterPlan(master.name, master.rows, block_rows, nodes))
    return Plan(bench, "profile", tuple(masters), mode)


def many_blocks_plan(bench: Scenario, *, joined: bool) -> Plan:
    """Every node holds about an even share, in many small blocks or `joined` in one."""
    masters = []
    for master in timing_plan(bench, "resident", SHARE).masters:
        count = min(_MANY_BLOCKS, master.block_rows)
        rows = master.block_rows // count
        rows, count = (rows * count, 1) if joined else (rows, count)
        nodes = tuple(replace(node, blocks=tuple(range(count))) for node in master.nodes)
        masters.append(replace(master, block_rows=rows, nodes=nodes))
    return Plan(bench, "profile", tuple(masters), "resident")


def copying_plan(bench: Scenario) -> Plan:
    """Rows are shipped to time the links. A few MB will do."""
    plan, masters = timing_plan(bench, "ship", SHARE), []
    size = min(_LARGEST_COPY_BYTES, _ALL_COPIES_BYTES // len(bench.workers))
    for master, own in zip(bench.masters, plan.masters, strict=True):
        most = max(2, size // _row_bytes(master))
        masters.append(replace(own, block_rows=min(own.block_rows, most)))
    return replace(plan, masters=tuple(masters))


def decoding_plan(bench: Scenario, *, parity: bool) -> Plan:
    """Half the nodes hold the first half of the matrix, and the rest its second half or parity."""
    masters = []
    for master in bench.masters:
        fine = LOADS[-1] * _FINE_BLOCKS
        count = LOADS[-1] if master.rows % fine else fine
        first = range(count // 2)
        second = range(count, count + count // 2) if parity else range(count // 2, count)
        names = _nodes(bench, master)
        shards = [(*first, *second)] if len(names) == 1 else [tuple(first), tuple(second)]
        nodes = tuple(NodePlan(name, shards[i % len(shards)]) for i, name in enumerate(names))
        masters.append(MasterPlan(master.name, master.rows, master.rows // count, nodes))
    return Plan(bench, "profile", tuple(masters), "resident")


def _row_bytes(master: Master) -> int:
    return master.cols * np.dtype(master.dtype).itemsize


def _nodes(bench: Scenario, master: Master) -> list[str]:
    return [worker.name for worker in bench.workers] + [master.name] * bool(master.law)
