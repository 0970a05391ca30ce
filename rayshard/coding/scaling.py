"""Exact scaling by powers of two, so that mixing rows of unlike size loses none of them."""

import numpy as np

from rayshard.coding.code import as_real


def norm_exponents(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row along the last axis: the e that puts ‖row‖ / 2^e in [1, 2), and if it is 0."""
    parts = as_real(rows)
    with np.errstate(over="ignore", under="ignore"):
        squares = np.vecdot(parts, parts)
    exponents = np.frexp(np.sqrt(squares))[1] - 1
    limits = np.finfo(parts.dtype)
    extreme = (squares < limits.tiny / limits.eps) | np.isinf(squares)
    zero = np.zeros(squares.shape, dtype=bool)
    if extreme.any():
        largest = np.abs(parts[extreme]).max(axis=-1)
        rough = np.frexp(largest)[1]
        norms = np.linalg.norm(np.ldexp(parts[extreme], -rough[:, np.newaxis]), axis=-1)
        exponents[extreme] = rough + np.frexp(norms)[1] - 1
        zero[extreme] = largest == 0
    return exponents, zero


def normalise(rows: np.ndarray, out: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Scale `rows` to norms in [1, 2), in place or into `out`. Returns their `norm_exponents`."""
    exponents, zero = norm_exponents(rows)
    parts, scaled = as_real(rows), as_real(rows if out is None else out)
    shifts = -exponents[..., np.newaxis]
    if np.abs(exponents).max() < np.finfo(parts.dtype).maxexp - 2:
        # Multiplying is several times faster than ldexp, but needs the factor to be finite.
        np.multiply(parts, np.ldexp(parts.dtype.type(1), shifts), out=scaled)
    else:
        np.ldexp(parts, shifts, out=scaled)
    return exponents, zero
