"""The limit on arrays that a reader has to build in memory."""

import math

import numpy as np
import psutil

from rayshard.errors import InputError

MAX_DENSE_BYTES = 4 * 2**30


def check_dense_size(shape: tuple[int, ...], dtype: np.dtype, source: str) -> None:
    """Refuse an array before it is allocated. A memory-mapped file needs no such check."""
    needed = math.prod(map(int, shape)) * dtype.itemsize
    limit = min(MAX_DENSE_BYTES, psutil.virtual_memory().available // 2)
    if needed > limit:
        raise InputError(
            f"{source} is too big for memory: {' × '.join(f'{side:,}' for side in shape)} takes "
            f"{needed / 2**30:,.1f} GiB as dense {dtype}; the limit is {limit / 2**30:.1f} GiB. "
            "Use a smaller matrix, or a floating-point .npy file, which is read in place."
        )
