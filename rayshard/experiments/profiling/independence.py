"""Keeping the chance coincidences of a short watch out of its scenario."""

from dataclasses import replace

from rayshard.experiments.profiling.histories import NodeHistory, together
from rayshard.model.clock.stalls import RecordedStalls

# The periods of independent nodes differ by this part at most.
_DRIFT = 0.004


def timelines(found: dict[str, NodeHistory], seconds: float) -> dict[str, RecordedStalls]:
    """The nodes' timelines, with a period of its own for each that suffers by itself.

    A watch sees few stalls overlap, and those decide how a plan with redundancy fares. With unequal
    periods, the stalls of two nodes meet in every phase. Nodes that suffer together stay in step.
    """
    groups = together(found, seconds)
    grouped = {name for group in groups for name in group}
    groups += [[name] for name, own in found.items() if own.suffers and name not in grouped]
    drifts = {name: _DRIFT * i / len(groups) for i, group in enumerate(groups) for name in group}
    return {
        name: replace(own.timeline, period=own.timeline.period * (1 + drifts.get(name, 0)))
        for name, own in found.items()
        if own.timeline
    }
