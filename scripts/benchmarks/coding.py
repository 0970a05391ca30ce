"""Time encoding at load 2L, and decoding, against a local `A @ x` of 10,000 × 1,000.

Resident shards are encoded in pieces. In ship mode a master also keeps the whole coded matrix,
and pays for that much fresh memory. The local product and the encoder both use every core.
"""

import os
import sys
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from rayshard.coding.dealt.encoding import DealtEncoding
from rayshard.runtime.sizes import size_of

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.local_coding import Coded, dealt_blocks, pieces

ROWS, COLS = 10_000, 1_000
# The slowest that was measured, with room for noise.
TARGETS = {"encode in pieces": 65, "encode and keep": 45, "decode and verify": 3}
# The operator's on 8 workers, and the range that the planners choose from for this many rows.
BLOCK_COUNTS = 28, 50, 100, 250, 500
CORES = os.cpu_count() or 1


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(matrix: np.ndarray, plain_blocks: int) -> np.ndarray:
    """Median seconds of the local product, then of each target. Decoding is from a random half."""
    rng = np.random.default_rng(1)
    vector = rng.standard_normal(COLS)

    every = range(2 * plain_blocks)
    sizes = -(-ROWS // plain_blocks), len(every), size_of(matrix, matrix.dtype).stripe_rows()

    def new_encoding() -> DealtEncoding:
        return DealtEncoding((ROWS, COLS), matrix.dtype, *sizes, threads=CORES)

    coded = Coded(matrix, encoding := new_encoding(), dealt_blocks(matrix, encoding, every))
    times = []
    for _ in range(15):
        product = coded.collect(vector, rng.permutation(len(every))[:plain_blocks].tolist())
        local = float(np.median([seconds(lambda: matrix @ vector) for _ in range(5)]))
        # BLAS's threads spin for a while after their last product.
        time.sleep(0.2)
        with threadpool_limits(1):
            passing = seconds(lambda: deque(pieces(matrix, new_encoding(), every), maxlen=0))
            whole = seconds(lambda: dealt_blocks(matrix, new_encoding(), every))
            times.append([local, passing, whole, seconds(product.decode)])
    return np.median(times, axis=0)


def main() -> int:
    matrix = np.random.default_rng(0).standard_normal((ROWS, COLS))
    print(f"blocks   A @ x{''.join(f'{name:>20}' for name in TARGETS)}")
    missed = []
    for plain_blocks in BLOCK_COUNTS:
        local, *times = measure(matrix, plain_blocks)
        cells = "".join(f"{f'{t * 1e3:.3g} ms = {t / local:.3g}×':>20}" for t in times)
        print(f"{plain_blocks:6}{local * 1e3:5.1f} ms{cells}")
        missed += [
            f"{name} at {plain_blocks} blocks"
            for name, taken in zip(TARGETS, times, strict=True)
            if taken >= TARGETS[name] * local
        ]
    print(f"Targets: {TARGETS}. Missed: {', '.join(missed) or 'none'}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
