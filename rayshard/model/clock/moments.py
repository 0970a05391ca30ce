"""The moments at which simulated rounds start, and what the nodes' stalls then do to their work."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rayshard.model.clock.stalls import Timeline

# Rounds start anywhere in so many laps of each timeline, or in as many as hold so many spells.
LEAST_LAPS, LEAST_SPELLS = 16, 30_000


@dataclass(frozen=True)
class Moments:
    """The times at which rounds start on the nodes' `timelines`, shape (trials,).

    `luck`, from 0 to 1 and of the same shape, picks each round's entry of `SharedCores.cores`.
    A node that `owes` work from earlier rounds does that first.
    """

    timelines: Mapping[str, Timeline]
    starts: np.ndarray
    luck: np.ndarray
    owes: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, part: slice) -> "Moments":
        owes = {node: work[part] for node, work in self.owes.items()}
        return Moments(self.timelines, self.starts[part], self.luck[part], owes)

    def time_for(self, node: str, work: np.ndarray, after: np.ndarray | float = 0.0) -> np.ndarray:
        """How long `work` (trials, pieces) takes a node that begins `after` into the round."""
        if node not in self.timelines:
            return work
        if node in self.owes:
            work = work + self.owes[node][:, np.newaxis]
        return self.timelines[node].time_for(work, self.starts[:, np.newaxis] + after)

    def work_by(self, node: str, seconds: np.ndarray) -> np.ndarray:
        """The time that a node has had for its work, by `seconds` (trials,) into the round."""
        if node not in self.timelines:
            return seconds
        before, after = self.timelines[node].work_by([self.starts, self.starts + seconds])
        return np.maximum(after - before - self.owes.get(node, 0.0), 0)


def random_starts(
    timelines: Mapping[str, Timeline], rng: np.random.Generator, trials: int
) -> np.ndarray:
    """Moments spread over many laps, so that timelines of unequal periods meet in every phase."""
    spans = (
        t.period * max(LEAST_LAPS, LEAST_SPELLS / max(t.spells, 1)) for t in timelines.values()
    )
    return rng.random(trials) * max(spans, default=0.0)
