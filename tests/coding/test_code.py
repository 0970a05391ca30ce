from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rayshard.coding.code import error_bound
from rayshard.coding.encoder import Encoder
from rayshard.coding.product import Product, WrongBlocksError
from rayshard.coding.reference import Reference

DTYPES = ["float32", "float64", "complex64", "complex128"]


def random_array(rng, shape, dtype):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def encoded(matrix, block_rows, coded_blocks):
    encoder = Encoder(matrix, matrix.dtype, block_rows, coded_blocks)
    return encoder, encoder.encode()


def collect(encoder, coded, vector, blocks):
    product = Product(encoder, vector.reshape(len(vector), -1))
    blocks = np.array(blocks)
    product.add(blocks, coded[blocks] @ product.vectors)
    return product


def error(matrix, vector, result):
    wide = matrix.astype(np.clongdouble), vector.astype(np.clongdouble)
    norms = np.sqrt((abs(wide[0]) ** 2).sum(axis=1) * (abs(wide[1]) ** 2).sum())
    gaps = abs(result.ravel() - wide[0] @ wide[1])
    assert not gaps[norms == 0].any()
    return float((gaps[norms > 0] / norms[norms > 0]).max(initial=0))


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_erasure_pattern_of_a_small_code_decodes(dtype):
    rng = np.random.default_rng(0)
    matrix, vector = random_array(rng, (13, 6), dtype), random_array(rng, 6, dtype)
    encoder, coded = encoded(matrix, 3, 10)
    for blocks in combinations(range(10), 5):
        product = collect(encoder, coded, vector, blocks)
        result = product.decode()
        assert result.dtype == dtype
        assert error(matrix, vector, result) <= error_bound(dtype)
        if error_bound(dtype) == 1e-10:
            assert np.flatnonzero(product.used).tolist() == list(blocks)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("cols", [1, 64])
def test_seeded_patterns_decode_at_ten_thousand_rows(dtype, cols):
    rng = np.random.default_rng(1)
    matrix, vector = random_array(rng, (10_000, cols), dtype), random_array(rng, cols, dtype)
    encoder, coded = encoded(matrix, 40, 500)
    recomputed = 0
    for blocks in [range(250, 500), *(rng.permutation(500)[:250] for _ in range(20))]:
        product = collect(encoder, coded, vector, blocks)
        assert error(matrix, vector, product.decode()) <= error_bound(dtype)
        recomputed += product.recomputed_blocks
    if dtype == "float64":
        assert recomputed <= 2


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    rows=st.integers(1, 60),
    cols=st.integers(1, 9),
    block_rows=st.integers(1, 12),
    spare=st.integers(0, 8),
    dtype=st.sampled_from(DTYPES),
    transposed=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_enough_blocks_decode_badly_scaled_rows(
    rows, cols, block_rows, spare, dtype, transposed, seed
):
    rng = np.random.default_rng(seed)
    reach = 0.9 * np.log10(np.finfo(dtype).max)
    sizes = 10 ** rng.uniform(-reach, reach, (rows, 1)) * (rng.random((rows, 1)) > 0.2)
    matrix = (random_array(rng, (rows, cols), dtype) * sizes).astype(dtype)
    matrix = np.asfortranarray(matrix) if transposed else matrix
    vector = random_array(rng, cols, dtype)
    needed = -(-rows // block_rows)
    encoder, coded = encoded(matrix, block_rows, needed + spare)
    blocks = rng.permutation(needed + spare)[: needed + rng.integers(spare + 1)]
    result = collect(encoder, coded, vector, blocks).decode()
    assert error(matrix, vector, result) <= error_bound(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("plain", "parity"), [(64, 64), (100, 100), (67, 203), (331, 70), (70, 0)])
def test_quick_mixing_equals_the_product_with_the_weights(dtype, plain, parity, monkeypatch):
    monkeypatch.setattr("rayshard.coding.encoder._TILE_BYTES", 1)
    matrix = random_array(np.random.default_rng(6), (3 * plain, 50), dtype)
    encoder = Encoder(matrix, matrix.dtype, 3, plain + parity, threads=2)
    coded = encoder.encode()
    expected = np.tensordot(encoder.code.parity, coded[:plain], axes=1)
    np.testing.assert_allclose(coded[plain:], expected, rtol=0, atol=10 * np.finfo(dtype).eps)


def test_a_large_code_decodes_when_whole_runs_of_blocks_are_missing():
    """Loads are runs of blocks, which line up with the pattern in the weights."""
    rng = np.random.default_rng(7)
    matrix, vector = rng.standard_normal((128, 9)), rng.standard_normal(9)
    encoder, coded = encoded(matrix, 1, 256)
    for count in (1, 2, 4, 8, 16, 32, 64, 128):
        for lost in range(0, 128, max(count, 16)):
            kept = np.delete(np.arange(128), np.s_[lost : lost + count])
            product = collect(encoder, coded, vector, [*kept, *range(256 - count, 256)])
            assert error(matrix, vector, product.decode()) <= 1e-10
            assert product.recomputed_blocks == 0


def test_pieces_make_up_the_whole_coded_matrix():
    matrix = np.random.default_rng(2).integers(-9, 9, (101, 7))
    encoder = Encoder(matrix, np.dtype(float), 17, 9)
    pieces = [piece.copy() for _, piece in encoder.pieces(piece_bytes=1000)]
    assert len(pieces) > 1
    np.testing.assert_allclose(np.concatenate(pieces, axis=1), encoder.encode(), atol=1e-15)


def test_an_ill_conditioned_set_is_cured_by_one_more_block():
    rng = np.random.default_rng(3)
    matrix, vector = rng.standard_normal((40, 5)), rng.standard_normal(5)
    encoder = Encoder(matrix, matrix.dtype, 10, 7)
    encoder.code.parity[1] = encoder.code.parity[0] + 1e-12 * rng.standard_normal(4)
    encoder.code.mixer._factors[0] = encoder.code.parity
    coded = encoder.encode()
    for blocks, recomputed in [([0, 1, 4, 5], 1), ([0, 1, 4, 5, 6], 0)]:
        product = collect(encoder, coded, vector, blocks)
        assert error(matrix, vector, product.decode()) <= 1e-10
        assert product.recomputed_blocks == recomputed


@pytest.mark.parametrize("damage", [1e-9, 1.0, 1e308, np.inf, np.nan])
@pytest.mark.parametrize("victim", [1, 5])
def test_a_wrong_block_is_found_and_left_out(damage, victim):
    rng = np.random.default_rng(4)
    matrix, vector = rng.standard_normal((400, 30)), rng.standard_normal(30)
    encoder, coded = encoded(matrix, 100, 7)
    product = collect(encoder, coded, vector, [block for block in (0, 1, 2, 5) if block != victim])
    values = coded[victim] @ product.vectors
    values[17] += damage
    product.add(np.array([victim]), values)
    with pytest.raises(WrongBlocksError) as caught:
        product.decode()
    assert caught.value.blocks.tolist() == [victim]
    product.add(np.array([6]), coded[6] @ product.vectors)
    assert error(matrix, vector, product.decode()) <= 1e-10
    assert not product.used[victim]


def test_columns_of_unlike_size_each_keep_their_accuracy():
    rng = np.random.default_rng(5)
    matrix = rng.standard_normal((30, 4))
    vectors = rng.standard_normal((4, 3)) * [1e-250, 0, 1e250]
    encoder, coded = encoded(matrix, 10, 6)
    result = collect(encoder, coded, vectors, [3, 4, 5]).decode()
    np.testing.assert_allclose(result, matrix @ vectors, rtol=1e-9)


def test_the_reference_measures_error_row_by_row():
    reference = Reference(np.array([[3e200, 4e200], [0, 1e-200], [0, 0]]), np.array([0.0, 2.0]))
    assert reference.error(np.array([8e200, 2e-200, 0])) == 0
    assert reference.error(np.array([9e200, 2e-200, 0])) == pytest.approx(0.1)
    assert reference.error(np.array([8e200, 3e-200, 0])) == pytest.approx(0.5)
    assert reference.error(np.array([8e200, 2e-200, 1e-30])) == np.inf
