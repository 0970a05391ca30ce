import copy
import gc
import multiprocessing
import pickle
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import ray
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import linalg

import rayshard
from rayshard.coding.operation import Operation

pytestmark = pytest.mark.usefixtures("ray_running")

RNG = np.random.default_rng(0)
TALL = RNG.standard_normal((101, 23))


@pytest.fixture(scope="module")
def cluster(ray_running):
    with rayshard.Cluster(workers=3) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def tall(cluster):
    # So patient that a busy machine does not make the master step in.
    return cluster.operator(TALL, patience=600)


def close(result, expected, tolerance=1e-11):
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("shape", [(), (1,), (5,), (0,)])
@pytest.mark.parametrize("dtype", [float, int, complex, np.float32])
def test_products_and_adjoints_match_numpy(tall, shape, dtype):
    unit = 1 + 2j if dtype is complex else 1
    x, y = ((3 * unit * RNG.standard_normal((n, *shape))).astype(dtype) for n in (23, 101))
    close(tall @ x, TALL @ x)
    close(tall.H @ y, TALL.T @ y)
    assert (tall @ x).flags.writeable


@pytest.fixture(scope="module")
def pairs(cluster, tall):
    """Operators beside SciPy's own. Equal sides and sides of 1 hide a mistaken axis."""
    square = (TALL[:3, :3] + 1j * TALL[3:6, :3]).astype(np.complex64)
    column = TALL[:4, :1]
    with (
        cluster.operator(square) as second,
        cluster.operator(scipy.sparse.csr_array(column)) as third,
    ):
        yield [
            (op, linalg.aslinearoperator(A))
            for op, A in [(tall, TALL), (second, square), (third, column)]
        ]


def identity(op):
    return linalg.aslinearoperator(np.eye(op.shape[1]))


GRAMS = {
    "H @": lambda A: A.H @ A,
    "H *": lambda A: A.H * A,
    "dot": lambda A: A.adjoint().dot(A),
    "scaled first": lambda A: 2j * A.H @ A,
    "both scaled": lambda A: (A * (1 - 2j)).H @ (A / 4),
    "negative": lambda A: -A.H @ A,
    "conjugate": lambda A: A.T @ A.H.T,
    "ridge": lambda A: A.H @ A / 3 + 0.1 * identity(A),
}
FORMS = GRAMS | {
    "itself": lambda A: A,
    "multiple": lambda A: (0.5 + 1j) * A,
    "T @": lambda A: A.T @ A,
    "outer": lambda A: A @ A.H,
    "squared": lambda A: (A.H @ A) ** 2,
}
# SciPy widens a single-precision product by a scalar in some methods and versions only.
SCALED = {"scaled first", "both scaled", "negative", "ridge", "multiple"}
FLIPS = st.lists(st.sampled_from(["H", "T"]), max_size=2)
METHODS = "matvec rmatvec matmat rmatmat dot __matmul__ __mul__ __call__ __rmatmul__ __rmul__ rdot"


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32), form=st.sampled_from(list(FORMS)), flips=FLIPS)
def test_every_method_and_shape_gives_what_scipys_dense_operator_gives(pairs, seed, form, flips):
    rng = np.random.default_rng(seed)
    ours, dense = map(FORMS[form], pairs[rng.integers(len(pairs))])
    for flip in flips:
        ours, dense = getattr(ours, flip), getattr(dense, flip)
    assert ours.shape == dense.shape
    assert ours.dtype == dense.dtype or (flips and form in SCALED)

    side, other, more = int(rng.choice(dense.shape)), *map(int, rng.integers(4, size=2))
    shapes = [(side,), (side, 1), (side, other), (other, side), (side, side), (other + 1,)]
    shapes += [(more, side, other), (more, other, side), (2, more, side, other)]
    x = 3 * rng.standard_normal(shapes[rng.integers(len(shapes))])
    x = [x, x.astype(int), x.astype("f4"), x * (1 - 2j), np.asfortranarray(x), x.tolist()][
        rng.integers(6)
    ]
    for method in filter(lambda name: hasattr(dense, name), METHODS.split()):
        with warnings.catch_warnings():
            # SciPy 1.18 deprecates a column in `matvec`, for both.
            warnings.simplefilter("ignore", FutureWarning)
            try:
                expected = getattr(dense, method)(x)
            except ValueError:
                with pytest.raises(ValueError):
                    getattr(ours, method)(x)
                continue
            result = getattr(ours, method)(x)
        if form in SCALED:
            result = result.astype(expected.dtype, casting="safe")
        digits = 1e-4 if dense.shape == (3, 3) else 1e-11
        close(result, expected, digits * np.abs(expected).max(initial=1))


@pytest.mark.parametrize("form", GRAMS)
def test_the_gram_matrix_is_asked_for_merged_product(pairs, form, monkeypatch):
    for op, dense in pairs:
        asked, multiply = [], op._shards.multiply

        def note(vectors, operation, weights, asked=asked, multiply=multiply):
            asked.append(operation)
            return multiply(vectors, operation)

        monkeypatch.setattr(op._shards, "multiply", note)
        ours, expected = GRAMS[form](op), GRAMS[form](dense)
        x = RNG.standard_normal((op.shape[1], 4))
        close(ours @ x, expected @ x, 1e-3)
        close(ours.T @ x[:, 0], expected.T @ x[:, 0], 1e-3)
        assert asked == [Operation.GRAM] * 2
        if op.dtype.kind == "f":
            close(op.T @ op @ x, dense.T @ dense @ x)
            assert asked == [Operation.GRAM] * 3


def test_pylops_gets_a_vector_for_a_vector(tall):
    pylops = pytest.importorskip("pylops")
    for ours, matrix in (tall, TALL), (tall.T, TALL.T), (tall.H @ tall, TALL.T @ TALL):
        wrapped = pylops.aslinearoperator(ours)
        x, y = (RNG.standard_normal((n, 3)) for n in matrix.shape[::-1])
        close(wrapped.matmat(x), matrix @ x)
        close(wrapped.rmatmat(y), matrix.T @ y)
        close(pylops.Kronecker(wrapped, pylops.Identity(3)) @ x.ravel(), (matrix @ x).ravel())


def test_sparse_vectors_and_numpy_matrices_are_multiplied(tall):
    x = RNG.standard_normal((23, 1))
    close(tall @ scipy.sparse.csr_array(x), TALL @ x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        close(np.asarray(tall.matvec(np.asmatrix(x))), TALL @ x)


def test_a_wide_batch_is_split(tall, monkeypatch):
    monkeypatch.setattr(tall._shards, "_batch_bytes", 3 * 101 * 8)
    widths, multiply = [], tall._shards.multiply

    def note(vectors, operation, weights):
        widths.append(vectors.shape[1])
        return multiply(vectors, operation)

    monkeypatch.setattr(tall._shards, "multiply", note)
    for unit, expected in (1, [2, 2]), (1 + 1j, [2, 2, 2, 2]):
        x = RNG.standard_normal((23, 4)) * unit
        close(tall @ x, TALL @ x)
        assert widths == expected
        widths.clear()


def test_the_last_round_says_who_answered_and_when(tall, cluster):
    tall @ np.ones(23)
    answered = tall.last_round.answered
    assert len(answered) >= 2
    assert answered.keys() <= {worker.name for worker in cluster.workers}
    assert all(0 < seconds < tall.last_round.delay_s for seconds in answered.values())


def test_a_complex_single_adjoint_is_right_and_keeps_its_dropped_operator_open(cluster, eventually):
    matrix = (TALL + 1j * TALL[::-1]).astype(np.complex64)
    x, y = matrix[0].conj(), matrix[:, 0]
    op = cluster.operator(matrix, tolerate=2)
    close(product := op @ x, matrix @ x, 1e-3)
    master_pid, adjoint = op.master_pid, op.H
    del op
    assert np.vdot(y, product) == pytest.approx(np.vdot(adjoint @ y, x), rel=1e-4)
    del adjoint
    gc.collect()
    eventually(lambda: not psutil.pid_exists(master_pid))


def test_scipy_solvers_work_unchanged(cluster, tall):
    matrix, b = TALL.T @ TALL, RNG.standard_normal(23)
    with cluster.operator(scipy.sparse.csr_array(matrix)) as op:
        for solver in (linalg.cg, linalg.gmres):
            close(solver(op, b, rtol=1e-12)[0], np.linalg.solve(matrix, b), 1e-9)
        close(linalg.eigsh(op, k=2, v0=b)[0], np.linalg.eigvalsh(matrix)[-2:], 1e-8)
    b = RNG.standard_normal(101)
    close(linalg.lsqr(tall, b, atol=1e-12, btol=1e-12)[0], np.linalg.lstsq(TALL, b)[0], 1e-8)


def test_threads_share_operators_and_operators_share_workers(cluster, tall, tmp_path):
    whole = RNG.integers(-9, 9, (3000, 200))
    np.save(tmp_path / "A.npy", np.asfortranarray(whole))
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    with cluster.operator(mapped) as big, cluster.operator(mapped[7:8]) as row:

        def work(case):
            op, matrix = case
            for x in np.random.default_rng(1).standard_normal((25, matrix.shape[1])):
                close(op @ x, matrix @ x, 1e-9)

        with ThreadPoolExecutor(6) as threads:
            list(threads.map(work, [(tall, TALL), (big, whole), (row, whole[7:8])] * 2))


def test_closing_frees_the_shards_the_master_and_the_stored_matrix(
    cluster, tall, eventually, monkeypatch
):
    def answer_and_close(op):
        answer = op._shards.master._process._requester.answer
        return lambda _: (answer(60), op.close())[0]

    def shards():
        def count(actor):
            return sum(len(served.shards.jobs) for served in actor._service.served.values())

        return ray.get(cluster._pool.contacts["w1"].actor.__ray_call__.remote(count))

    before = shards()
    matrix = RNG.standard_normal((101, 400))[:, ::2]
    op = cluster.operator(matrix)
    assert shards() == before + 1
    # The adjoint of one operator times another is no Gram matrix.
    close(tall.H @ op @ np.ones(200), TALL.T @ matrix.sum(axis=1))
    stored = ray.get(op._shards.master._setup.rows.reference)
    assert (stored == matrix).all()
    # An answer that comes after the closing may have been computed from erased rows.
    wait = op._shards.master.submit(op._shards._sets[0].job, 1, np.ones((200, 1)))
    monkeypatch.setattr(op._shards.master._process._requester, "answer", answer_and_close(op))
    with pytest.raises(rayshard.RunError, match="closed while it was working"):
        wait()
    # Pages that have gone back to the system read as zeros.
    assert sys.platform != "linux" or not stored[10:-10].any()
    assert shards() == before
    eventually(lambda: not psutil.pid_exists(op.master_pid))
    with pytest.raises(rayshard.RunError, match="closed"):
        op @ np.ones(200)


@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [
        (np.ones(3), {}, "2-D"),
        (np.ones((0, 3)), {}, "not empty"),
        ([[1, 2], [3]], {}, "differ in length"),
        ("no such file.npy", {}, "no such file.npy"),
        (None, {}, "not a NoneType"),
        (np.ma.masked_greater(TALL, 1), {}, "masked"),
        (TALL, {"dtype": "double64"}, "not a NumPy type"),
        ([["a"]], {}, "cannot be multiplied"),
        ([[1, 2], [3, np.inf]], {}, "infinity at row 2, column 2"),
        (TALL, {"tolerate": 3}, "at least 4 workers"),
        (TALL, {"tolerate": 0.5}, "whole number"),
        (TALL, {"tolerate": "always"}, "whole number or 'auto'"),
        (TALL, {"policy": "stream"}, "needs a scenario"),
        (TALL, {"deadline": 0}, "deadline"),
        (TALL * 1j, {"dtype": "float32"}, "would lose"),
        (scipy.sparse.coo_array((10**13, 5)), {}, "too big for memory"),
    ],
)
def test_bad_arguments_are_named(cluster, matrix, options, words):
    with pytest.raises(rayshard.InputError, match=words):
        cluster.operator(matrix, **options)


def test_a_vector_with_nan_is_refused(tall):
    with pytest.raises(rayshard.InputError, match="NaN at entry 1"):
        tall @ np.full(23, np.nan)


@pytest.mark.parametrize(
    "product",
    [
        lambda op, x: op @ x[:23],
        lambda op, x: op.matvec(x[:23]),
        lambda op, x: op.H @ x,
        lambda op, x: op.T.matmat(x[:, np.newaxis]),
        lambda op, x: op.rmatvec(x),
        lambda op, x: x @ op,
    ],
)
def test_a_mask_or_a_wrong_length_is_named_however_it_comes(tall, product):
    with pytest.raises(rayshard.InputError, match="masked entries"):
        product(tall, np.ma.masked_less(np.arange(101.0), 1))
    with pytest.raises(rayshard.InputError, match=r"needs (23|101) entries, but it has 7"):
        product(tall, np.ones(7))
    assert product(tall, np.ma.ones(101)).any()


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.deepcopy, ray.cloudpickle.dumps])
def test_copying_to_another_process_says_to_use_threads(cluster, tall, duplicate):
    for thing in cluster, tall, tall.H, 2 * tall:
        with pytest.raises(rayshard.RayshardError, match="Use threads"):
            duplicate(thing)


def test_a_dropped_cluster_stops_but_not_while_its_operator_lives(eventually):
    dropped = rayshard.Cluster(workers=1)
    pid, op = dropped.workers[0].pid, dropped.operator(TALL, tolerate=0)
    del dropped
    gc.collect()
    time.sleep(0.3)
    close(op @ np.ones(23), TALL.sum(axis=1))
    assert op.last_round.answered
    del op
    eventually(lambda: not psutil.pid_exists(pid))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_told_to_use_threads(tall):
    def use():
        with pytest.raises(rayshard.RunError, match="Use threads"):
            tall @ np.ones(23)
        tall.close()

    child = multiprocessing.get_context("fork").Process(target=use, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
    close(tall @ np.ones(23), TALL.sum(axis=1))
