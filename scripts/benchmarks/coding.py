"""Time encoding at load 2L, and decoding, against a local `A @ x` of 10,000 × 1,000.

Resident shards are encoded in pieces. In ship mode a master also keeps the whole coded matrix,
and pays for that much fresh memory. The local product and the encoder both use every core.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from support.local_coding import Coded, by_master, interleaved
from support.targets import NOISE, Targets
from support.yardstick import seconds
from threadpoolctl import threadpool_limits

from rayshard.coding.products.forward import ForwardProduct
from rayshard.coding.products.product import Part
from rayshard.coding.scaling import ScaledVectors
from rayshard.runtime.sizes import size_of

ROWS, COLS = 10_000, 1_000
STEPS = "encode in pieces", "encode and keep", "decode and verify"
# Reference figures: each step in local products, by the number of blocks.
REFERENCE = {50: (28, 28, 0.3), 100: (50, 30, 0.3), 250: (58, 37, 0.5), 500: (53, 43, 1.1)}
CORES = os.cpu_count() or 1


def measure(matrix: np.ndarray, plain_blocks: int) -> np.ndarray:
    """Median seconds of the local product, then of each step. Decoding is from a random half."""
    rng = np.random.default_rng(1)
    vector = ScaledVectors(rng.standard_normal((COLS, 1)), matrix.dtype).array

    every, threads = range(2 * plain_blocks), ThreadPoolExecutor(CORES)
    stripe_rows = size_of(matrix, matrix.dtype).stripe_rows()

    def encode(kept: range, sent: range) -> Coded:
        encoding = interleaved(matrix, -(-ROWS // plain_blocks), len(every))
        return by_master(matrix, encoding, kept, sent, stripe_rows, threads.map)

    coded, times = encode(every, range(0)), []
    for _ in range(15):
        product = ForwardProduct(coded.encoding, vector, np.empty)
        for block in rng.permutation(len(every))[:plain_blocks]:
            product.add(Part(np.array([block]), coded.blocks[block].matrix @ vector, 0))
        local = float(np.median([seconds(lambda: matrix @ vector[:, 0]) for _ in range(5)]))
        # BLAS's threads spin for a while after their last product.
        time.sleep(0.2)
        with threadpool_limits(1):
            passing = seconds(lambda: encode(range(0), every))
            whole = seconds(lambda: encode(every, range(0)))
            times.append([local, passing, whole, seconds(partial(product.decode, []))])
    return np.median(times, axis=0)


def main() -> int:
    matrix = np.random.default_rng(0).standard_normal((ROWS, COLS))
    targets = Targets()
    for plain_blocks, reference in REFERENCE.items():
        local_s, *times = measure(matrix, plain_blocks)
        print(f"{plain_blocks} blocks, in local products of {local_s * 1e3:.1f} ms")
        for step, taken_s, products in zip(STEPS, times, reference, strict=True):
            # The time to touch fresh memory varies more than that to compute.
            targets.no_worse(f"{step}, {plain_blocks}", taken_s / local_s, products, 2 * NOISE)
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())
