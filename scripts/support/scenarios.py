"""Random scenarios, drawn as the paper draws its own."""

import numpy as np

from rayshard.model.delays import DelayLaw
from rayshard.model.scenario import Master, Scenario, Worker

ROWS = 10_000


def draw_scenario(
    size: str, seed: int, *, masters: int | None = None, workers: int | None = None
) -> Scenario:
    """A "small" or "large" scenario drawn as in the paper: u = 1/a and γ = 2u, for each pair."""
    rng = np.random.default_rng(seed)
    if size == "small":
        own = rng.choice(np.array([0.4e-3, 0.5e-3]), masters or 2)
        shifts = rng.choice(np.array([0.2e-3, 0.25e-3, 0.3e-3]), (workers or 5, len(own)))
    else:
        own = rng.uniform(0.05e-3, 0.5e-3, masters or 4)
        shifts = rng.uniform(0.05e-3, 0.5e-3, (workers or 50, len(own)))
    return Scenario(
        f"{size}-{seed}",
        tuple(Master(f"m{m}", ROWS, 64, DelayLaw(a, 1 / a)) for m, a in enumerate(own.tolist())),
        tuple(
            Worker(f"w{n + 1}", tuple(DelayLaw(a, 1 / a, 2 / a) for a in row))
            for n, row in enumerate(shifts.tolist())
        ),
    )
