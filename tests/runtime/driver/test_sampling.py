import time

import numpy as np

import rayshard
from rayshard.formats.runs.records import read_runs
from rayshard.report.findings.summary import findings_of
from rayshard.report.program.summary import program_summaries


def test_a_recorded_program_learns_that_a_worker_was_paused(
    ray_running, frozen, eventually, tmp_path
):
    matrix = np.random.default_rng(0).standard_normal((600, 50))

    def multiply_for(seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            operator.matvec(matrix[0])

    def sampled():
        multiply_for(0.2)
        files = tmp_path.glob("*/counters.jsonl")
        return any(f'"{victim.name}"' in path.read_text() for path in files)

    with rayshard.Cluster(3, out=tmp_path) as cluster:
        operator, victim = cluster.operator(matrix), cluster.workers[1]
        eventually(sampled)
        with frozen(victim.pid):
            multiply_for(1.5)
        eventually(lambda: operator.matvec(matrix[0]).any() and answered(operator, victim.name))
        multiply_for(0.3)

    (run,) = read_runs(tmp_path)
    assert {(own.node, own.master) for own in run.counters} >= {("w1", False), ("m0", True)}
    findings = findings_of(run)
    (entry,) = (s for s in findings.as_json()["stragglers"] if s["node"] == victim.name)
    assert (entry["cause"], entry["host"]) == ("paused", victim.host)
    (program,) = program_summaries([findings])
    assert (program.operators, program.products) == (1, run.settings["products"])
    assert 0.3 * matrix.nbytes < program.extra_bytes < 0.7 * matrix.nbytes


def answered(operator, name):
    return any(n.node == name and n.dispatched_s is not None for n in operator.last_round.nodes)
