import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rayshard.report.findings.summary import findings_of
from rayshard.report.program.summary import program_summaries
from rayshard.report.program.untolerated import between_stalls

STALLS = {"w2": [(start, start + 0.15) for start in np.arange(0.1, 3, 0.37)]}
SHARDS = {"setup_s": 2.0, "redundancy_s": 0.5, "stored_bytes": 60_000, "plain_bytes": 50_000}


def named(run, name, **settings):
    settings = run.settings | {"program": "p", "steps_in": False} | SHARDS | settings
    return replace(run, folder=Path(name), settings=settings)


def summary_of(*runs):
    (summary,) = program_summaries([findings_of(run) for run in runs])
    return summary


@pytest.fixture(scope="module")
def stalled(make_run):
    return make_run([1], STALLS)


@pytest.mark.parametrize("pause_s", [0, 0.004])
def test_the_saving_is_what_a_run_without_tolerance_loses(make_run, pause_s):
    plain, coded, calm_plain, calm_coded = (
        np.mean([record.delay_s for record in make_run([tolerate], stalls, pause_s=pause_s).rounds])
        for stalls in (STALLS, {})
        for tolerate in (0, 1)
    )
    summary = summary_of(named(make_run([1], STALLS, pause_s=pause_s), "run-001"))
    # Here parity is computed in every product, which an operator does only when someone is late.
    lost = plain * calm_coded / calm_plain - coded
    assert summary.saved_s / summary.products == pytest.approx(lost, rel=0.15)
    assert summary.paid


def test_a_master_that_steps_in_leaves_less_to_save(stalled):
    waiting, helped = (summary_of(named(stalled, "r", steps_in=s)) for s in (False, True))
    assert 0.4 * waiting.saved_s < helped.saved_s < 0.8 * waiting.saved_s


def test_the_runs_of_one_operator_share_its_costs_and_its_stalls(stalled):
    halves = [
        [replace(record, round=index) for index, record in enumerate(stalled.rounds[first::2])]
        for first in (0, 1)
    ]
    forward, adjoint = (
        named(replace(stalled, rounds=tuple(half)), f"run-00{place}", operator="a")
        for place, half in enumerate(halves, start=1)
    )
    whole, both = summary_of(named(stalled, "run-001")), summary_of(forward, adjoint)
    assert (both.operators, both.setup_s, both.extra_setup_s) == (1, 2.0, 0.5)
    assert (both.stored_bytes, both.extra_bytes) == (60_000, 10_000)
    assert both.products == whole.products == len(stalled.rounds)
    assert both.products_s == pytest.approx(sum(record.delay_s for record in stalled.rounds))
    assert both.saved_s == pytest.approx(whole.saved_s, rel=0.15)

    other = named(adjoint, "run-002", operator="b")
    assert (summary_of(forward, other).operators, summary_of(forward, other).setup_s) == (2, 4)
    found = [findings_of(run) for run in (forward, named(adjoint, "run-002", program="q"))]
    assert [summary.runs for summary in program_summaries(found)] == [("run-001",), ("run-002",)]


def test_a_dear_set_up_says_when_it_would_pay(make_run):
    run = make_run([1], STALLS, seconds=5.1, pause_s=0.008)
    summary = summary_of(named(run, "run-001", setup_s=30.0, redundancy_s=20.0))
    assert summary.paid is False
    products = int(summary.sentences[-1].split()[-2].replace(",", ""))
    assert products * summary.saved_s / summary.products == pytest.approx(20, rel=0.001)


@pytest.mark.parametrize(("seconds", "paid"), [(0.3, None), (5.1, False)])
def test_on_a_calm_cluster_coding_saves_nothing(make_run, seconds, paid):
    summary = summary_of(named(make_run([1], seconds=seconds), "run-001"))
    assert (summary.straggling_s, summary.saved_s, summary.paid) == (0, 0, paid)


def test_without_tolerance_stragglers_cost_what_a_calm_run_would_not(make_run):
    calm_s = np.mean([record.delay_s for record in make_run([0], seconds=0.5).rounds])
    summary = summary_of(named(make_run([0], STALLS), "run-001", redundancy_s=0.0))
    lost_s = summary.products_s - summary.products * calm_s
    assert summary.straggling_s == pytest.approx(lost_s, rel=0.05)
    fields = json.loads(json.dumps(summary.as_json(), allow_nan=False))
    assert (fields["saved_s"], fields["extra_bytes"], fields["paid"]) == (0, 0, None)


def test_one_calm_product_before_a_lasting_stall_is_no_measure_of_the_rest(make_run):
    first_s = make_run([1], seconds=0.1).rounds[0].delay_s
    run = named(make_run([1], {"w2": [(1.5 * first_s, 99)]}), "run-001")
    findings, summary = findings_of(run), summary_of(run)
    assert 0 < between_stalls(findings).sum() < 5
    (cost,) = findings.costs.values()
    assert summary.straggling_s / summary.products == pytest.approx(cost.measured_s - cost.calm_s)
