"""The random weights of checksums, and how far a right result may miss one."""

import numpy as np

from rayshard.coding.arrays import error_bound


def probe_weights(rng: np.random.Generator, *shape: int) -> np.ndarray:
    # None is near zero, so a wrong entry shows wherever it is.
    weights = rng.uniform(-1, 1, shape)
    return weights + np.copysign(1, weights)


def tolerance(dtype: np.dtype, terms: int) -> float:
    """For a sum of that many scaled results. It widens only to stay above their rounding."""
    return max(error_bound(dtype) / 2, 4 * float(np.finfo(dtype).eps) * terms**0.5)
