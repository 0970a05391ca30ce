"""One set of dense shards: all three products with a worker silent, and after many repairs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from proofs.rounding import passed, sweep
from support.local_coding import ADJOINT, FORWARD, GRAM, LocalRound, by_workers

from rayshard.coding.arrays import error_bound
from rayshard.coding.operation import Operation
from rayshard.coding.parity.mixing import WrongMixError
from rayshard.errors import InputError

DTYPES = ["float32", "float64", "complex64", "complex128"]


def gaussian(rng, shape, dtype):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if "complex" in dtype else values).astype(
        dtype
    )


def both_hold_with_any_worker_silent(error, coded, x, y):
    matrix = coded.matrix
    for silent in range(len(coded.shards)):
        for operation, plain, vector in (FORWARD, matrix, x), (ADJOINT, matrix.conj().T, y):
            product = LocalRound(coded, vector, operation, [silent])
            assert error(plain, vector, product.result) <= error_bound(matrix.dtype)
            assert not product.blamed


def keeps_bound(coded):
    return coded.encoding.keeps_bound(coded.encoding.code.worst_gain(coded.shards, 1))


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 12)),
    workers=st.integers(3, 6),
    dtype=st.sampled_from(DTYPES),
    decades=st.sampled_from([(0, 0), (0.02, 0), (0.1, 0.1), (0.9, 0), (0, 0.9), (0.45, 0.45)]),
    density=st.sampled_from([0.15, 1]),
    seed=st.integers(0, 1000),
)
def test_both_directions_hold_the_bound_with_any_worker_silent(
    error, shape, workers, dtype, decades, density, seed
):
    rng = np.random.default_rng(seed)
    reach = np.log10(np.finfo(dtype).max) * np.array(decades)
    sizes = np.outer(*(10 ** rng.uniform(-r, r, n) for r, n in zip(reach, shape, strict=True)))
    matrix = (gaussian(rng, shape, dtype) * sizes * (rng.random(shape) < density)).astype(dtype)
    x, y = gaussian(rng, shape[1], dtype), gaussian(rng, shape[0], dtype)
    both_hold_with_any_worker_silent(error, by_workers(matrix, workers), x, y)


def test_part_of_the_sweep_of_rounding():
    cases = [
        ("float32", "positive", (60_000, 40)),
        ("float32", "constant", (120_000, 3)),
        ("float32", "gaussian", (12, 60_000)),
        ("float64", "gaussian", (24, 40_000)),
        ("complex64", "offset", (600, 500)),
        ("complex128", "sparse", (5000, 300)),
    ]
    counts = sweep(cases, [4, 1, 1, 1])
    assert passed(counts), counts


@pytest.mark.parametrize("dtype", DTYPES)
def test_parity_serves_the_adjoint_of_ordinary_rows_but_not_of_lopsided_ones(error, dtype):
    rng = np.random.default_rng(0)
    matrix, y = gaussian(rng, (1200, 40), dtype), gaussian(rng, 1200, dtype)
    coded = by_workers(matrix)
    assert not any(LocalRound(coded, y, ADJOINT, [silent]).recomputed for silent in range(4))
    assert keeps_bound(coded)
    matrix[:300, :20] *= 1e12
    matrix[:300, 20:] = 0
    product = LocalRound(coded := by_workers(matrix), y, ADJOINT, [0])
    assert product.recomputed and not keeps_bound(coded)
    assert error(matrix.conj().T, y, product.result) <= error_bound(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("source", ["there", "gone"])
def test_a_hundred_repairs_keep_the_bound(error, dtype, source):
    rng = np.random.default_rng(1)
    scales = 10 ** rng.uniform(-6, 6, (240, 1)) if source == "there" else 1
    matrix = (gaussian(rng, (240, 30), dtype) * scales * 10 ** rng.uniform(-6, 6, 30)).astype(dtype)
    coded = by_workers(matrix)
    first, plain = dict(coded.blocks), coded.encoding.plain_blocks
    for lost in rng.integers(4, size=100):
        if source == "gone":
            coded.rebuild([lost])
            continue
        for number in coded.shards[lost]:
            coded.read(number) if number < plain else coded.mix([number], range(plain))
    if source == "there":
        # Parity is mixed afresh from the same blocks, so only the order of adding can differ.
        for b, block in first.items():
            within = 2 * plain * np.finfo(dtype).eps * (b >= plain)
            np.testing.assert_allclose(coded.blocks[b].matrix, block.matrix, 0, within)
    x, y = gaussian(rng, 30, dtype), gaussian(rng, 240, dtype)
    both_hold_with_any_worker_silent(error, coded, x, y)


def test_a_damaged_block_never_goes_into_another():
    coded = by_workers(np.random.default_rng(6).standard_normal((240, 30)))
    coded.blocks[7].matrix[3, 3] += 1e-7
    with pytest.raises(WrongMixError):
        coded.rebuild([0])


@pytest.mark.parametrize(("dtype", "tiny"), [("float32", 1e-43), ("float64", 1e-321)])
@pytest.mark.parametrize("silent", [(), (0,)])
def test_subnormal_rows_and_columns_keep_the_bound(error, dtype, tiny, silent):
    rng = np.random.default_rng(7)
    for operation in FORWARD, ADJOINT:
        matrix, vector = gaussian(rng, (60, 60), dtype), 1e30 * gaussian(rng, 60, dtype)
        (matrix.T if operation.sums else matrix)[::10] *= tiny
        product = LocalRound(by_workers(matrix), vector, operation, silent)
        plain = matrix.T if operation.sums else matrix
        assert error(plain, vector, product.result) <= error_bound(dtype)
        assert not product.audited


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_gram_product_holds_its_bound_whoever_computes_a_block(dtype, monkeypatch):
    monkeypatch.setattr("rayshard.coding.blocks._TILE_BYTES", 500)
    rng = np.random.default_rng(2)
    matrix = (gaussian(rng, (203, 9), dtype) * 10 ** rng.uniform(-3, 3, 9)).astype(dtype)
    vectors, wide = gaussian(rng, (9, 3), dtype), matrix.astype(np.clongdouble)
    product = LocalRound(by_workers(matrix, tolerate=0), vectors, GRAM, [0])
    assert product.recomputed and product.product.operation is GRAM
    gaps = abs(product.result - wide.conj().T @ (wide @ vectors))
    sizes = np.outer(np.linalg.norm(matrix, axis=0), np.linalg.norm(vectors, axis=0))
    assert (gaps <= error_bound(dtype) * np.linalg.norm(matrix) * sizes).all()


def test_a_gram_product_that_could_overflow_is_left_to_two_trips():
    product = LocalRound(by_workers(np.full((12, 2), 1e200)), np.full(2, 1e-300), GRAM)
    np.testing.assert_allclose(product.result, 24e100)


@pytest.mark.parametrize("damage", [1e-7, 1.0, np.inf, np.nan])
@pytest.mark.parametrize("victim", [1, 13], ids=["plain", "parity"])
@pytest.mark.parametrize("operation", [FORWARD, ADJOINT])
def test_a_damaged_block_is_traced_to_its_worker(error, operation, victim, damage):
    rng = np.random.default_rng(3)
    coded = by_workers(matrix := rng.standard_normal((240, 30)))
    plain = matrix.T if operation.sums else matrix
    coded.blocks[victim].matrix[7, 7] += damage
    product = LocalRound(coded, vector := np.ones(plain.shape[1]), operation, [3])
    assert [victim in coded.shards[worker] for worker in product.blamed] == [True]
    assert error(plain, vector, product.result) <= 1e-10


def test_a_wrong_gram_product_is_never_returned():
    coded = by_workers(matrix := np.random.default_rng(4).standard_normal((240, 30)))
    coded.blocks[5].matrix[3, 3] += 1e-4
    product = LocalRound(coded, np.ones(30), GRAM)
    assert product.blamed == {1}
    np.testing.assert_allclose(product.result[:, 0], matrix.T @ matrix.sum(axis=1), atol=1e-9)


def test_rounding_that_keeps_failing_a_checksum_blames_nobody_and_seldom_costs_two_trips():
    def round_roughly(blocks, values, audit):
        values += 4e-5 * 3 * (not audit)

    coded = by_workers(np.ones((6000, 9), np.float32))
    rounds = [LocalRound(coded, np.ones(9, np.float32), spoil=round_roughly) for _ in range(30)]
    assert all((r.result == 9).all() and not r.blamed for r in rounds)
    assert sum(r.audited for r in rounds) == 4


@pytest.mark.parametrize("operation", [FORWARD, ADJOINT])
def test_the_masters_own_rows_are_checked_too(operation):
    coded = by_workers(np.random.default_rng(5).standard_normal((240, 30)), tolerate=0)
    coded.matrix[45, 2] *= 2
    vector = np.ones(operation.shape((240, 30))[1])
    assert not LocalRound(coded, vector, operation, [1]).audited
    with pytest.raises(InputError, match="other values for rows 40:60"):
        LocalRound(coded, vector, operation, [0])


@pytest.mark.parametrize("silent", [(), (1,)])
def test_errors_that_nearly_cancel_in_the_checksum_are_caught(silent):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((2000, 200)), np.ones((200, 1)) / 14
    coded = by_workers(A)
    weights = coded.encoding.checksums.of[Operation.FORWARD].weights
    # Two errors of ten times the bound, which leave only a fifth of it in the sum.
    for row, change in (0, 1e-9), (1, -1e-9 + 2e-11):
        coded.blocks[0].matrix[row, 0] += 14 * change / weights[row]
    late = LocalRound(coded, x, Operation.FORWARD, silent)
    assert late.audited
    np.testing.assert_allclose(late.result, A @ x, rtol=0, atol=1e-11)


@pytest.mark.parametrize("dtype", ["float32", "complex64", "float64"])
def test_as_many_vectors_as_columns_keep_the_bound_far_from_zero(dtype):
    rng = np.random.default_rng(0)
    matrix = (1000 + rng.random((40_000, 24))).astype(dtype)
    vectors = rng.random((24, 24)).astype(dtype)
    product = LocalRound(by_workers(matrix), vectors, GRAM)
    assert product.product.operation is GRAM
    wide = matrix.astype(np.result_type(dtype, float))
    errors = abs(product.result - wide.conj().T @ (wide @ vectors))
    norms = np.linalg.norm(wide, axis=0)
    scales = np.outer(norms, np.linalg.norm(vectors, axis=0)) * np.linalg.norm(norms)
    assert (errors / scales).max() <= (1e-10 if dtype == "float64" else 1e-4)
