import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from support.local_coding import Coded, shared_blocks

from rayshard.coding.arrays import error_bound
from rayshard.coding.encoding import WrongBlocksError
from rayshard.coding.operation import Operation
from rayshard.coding.shared.cuts import equal_work
from rayshard.coding.shared.encoding import SharedEncoding
from rayshard.coding.sparse import working_csr


def copied(matrix, blocks):
    rows = working_csr(matrix, matrix.dtype)
    cuts = equal_work(np.diff(rows.indptr), blocks)
    encoding = SharedEncoding(rows.shape, rows.dtype, cuts, np.diff(rows.indptr[cuts]).tolist())
    return Coded(rows, encoding, shared_blocks(rows, encoding))


@settings(derandomize=True, deadline=None, database=None, max_examples=120)
@given(
    rows=st.integers(6, 60),
    cols=st.integers(1, 90),
    density=st.sampled_from([0, 0.02, 0.3, 1]),
    dtype=st.sampled_from(["float32", "float64", "complex64", "complex128"]),
    blocks=st.integers(1, 6),
    seed=st.integers(0, 1000),
)
def test_both_products_are_right_whoever_computes_a_block(
    error, rows, cols, density, dtype, blocks, seed
):
    rng = np.random.default_rng(seed)
    matrix = scipy.sparse.random_array((rows, cols), density=density, dtype=dtype, rng=rng)
    matrix.data *= 10 ** rng.uniform(-15, 15, rows)[matrix.row].astype(dtype)
    coded, by_workers = copied(matrix, blocks), rng.integers(blocks + 1)
    for operation, plain in zip(Operation, (matrix, matrix.conj().T), strict=False):
        vector = rng.standard_normal(plain.shape[1]).astype(dtype)
        product = coded.collect(vector, [], operation)
        if by_workers:
            product.add(range(by_workers))
        product.recompute(list(range(by_workers, blocks)))
        assert error(plain, vector, product.decode()) <= error_bound(dtype)
    stretch = range(rows // 3, rows - 1)
    restored = coded.encoding.restore(stretch, lambda b, part: coded.blocks[b].matrix[part])
    np.testing.assert_array_equal(restored.toarray(), matrix.toarray()[stretch])


@pytest.mark.parametrize("damage", [1e-8, 1.0, np.inf, np.nan])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_wrong_block_is_left_out_until_its_copy_comes(error, damage, transposed):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((300, 200), density=0.05, rng=rng)
    plain = matrix.T if transposed else matrix
    vector = rng.standard_normal(plain.shape[1])
    product = copied(matrix, 3).collect(vector, [0, 2], Operation(transposed))
    values = product.result([1])
    values[17] += damage
    product.add([1], values)
    with pytest.raises(WrongBlocksError) as caught:
        product.decode()
    assert caught.value.blocks.tolist() == [1]
    product.add([1])
    assert error(plain, vector, product.decode()) <= 1e-10


def test_sorted_rows_and_a_hub_are_cut_into_equal_work():
    lengths = np.sort(np.random.default_rng(0).pareto(1.5, 20_000) * 100).astype(int)[::-1]
    entries = np.add.reduceat(lengths, equal_work(lengths, 12)[:-1])
    assert max(entries) <= 1.1 * lengths.sum() / 12


def test_a_block_of_a_band_matrix_is_sent_only_its_part_of_the_vector():
    band = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(1200, 1200))
    product = copied(band, 12).collect(np.ones(1200), []).product
    assert len(product.inputs(np.array([3, 4, 5]), None)[0]) <= 304


@pytest.mark.parametrize("gap", [1, 3])
def test_long_rows_keep_the_bound_in_single_precision(error, gap):
    vector = (np.arange(400_000 * gap) % gap == 0).astype(np.float32) / 3
    matrix = scipy.sparse.csr_array(np.array([vector, vector]))
    product = copied(matrix, 2).collect(vector, [0])
    product.recompute([1])
    assert error(matrix, vector, product.decode()) <= 1e-4


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_the_gram_product_of_blocks_that_use_few_columns(dtype):
    rng = np.random.default_rng(1)
    matrix = scipy.sparse.random_array((60, 4000), density=0.002, dtype=dtype, rng=rng)
    vectors = rng.standard_normal((4000, 2)).astype(dtype)
    product = copied(matrix, 4).collect(vectors, [], Operation.GRAM)
    product.add([0, 2, 3])
    product.recompute([1])
    wanted = matrix.toarray().conj().T @ (matrix.toarray() @ vectors)
    np.testing.assert_allclose(product.decode(), wanted, atol=error_bound(dtype))


@pytest.mark.parametrize("operation", [Operation.FORWARD, Operation.ADJOINT])
def test_small_errors_in_several_blocks_do_not_hide_each_other(error, operation):
    rng = np.random.default_rng(2)
    matrix = scipy.sparse.random_array((600, 200), density=0.1, rng=rng, format="csr")
    coded, plain = copied(matrix, 3), matrix.T if operation.sums else matrix
    checks = coded.encoding.checks
    weights = checks.column_weights if operation.sums else checks.row_weights
    vector = rng.standard_normal(plain.shape[1])
    vector /= np.linalg.norm(vector) / 1.5
    product = coded.collect(vector, [], operation)
    values = product.result([0, 1, 2])
    values[:] = (plain @ vector)[:, np.newaxis]
    # Two entries are off by several times the bound, and leave 2e-11 in the sum.
    values[0] += 1e-9 / weights[0]
    values[-1] -= 0.98e-9 / weights[-1]
    assert error(plain, vector, values) > 1e-10
    product.add([0, 1, 2], values)
    with pytest.raises(WrongBlocksError):
        product.decode()
