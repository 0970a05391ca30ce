"""Operators on a scenario's workers: policies, injected delays and records."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import rayshard
from rayshard.formats.runs.records import read_runs
from rayshard.model.delays import DelayLaw, DelaySource, Slowdown
from rayshard.model.scenario import Master, Scenario, Worker

A = np.random.default_rng(0).standard_normal((240, 12))
STEADY = DelayLaw(shift=1e-3, rate=1e5)
SCENARIO = Scenario(
    "test",
    (Master("a", 2400, 12), Master("b", 2400, 12, law=STEADY)),
    (
        *(Worker(f"w{number}", (STEADY, STEADY.scaled(0.5))) for number in range(2)),
        *(Worker(f"s{number}", (STEADY,) * 2, slowdown=Slowdown(0, 2)) for number in range(2)),
    ),
)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def cluster(ray_running, out):
    with rayshard.Cluster(scenario=SCENARIO, delays="model", out=out) as cluster:
        yield cluster


def checked(op, matrix=A):
    vector = np.arange(matrix.shape[1])
    np.testing.assert_allclose(op @ vector, matrix @ vector, rtol=0, atol=1e-8)


def test_a_planned_operator_has_statistics_and_weights(cluster):
    with cluster.operator(A[:24], policy="simple") as op:
        np.testing.assert_allclose(op.std(0), A[:24].std(0), rtol=1e-13)
        np.testing.assert_allclose(op.norm(1), np.linalg.norm(A[:24], axis=1), rtol=1e-13)
        checked(op.gram(A[:24, 0]), A[:24].T * A[:24, 0] @ A[:24])


def test_slow_workers_finished_parts_count_and_products_are_recorded(cluster, out):
    with cluster.operator(A) as op:
        for _ in range(3):
            checked(op)
        record = op.last_round
        checked(op.T, A.T)
    # Shards take 80 ms, or 160. Without partial work a product would take 160.
    assert record.modelled_s == pytest.approx(0.081, abs=0.005)
    assert record.delay_s >= record.modelled_s
    assert record.recomputed_rows == 0
    assert any(0 < node.used_rows < node.rows for node in record.nodes)
    *_, forward, adjoint = read_runs(out)
    assert [len(forward.rounds), len(adjoint.rounds)] == [3, 1]
    assert forward.rounds[-1].masters[0].delay_s == pytest.approx(record.delay_s, rel=1e-4)


def test_two_operators_get_their_masters_parts_of_the_joint_plan(cluster):
    resized = replace(SCENARIO, masters=tuple(replace(m, rows=240) for m in SCENARIO.masters))
    joint = rayshard.plan(resized, "simple+sca", mode="resident")
    for index, planned in enumerate(joint.masters):
        with cluster.operator(A, policy="simple+sca", master=planned.name) as op:
            for round_index in range(2):
                checked(op)
                nodes = op.last_round.nodes
                loads = {node.node: planned.node_rows(node) for node in planned.nodes}
                assert {node.node: node.rows for node in nodes} == loads
                law, name = SCENARIO.law(index, nodes[0].node), nodes[0].node
                slowdown = getattr(SCENARIO.workers_by_name.get(name), "slowdown", None)
                source = DelaySource(law, 0, planned.name, name, slowdown)
                assert nodes[0].compute_draw_s == source.draw(round_index)[1]


def test_a_policy_gives_a_sparse_matrix_an_mds_code(cluster):
    band = scipy.sparse.eye_array(240, 900, k=5)
    with cluster.operator(band, policy="stream") as op:
        checked(op, band)
        assert "MDS parity, stream" in repr(op)
        assert op.stored_bytes < 240 * 900 * 8 / 4
        checked(op.H, band.T)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"policy": "steam"}, "Did you mean 'stream'"),
        ({"master": "c"}, "Its masters are a, b"),
        ({"policy": "stream", "adapt": True}, "not both"),
    ],
)
def test_bad_planning_is_named(cluster, options, words):
    with pytest.raises(rayshard.InputError, match=words):
        cluster.operator(A, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delays": "model"}, "needs a scenario"),
        ({"delays": "some"}, "one of model, none, trace"),
        ({"workers": 2, "scenario": "demo"}, "not both"),
        ({"scenario": "demo", "delays": "trace"}, "no samples"),
        ({"scenario": {"masters": [{"name": "m", "rows": 9, "cols": 2}]}}, "The scenario"),
    ],
)
def test_a_bad_scenario_is_refused_before_ray_starts(options, words):
    with pytest.raises(rayshard.InputError, match=words):
        rayshard.Cluster(**options)
