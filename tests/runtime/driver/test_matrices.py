"""Sparse matrices, row sources and files, on real workers."""

import os
import signal
import threading

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from scipy.sparse import linalg

import rayshard
from rayshard.coding.sparse import csr_bytes

RNG = np.random.default_rng(0)
SPARSE = scipy.sparse.random_array((400, 150), density=0.03, rng=RNG, format="csr")
DENSE = RNG.standard_normal((3000, 200))


@pytest.fixture(scope="module")
def cluster(ray_running):
    with rayshard.Cluster(workers=3) as cluster:
        yield cluster


def agrees(op, matrix, tolerance=1e-9):
    for operator, plain in (op, matrix), (op.H, matrix.conj().T):
        vectors = RNG.standard_normal((plain.shape[1], 2))
        np.testing.assert_allclose(operator @ vectors, plain @ vectors, rtol=0, atol=tolerance)


def kill_and_wait(cluster, operators, eventually):
    victim = cluster.workers[0]
    os.kill(victim.pid, signal.SIGKILL)
    eventually(lambda: len(cluster.workers) == 3 and victim not in cluster.workers)
    eventually(lambda: all(op.tolerance == 1 for op in operators))


def test_a_sparse_matrix_is_copied_and_its_adjoint_takes_no_more(cluster, frozen):
    with cluster.operator(SPARSE, patience=600) as op:
        stored = op.stored_bytes
        agrees(op, SPARSE)
        assert "copies" in repr(op)
        assert op.tolerance == 1
        assert stored == op.stored_bytes <= 2.2 * csr_bytes(SPARSE)
        with frozen(cluster.workers[0].pid):
            for _ in range(3):
                agrees(op, SPARSE)
                assert op.last_round.recomputed_rows == 0
            assert {node.copy_of for node in op.last_round.nodes} >= {cluster.workers[0].name}
        values = linalg.svds(op, k=2, return_singular_vectors=False, rng=0)
        np.testing.assert_allclose(np.sort(values), np.linalg.svdvals(SPARSE.toarray())[1::-1])


def test_an_untidy_complex_matrix_is_right_and_is_left_as_it_was(cluster):
    values = np.array([1 + 2j, 3, 4j, -1, 5], np.complex64)
    indices, pointers = np.array([7, 2, 7, 0, 49]), np.r_[0, 3, [3] * 5, 5, 5]
    matrix = scipy.sparse.csr_matrix((8, 50), dtype=np.complex64)
    matrix.data, matrix.indices, matrix.indptr = values.copy(), indices.copy(), pointers.copy()
    with cluster.operator(matrix) as op:
        agrees(op, matrix.toarray(), 1e-5)
        np.testing.assert_allclose(op.T @ np.ones(8), matrix.toarray().sum(axis=0), atol=1e-5)
    assert matrix.indices.tolist() == indices.tolist()
    assert matrix.data.tolist() == values.tolist()


def test_a_nearly_full_sparse_matrix_gets_parity(cluster):
    with cluster.operator(scipy.sparse.csc_array(DENSE[:60])) as op:
        assert "MDS parity" in repr(op)
        assert op.stored_bytes <= 1.5 * DENSE[:60].nbytes
        agrees(op, DENSE[:60])


def test_sources_outlive_a_worker_even_when_their_data_is_gone(
    cluster, tmp_path, monkeypatch, eventually, frozen, caplog
):
    monkeypatch.setattr("rayshard.runtime.driver.matrix.SMALL_BYTES", 0)
    zarr.save_array(tmp_path / "A.zarr", DENSE)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        from_hdf5 = cluster.operator(file.create_dataset("A", data=DENSE))
    (tmp_path / "A.h5").unlink()
    from_zarr = cluster.operator(tmp_path / "A.zarr")
    zarr.open_array(tmp_path / "A.zarr", mode="r+")[5] = 1
    sparse = cluster.operator(rayshard.RowSource(lambda a, b, S=SPARSE: S[a:b], SPARSE.shape))
    with from_hdf5, from_zarr, sparse:
        kill_and_wait(cluster, [from_hdf5, from_zarr, sparse], eventually)
        with frozen(cluster.workers[1].pid):
            agrees(sparse, SPARSE)
            for op in from_hdf5, from_zarr:
                np.testing.assert_allclose(op @ np.ones(200), DENSE.sum(axis=1), atol=1e-9)
    assert "rebuilt from the workers' shards" in caplog.text


def test_a_source_that_cannot_travel_is_read_here_and_makes_up_for_lost_workers(cluster, frozen):
    lock = threading.Lock()

    def read(start, stop):
        with lock:
            return DENSE[start:stop]

    with cluster.operator(rayshard.RowSource(read, DENSE.shape), patience=0.2) as op:
        agrees(op, DENSE)
        with frozen(*(worker.pid for worker in cluster.workers[:2])):
            agrees(op, DENSE)
            assert op.last_round.recomputed_rows > 0


def faulty(fault):
    def read(start, stop):
        rows = np.ones((stop - start, 200))
        if fault == "random":
            return np.random.default_rng().random(rows.shape)
        if stop > 2900 and fault == "raises":
            raise KeyError("no such rows")
        rows[np.arange(start, stop) == 2950, 3] = np.nan
        return rows[1:] if stop > 2900 and fault == "shape" else rows

    return rayshard.RowSource(read, (3000, 200))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raises", r"rows \d+:3000 of A failed: KeyError"),
        ("shape", r"rows \d+:3000 of A gave shape"),
        ("nan", "NaN at row 2951, column 4"),
        ("random", "other values for rows 0:"),
    ],
)
def test_a_faulty_source_gets_an_error_that_names_the_rows(cluster, fault, words):
    with pytest.raises(rayshard.InputError, match=words):
        cluster.operator(faulty(fault))


def test_a_source_too_big_for_the_machines_is_refused_before_it_is_read(cluster):
    source = rayshard.RowSource(lambda start, stop: np.ones((stop - start, 10)), (10**13, 10))
    with pytest.raises(rayshard.InputError, match="too big for memory"):
        cluster.operator(source)
