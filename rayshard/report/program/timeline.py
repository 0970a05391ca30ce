"""A program's saved products and its workers' stalls, on one time axis without the blind spots."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rayshard.report.findings.summary import Findings
from rayshard.stragglers.stalls import merged


@dataclass(frozen=True)
class TimeAxis:
    """A time axis of the `seconds` that a program's record covers, with the stalls on it.

    The program spent `between_s` elsewhere for each product. `stalls` holds each node's starts and
    ends, as two rows.
    """

    seconds: float
    between_s: float
    stalls: dict[str, np.ndarray]


def timeline_of(found: Sequence[Findings]) -> TimeAxis:
    """Each run must have an exact clock. What one of them saw of a stall holds for them all."""
    clocks = [(findings, findings.clock) for findings in found if findings.clock]
    starts = np.array([clock.unix(start) for _, clock in clocks for start in clock.starts])
    delays = np.concatenate([clock.ends - clock.starts for _, clock in clocks])
    weights = np.concatenate([findings.outcomes[0].weights for findings, _ in clocks])
    order = np.argsort(starts)
    starts, ends = starts[order], np.maximum.accumulate((starts + delays)[order])
    gaps = np.maximum(starts[1:] - ends[:-1], 0)
    blind = gaps > min(clock.longest_gap_s for _, clock in clocks)
    # An unsaved stretch goes with its products, and an idle one would only dilute the stalls.
    marks = np.column_stack([ends[:-1][blind], starts[1:][blind]]).ravel()
    marks = np.concatenate([starts[:1], marks, ends[-1:]])
    seen = np.append(0, np.cumsum(np.diff(marks) * (1 - np.arange(len(marks) - 1) % 2)))

    by_node = defaultdict(list)
    for findings, clock in clocks:
        for node, own in findings.stalls.items():
            for stall in own if node not in findings.held_masters else ():
                times = [clock.unix(stall.start_s), clock.unix(stall.end_s)]
                start_s, end_s = np.interp(times, marks, seen)
                by_node[node].append(replace(stall, start_s=start_s, end_s=end_s))
    stalls = {
        node: np.transpose([(stall.start_s, stall.end_s) for stall in merged(own)])
        for node, own in by_node.items()
    }
    between_s = max(seen[-1] - weights @ delays, 0) / weights.sum()
    return TimeAxis(float(seen[-1]), float(between_s), stalls)
