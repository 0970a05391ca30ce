"""The delays that a node injects into one task."""

import time
from typing import NamedTuple

from rayshard.model.delays import DelaySource, chunk_ready_times


class Injection(NamedTuple):
    """For each chunk, in seconds from the task's arrival: when its rows count as in, and when its
    result may leave. `compute_s` is the time that each chunk counts as having taken."""

    link_s: list[float]
    due_s: list[float]
    compute_s: list[float]


def inject(
    source: DelaySource,
    round_index: int,
    chunks: int,
    chunk_rows: int,
    shipped: bool,
    compute_share: float,
    bandwidth_share: float,
) -> Injection:
    """Call it as the task arrives. A node that is stalled just then does not return until the
    stall ends: like a real one, it uses no core and answers nobody meanwhile."""
    link, compute = source.draw(round_index)
    link, compute = link / bandwidth_share, compute / compute_share
    due = chunk_ready_times(link, compute, chunk_rows, chunks, "ship" if shipped else "resident")
    due += source.law.latency
    if source.stalls:
        now = time.time() - source.origin
        due = source.stalls.time_for(due, now)
        speed, lasts = source.stalls.state_at(now)
        if speed:
            compute /= speed
        else:
            time.sleep(lasts)
    return Injection(
        [link * ((chunk + 1) * chunk_rows if shipped else 1) for chunk in range(chunks)],
        due.tolist(),
        [compute * chunk_rows] * chunks,
    )
