"""Statistics, weights, standardising and PCA, on real workers and beside NumPy and scikit-learn."""

import os
import signal
from functools import partial

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

import rayshard
from rayshard import InputError
from rayshard.coding.operation import Operation
from rayshard.operators.lanczos import Lanczos

RNG = np.random.default_rng(0)
FAR = 1e6 + RNG.standard_normal((203, 9))
FAR[:, 4] = 0.1
MATRICES = {
    "tall": RNG.random((601, 90)) * np.linspace(1, 4, 90),
    "wide": RNG.random((85, 500)) * np.linspace(1, 4, 85)[:, np.newaxis],
    "sparse": sparse.csr_array(RNG.poisson(np.r_[0, 0, np.linspace(0.01, 0.2, 98)], (400, 100))),
    "narrow": RNG.binomial(2, np.linspace(0.05, 0.5, 95), (300, 95)).astype(np.int8),
    "complex": RNG.random((50, 12)) + 1j * RNG.random((50, 12)),
    "single": (100 + RNG.random((700, 20))).astype(np.float32),
    "far": FAR,
}
KINDS = "tall", "wide", "sparse", "narrow"


def dense(A):
    return (A.toarray() if sparse.issparse(A) else A).astype(np.result_type(A.dtype, float))


@pytest.fixture(scope="module")
def cluster(ray_running):
    with rayshard.Cluster(workers=3) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def operators(cluster):
    # So patient that a busy machine does not make the master step in.
    return {name: cluster.operator(A, patience=600) for name, A in MATRICES.items()}


def near(found, expected, digits):
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=digits * np.abs(expected).max())


def trips(op):
    return op._shards.activity().trips


@pytest.mark.parametrize("name", MATRICES)
def test_statistics_are_numpys(operators, name):
    op, A = operators[name], dense(MATRICES[name])
    digits = 1e-6 if name == "single" else 1e-9 if name == "far" else 1e-13
    for axis in 0, 1, None:
        near(op.mean(axis), A.mean(axis), digits)
        near(op.std(axis), A.std(axis), digits)
        near(op.norm(axis), np.linalg.norm(A, axis=axis), digits)
    np.testing.assert_array_equal(op.diagonal(), A.diagonal())
    assert (op.mean(-2).dtype, op.std(-1).dtype) == (op.dtype, np.finfo(op.dtype).dtype)


def test_statistics_of_tiny_and_huge_columns_neither_underflow_nor_overflow(cluster):
    A, scales = MATRICES["tall"][:, :3], np.array([1e-200, 1, 1e200])
    with cluster.operator(A * scales, tolerate=0) as op:
        np.testing.assert_allclose(op.norm(0) / scales, np.linalg.norm(A, axis=0), rtol=1e-13)
        np.testing.assert_allclose(op.std(0) / scales, A.std(0), rtol=1e-13)


@pytest.mark.parametrize("name", MATRICES)
def test_a_weighted_gram_matrix_takes_one_trip(operators, name):
    op, A = operators[name], dense(MATRICES[name])
    x = RNG.standard_normal((A.shape[1], 2))
    folds = [RNG.random(len(A)) < 0.5, 1e9 * RNG.standard_normal(len(A))]
    grams, counts = [op.gram(weights) for weights in folds], []
    for _ in range(3):
        for weights, gram in zip(folds, grams, strict=True):
            before = trips(op)
            near(gram.H @ x, A.conj().T * weights @ A @ x, 1e-4 if name == "single" else 1e-12)
            counts.append(trips(op) - before)
    # A busy machine may make a worker late now and then.
    assert min(counts[::2]) == min(counts[1::2]) == 1


@pytest.mark.parametrize("name", ["tall", "sparse", "narrow", "complex", "single"])
def test_a_whole_gram_matrix_is_split_only_if_it_takes_two_trips(
    cluster, operators, frozen, monkeypatch, name
):
    op, A = operators[name], dense(MATRICES[name])
    monkeypatch.setattr(op._shards, "_batch_bytes", A.shape[1] ** 2 * op.dtype.itemsize)
    identity, counts = np.eye(A.shape[1], dtype=op.dtype), []
    digits = 1e-5 if name == "single" else 1e-13
    for _ in range(3):
        before = trips(op)
        near(op.gram() @ identity, A.conj().T @ A, digits)
        counts.append(trips(op) - before)
    assert min(counts) == 1
    if name == "tall":
        widths, multiply = [], op._shards.master.submit

        def note(job, index, vectors, operation, weighting):
            widths.append(0 if operation is Operation.GRAM else vectors.shape[1])
            return multiply(job, index, vectors, operation, weighting)

        monkeypatch.setattr(op._shards.master, "submit", note)
        weights, products = RNG.random(len(A)), op._shards.activity().products
        with frozen(cluster.workers[0].pid):
            near(op.gram() @ identity, A.T @ A, digits)
            near(op.gram(weights) @ identity, A.T * weights @ A, digits)
        assert 0 < max(widths) * len(A) * 8 <= op._shards._batch_bytes
        # However many trips they took, they are two products.
        assert op._shards.activity().products == products + 2


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("axis", "center", "scale"), [(0, 1, 1), (0, 0, 1), (0, 1, 0), (1, 1, 1)])
def test_a_standardized_matrix_is_numpys(operators, name, axis, center, scale):
    op, A = operators[name], dense(MATRICES[name])
    deviations = np.where(np.ptp(abs(A), axis, keepdims=True), A.std(axis, keepdims=True), 1)
    expected = (A - center * A.mean(axis, keepdims=True)) / deviations**scale
    Z = op.standardized(axis, center, scale)
    x, y = (RNG.standard_normal((n, 2)) for n in A.shape[::-1])
    digits = {"single": 1e-3, "far": 1e-7}.get(name, 1e-11)
    near(Z @ x, expected @ x, digits)
    near(Z.H @ y, expected.conj().T @ y, digits)
    near(Z.H @ Z @ x, expected.conj().T @ (expected @ x), digits)


def test_standardizing_takes_a_second_trip_only_against_cancellation(operators):
    for name, axis, expected in ("tall", 0, 1), ("tall", 1, 1), ("far", 0, 2):
        op, counts = operators[name], []
        Z = op.standardized(axis)
        for _ in range(4):
            before = trips(op)
            Z.H @ Z @ np.arange(op.shape[1])
            counts.append(trips(op) - before)
        assert min(counts) == expected


def assert_is_scikit_learns(found, A, scale=False):
    exact = PCA(len(found.components), svd_solver="full")
    scores = exact.fit_transform(StandardScaler(with_std=scale).fit_transform(dense(A)))
    assert found.converged
    for key in "singular_values", "explained_variance", "explained_variance_ratio":
        np.testing.assert_allclose(getattr(found, key), getattr(exact, f"{key}_"), rtol=1e-8)
    near(found.components, exact.components_, 1e-4)
    near(found.scores, scores, 1e-4)
    near(found.mean, dense(A).mean(axis=0), 1e-12)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("name", [*KINDS, "far"])
def test_pca_is_scikit_learns(operators, name, scale):
    assert_is_scikit_learns(rayshard.pca(operators[name], 4, scale=scale), MATRICES[name], scale)


def test_pca_of_a_transpose_of_complex_rows_and_without_centring(operators):
    assert_is_scikit_learns(rayshard.pca(operators["wide"].T, 3), MATRICES["wide"].T)
    op, A = operators["complex"], MATRICES["complex"]
    for op_form, B in (op, A), (op.T, A.T), (op.H, A.conj().T):
        found = rayshard.pca(op_form, 12, center=False)
        near(found.scores @ found.components, B, 1e-10)
        assert found.explained_variance_ratio.sum() == pytest.approx(1)
    near(rayshard.pca(op.H, 2).mean, A.conj().mean(axis=1), 1e-13)


def test_pca_takes_a_short_side_in_one_step(operators, monkeypatch):
    monkeypatch.setattr("rayshard.operators.pca._MAX_PRODUCTS", 1)
    assert_is_scikit_learns(rayshard.pca(operators["tall"], 6), MATRICES["tall"])


def test_pca_says_when_it_has_not_converged(operators, monkeypatch):
    monkeypatch.setattr("rayshard.operators.pca._MAX_PRODUCTS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge: only the first 0 of 3"):
        assert not rayshard.pca(operators["narrow"], 3).converged


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda op: op.mean(2), "axis must be 0"),
        (lambda op: op.standardized(None), "axis must be 0"),
        (lambda op: op.gram(np.ones(600)), "must be 601 real numbers"),
        (lambda op: op.gram(np.ones(601) * 1j), "must be 601 real numbers"),
        (lambda op: op.gram(np.full(601, np.nan)), "weights has NaN"),
        (lambda op: rayshard.pca(op, 91), "k must be at most 90"),
        (lambda op: rayshard.pca(op, 2, tol=0), "tol must be"),
        (lambda op: rayshard.pca(np.eye(3), 2), r"needs what cluster.operator\(A\) returned"),
    ],
)
def test_bad_arguments_are_named(operators, call, words):
    with pytest.raises(InputError, match=words):
        call(operators["tall"])


@pytest.mark.parametrize("name", ["tall", "sparse"])
def test_a_frozen_worker_is_not_waited_for_even_when_the_source_is_gone(
    cluster, frozen, tmp_path, name
):
    A, gone, was_read = MATRICES[name], tmp_path / "gone", tmp_path / "read"

    def read(start, stop):
        was_read.touch()
        if gone.exists():
            raise OSError("unplugged")
        return A[start:stop]

    weights, x = RNG.random(A.shape[0]), np.ones(A.shape[1])
    source = rayshard.RowSource(read, A.shape, float)
    with cluster.operator(source, deadline=30) as op:
        # While nobody is late the workers' own rows serve. A busy machine may spoil one try.
        for ask in op.diagonal, partial(op.mean, 1):
            was_read.unlink(missing_ok=True)
            ask()
            if not was_read.exists():
                break
        assert not was_read.exists()
        with frozen(cluster.workers[0].pid):
            near(op.norm(1), np.linalg.norm(dense(A), axis=1), 1e-13)
            assert was_read.exists()
            gone.touch()
            assert_is_scikit_learns(rayshard.pca(op, 3), A)
            near(op.gram(weights) @ x, A.T @ (weights * (A @ x)), 1e-11)


def test_weights_outlive_a_master(operators):
    op, A = operators["narrow"], dense(MATRICES["narrow"])
    gram, x = op.gram(weights := RNG.random(300)), np.ones(95)
    near(gram @ x, A.T * weights @ A @ x, 1e-12)
    os.kill(op.master_pid, signal.SIGKILL)
    near(gram @ x, A.T * weights @ A @ x, 1e-12)


@pytest.mark.parametrize("name", KINDS)
def test_pca_does_not_wait_for_a_frozen_worker(cluster, operators, frozen, name):
    (op := operators[name])._summaries.clear()
    with frozen(cluster.workers[1].pid):
        assert_is_scikit_learns(rayshard.pca(op, 4), MATRICES[name])


@pytest.mark.parametrize("name", KINDS)
def test_pca_outlives_a_worker_that_is_killed_half_way(
    cluster, operators, eventually, monkeypatch, name
):
    op, A = operators[name], dense(MATRICES[name])
    gram, x = op.gram(weights := RNG.random(len(A))), np.ones(A.shape[1])
    near(gram @ x, A.T * weights @ A @ x, 1e-12)
    eventually(lambda: op.tolerance == 1 and len(cluster.workers) == 3)
    extend, victims = Lanczos._orthonormal, [cluster.workers[KINDS.index(name) % 3].pid]

    def kill_half_way(search, *arguments):
        if search.products == 2 and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return extend(search, *arguments)

    monkeypatch.setattr(Lanczos, "_orthonormal", kill_half_way)
    assert_is_scikit_learns(rayshard.pca(op, 4), A)
    assert not victims
    near(gram @ x, A.T * weights @ A @ x, 1e-12)
