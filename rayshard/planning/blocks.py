"""From real-valued loads to whole, numbered blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rayshard.errors import InputError
from rayshard.model.delays import Mode, chunk_ready_times
from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.model.scenario import Master, Scenario
from rayshard.model.timing import time_to_collect
from rayshard.planning.options import PlanOptions

# Plain blocks to try, cheapest first: encoding grows with their number, decoding with its cube.
BLOCK_COUNTS = (100, 120, 125, 144, 160, 180, 200, 210, 240, 250, 360, 400, 500, 720, 840, 1000)
UNCODED_BLOCK_COUNTS = (*BLOCK_COUNTS, 1250, 1680, 2000)
MAX_PLAIN_BLOCKS = 100_000
ROUNDING_TOLERANCE = 0.005
ROUNDING_TRIALS = 4000


@dataclass(frozen=True)
class Load:
    """The rows that a policy wants on one node. They need not be whole."""

    node: str
    rows: float
    compute_share: float = 1.0
    bandwidth_share: float = 1.0


@dataclass(frozen=True)
class BlockLoad:
    """A node's load in whole blocks, not yet numbered. `blocks` is a multiple of `chunks`."""

    node: str
    blocks: int
    chunks: int = 1
    compute_share: float = 1.0
    bandwidth_share: float = 1.0


def whole_blocks(
    scenario: Scenario, master_index: int, loads: Sequence[Load], options: PlanOptions
) -> MasterPlan:
    """The plan, one chunk to a node, whose delay is that of `loads`.

    The loads must add up to the master's rows or more. If they add up to no more, the plan is
    uncoded. A node whose load rounds to nothing is left out.
    """
    master = scenario.masters[master_index]
    block_rows = options.block_rows or _choose_block_rows(scenario, master_index, loads, options)
    counts = _block_counts(loads, master.rows, block_rows, options)
    rounded = [
        BlockLoad(load.node, int(count), 1, load.compute_share, load.bandwidth_share)
        for load, count in zip(loads, counts, strict=True)
    ]
    return number_blocks(scenario, master_index, rounded, block_rows, options.mode)


def number_blocks(
    scenario: Scenario, master_index: int, loads: Sequence[BlockLoad], block_rows: int, mode: Mode
) -> MasterPlan:
    """Number the blocks by when their chunk is expected, so that the plain ones come in first."""
    master = scenario.masters[master_index]
    block_rows = min(block_rows, master.rows)
    loads = [load for load in loads if load.blocks]
    expected = []
    for load in loads:
        law = scenario.law(master_index, load.node)
        link, compute = law.mean_link / load.bandwidth_share, law.mean_compute / load.compute_share
        chunk_blocks = load.blocks // load.chunks
        ready = chunk_ready_times(link, compute, chunk_blocks * block_rows, load.chunks, mode)
        expected.append(np.repeat(ready + law.latency, chunk_blocks))
    numbers = np.argsort(np.argsort(np.concatenate(expected), kind="stable"))
    by_node = np.split(numbers, np.cumsum([load.blocks for load in loads])[:-1])
    nodes = tuple(
        NodePlan(
            load.node, tuple(blocks.tolist()), load.chunks, load.compute_share, load.bandwidth_share
        )
        for load, blocks in zip(loads, by_node, strict=True)
    )
    return MasterPlan(master.name, master.rows, block_rows, nodes)


def apportion(weights: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers that add up to `total`, in proportion to `weights` (largest remainder)."""
    exact = weights / weights.sum() * total
    counts = np.floor(exact).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def check_block_rows(master: Master, block_rows: int) -> None:
    if master.rows > block_rows * MAX_PLAIN_BLOCKS:
        raise InputError(
            f"block_rows = {block_rows} cuts {master.name} into more than {MAX_PLAIN_BLOCKS:,} "
            f"blocks. Use {-(-master.rows // MAX_PLAIN_BLOCKS)} or more, or leave it out."
        )


def _block_counts(
    loads: Sequence[Load], rows: int, block_rows: int, options: PlanOptions
) -> np.ndarray:
    load_rows = np.array([load.rows for load in loads])
    plain = -(-rows // block_rows)
    total = load_rows.sum() / rows * plain
    if options.max_redundancy:
        total = min(total, options.max_redundancy * rows / block_rows)
    return apportion(load_rows, max(int(total * (1 + 1e-6)), plain))


def _choose_block_rows(
    scenario: Scenario, master_index: int, loads: Sequence[Load], options: PlanOptions
) -> int:
    """The largest blocks that leave the mean delay as it is, or else those that come closest.

    The error in the loads is a poor guide: with few nodes, one block more or less decides whether
    two shards are enough to decode. So each size is tried on the same sampled delays.
    """
    rows = scenario.masters[master_index].rows
    load_rows = np.array([load.rows for load in loads])
    per_row, fixed = _sample_times(scenario, master_index, loads, options.mode)

    def mean_delay(sizes: np.ndarray, needed: float) -> float:
        busy = sizes > 0
        times = fixed[:, busy] + per_row[:, busy] * sizes[busy]
        return float(time_to_collect(times, sizes[busy], needed * (1 - 1e-9)).mean())

    wanted = mean_delay(load_rows, rows)
    coded = load_rows.sum() > rows * (1 + 1 / BLOCK_COUNTS[-1])
    errors: dict[int, float] = {}
    for count in BLOCK_COUNTS if coded else UNCODED_BLOCK_COUNTS:
        block_rows = -(-rows // count)
        if block_rows not in errors:
            sizes = _block_counts(loads, rows, block_rows, options) * block_rows
            errors[block_rows] = abs(mean_delay(sizes, rows) - wanted)
            if errors[block_rows] <= ROUNDING_TOLERANCE * wanted:
                break
    return min(errors, key=errors.__getitem__)


def _sample_times(
    scenario: Scenario, master_index: int, loads: Sequence[Load], mode: Mode
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's time per row, and its time whatever the load. Both are (trials, nodes)."""
    rng = np.random.default_rng(0)
    trials = min(ROUNDING_TRIALS, max(100, 50 * ROUNDING_TRIALS // len(loads)))
    laws = [scenario.law(master_index, load.node) for load in loads]
    link, compute = np.array([law.draw(rng, trials) for law in laws]).transpose(1, 2, 0)
    link /= [load.bandwidth_share for load in loads]
    compute /= [load.compute_share for load in loads]
    latency = np.broadcast_to([law.latency for law in laws], link.shape)
    return (compute, link + latency) if mode == "resident" else (compute + link, latency)
