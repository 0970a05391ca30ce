"""Time encoding and decoding against a local `A @ x`, at 10,000 rows and 1,000 columns."""

import sys
import time
from collections.abc import Callable

import numpy as np

from rayshard.coding.encoder import Encoder
from rayshard.coding.product import Product

ROWS, COLS = 10_000, 1_000
ENCODE_TARGET, DECODE_TARGET = 40, 3


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(matrix: np.ndarray, plain_blocks: int) -> tuple[float, float, float]:
    """Median seconds of the local product, encoding at load 2L, and decoding from a random half."""
    rng = np.random.default_rng(1)
    vector = rng.standard_normal(COLS)

    def new_encoder() -> Encoder:
        return Encoder(matrix, matrix.dtype, ROWS // plain_blocks, 2 * plain_blocks)

    encoder = new_encoder()
    coded = encoder.encode()
    local, encode, decode = [], [], []
    for _ in range(11):
        local += [seconds(lambda: matrix @ vector) for _ in range(5)]
        encode.append(seconds(lambda: new_encoder().encode()))
        product = Product(encoder, vector[:, np.newaxis])
        blocks = rng.permutation(2 * plain_blocks)[:plain_blocks]
        product.add(blocks, coded[blocks] @ product.vectors)
        decode.append(seconds(product.decode))
    return float(np.median(local)), float(np.median(encode)), float(np.median(decode))


def main() -> int:
    matrix = np.random.default_rng(0).standard_normal((ROWS, COLS))
    print("blocks   A @ x    encode at 2L      decode and verify")
    met = True
    for plain_blocks in (100, 250, 500):
        local, encode, decode = measure(matrix, plain_blocks)
        print(
            f"{plain_blocks:6}  {local * 1e3:4.1f} ms  {encode * 1e3:4.0f} ms = {encode / local:4.1f}×"
            f"   {decode * 1e3:5.2f} ms = {decode / local:4.2f}×"
        )
        if plain_blocks <= 250:
            met &= encode < ENCODE_TARGET * local and decode < DECODE_TARGET * local
    verdict = "met" if met else "MISSED"
    print(
        f"Up to 250 blocks, encode under {ENCODE_TARGET}×, decode under {DECODE_TARGET}×: {verdict}"
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
