import json
import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support.made_runs import ticks_of

from rayshard.formats.runs.records import Revision
from rayshard.report.findings.summary import findings_of


def stalls_of(length_s, every_s, first_s, until_s=3):
    return [(start, start + length_s) for start in np.arange(first_s, until_s, every_s)]


TWO = {"w2": stalls_of(0.1, 0.41, 0.1), "w6": stalls_of(0.06, 0.29, 0.2)}


def lengths(findings):
    return {straggler.node: straggler.stall_s for straggler in findings.stragglers}


@pytest.mark.parametrize("tolerances", [[0], [1], [2], [0, 2]])
def test_stalls_are_named_and_measured_whether_or_not_rounds_wait(make_run, tolerances):
    findings = findings_of(make_run(tolerances, TWO))
    assert lengths(findings) == pytest.approx({"w2": 0.1, "w6": 0.06}, rel=0.12)
    assert {straggler.kind for straggler in findings.stragglers} == {"stalls"}
    assert findings.advice.coding
    assert findings.advice.tolerate == 2
    assert findings.advice.memory_bytes == 6000 * 1000 * 8 * 6 / 4


def test_a_sample_of_the_products_shows_the_same_stalls(make_run):
    run = make_run([2], TWO)
    sample = run.rounds[::3]
    findings = findings_of(replace(run, rounds=sample, weights={r.round: 3 for r in sample}))
    assert lengths(findings) == pytest.approx({"w2": 0.1, "w6": 0.06}, rel=0.15)


def test_time_that_the_program_spends_elsewhere_is_no_stall(make_run):
    stalls = {
        "w2": [(s, s + 0.2) for s in np.random.default_rng(0).uniform(0.3, 1.7, 200).cumsum()]
    }
    findings = findings_of(make_run([0], stalls, seconds=200, pause_s=0.7))
    assert lengths(findings) == pytest.approx({"w2": 0.2}, rel=0.25)


def test_without_clock_times_a_length_is_a_lower_bound(make_run):
    run = make_run([0], TWO)
    rounds = [replace(r, masters=(replace(r.masters[0], started_at=None),)) for r in run.rounds]
    findings = findings_of(replace(run, rounds=tuple(rounds)))
    assert lengths(findings).keys() == {"w2", "w6"}
    assert "times for at least" in " ".join(findings.sentences)


@pytest.mark.parametrize("tolerances", [[0], [1], [0, 1]])
def test_a_quiet_cluster_gets_no_blame_and_no_coding(make_run, tolerances):
    hiccups = {"w3": [(1, 1.04)], "w4": [(2, 2.05)]}
    findings = findings_of(make_run(tolerances, hiccups, seconds=5.1))
    assert not findings.stragglers
    assert (findings.advice.coding, findings.advice.tolerate) == (False, 0)
    assert not any(f"w{number}" in " ".join(findings.sentences) for number in range(1, 7))


def test_a_win_on_a_quiet_cluster_is_not_put_down_to_coding(make_run):
    run = make_run([0, 1], seconds=5.1)
    rounds = [
        replace(r, masters=(replace(m, delay_s=m.delay_s + 0.003, decode_s=m.decode_s + 0.003),))
        if r.policy == "tolerate=0"
        else r
        for r in run.rounds
        for m in r.masters
    ]
    advice = findings_of(replace(run, rounds=tuple(rounds))).advice
    assert advice.coding is False
    assert "tolerate=1 was faster here, but no straggler explains its lead" in advice.text


def test_a_node_that_is_always_last_is_not_blamed_but_said_to_be_unseen(make_run):
    run = make_run([1], slowdown=lambda node, time: 1.3 if node == "w6" else 1, seconds=1)
    assert all(record.masters[0].nodes[-1].status == "cancelled" for record in run.rounds)
    findings = findings_of(run)
    assert not findings.stragglers
    assert "does not show the speed of 1 node" in " ".join(findings.sentences)


@pytest.mark.parametrize(
    "trouble", [{"stalls": TWO}, {"slowdown": lambda node, time: 4 if node == "w3" else 1}]
)
def test_the_delay_without_stragglers_is_that_of_the_cluster_left_alone(make_run, trouble):
    alone = np.mean([record.delay_s for record in make_run([0], seconds=1).rounds])
    (cost,) = findings_of(make_run([0], **trouble)).costs.values()
    assert cost.measured_s > 1.3 * alone
    assert cost.calm_s == pytest.approx(alone, rel=0.05)
    assert sum(cost.by_node.values()) == pytest.approx(cost.measured_s - cost.calm_s, rel=0.01)


@pytest.mark.parametrize("since_s", [0, 1])
def test_a_slow_node_is_steady_and_needs_no_coding(make_run, since_s):
    run = make_run([0], slowdown=lambda n, t: 8 if n == "w3" and t >= since_s else 1, seconds=5)
    findings = findings_of(run)
    (straggler,) = findings.stragglers
    assert (straggler.node, straggler.kind) == ("w3", "steady")
    assert straggler.slowdown == pytest.approx(8, rel=0.1)
    changed = sum(record.masters[0].started_at < 1e9 + since_s for record in run.rounds)
    assert (straggler.first_round or 0) == pytest.approx(changed, abs=35)
    assert findings.advice.coding is False
    assert "adapt=True" in findings.advice.text


@pytest.mark.parametrize("stalls", [{}, TWO])
def test_batches_among_single_vectors_are_no_stalls(make_run, stalls):
    run = make_run(
        [1],
        stalls,
        slowdown=lambda node, time: 12 if time % 0.2 < 0.03 else 1,
        seconds=3 if stalls else 5.1,
    )
    findings = findings_of(run)
    assert lengths(findings).keys() == stalls.keys()
    assert findings.advice.coding == bool(stalls)
    assert "as a batch of vectors does" in " ".join(findings.sentences)


def test_a_node_with_few_but_full_sparse_rows_is_not_slow(make_run):
    def with_few_rows(master):
        first, *rest = master.nodes
        first = replace(first, rows=10, used_rows=10, chunks=(replace(first.chunks[0], rows=10),))
        return replace(master, nodes=(first, *rest))

    run = make_run([0], seconds=0.5)
    rounds = [replace(r, masters=(with_few_rows(r.masters[0]),)) for r in run.rounds]
    assert not findings_of(replace(run, rounds=tuple(rounds))).stragglers


def test_spare_copies_count_as_memory_and_not_as_matrix(make_run):
    run = make_run([0], TWO)
    (plan,) = run.plans
    nodes = [replace(n, spare_blocks=((n.blocks[0] + 1) % 6,)) for n in plan.masters[0].nodes]
    plan = replace(plan, masters=(replace(plan.masters[0], nodes=tuple(nodes)),))
    settings = run.settings | {"tolerate": 1, "stored_bytes": 2_000_000}
    advice = findings_of(replace(run, plans=(plan,), settings=settings)).advice
    assert (advice.tolerate, advice.memory_factor, advice.memory_bytes) == (2, 3, 3_000_000)


def test_an_operator_with_a_policy_is_not_told_to_adapt(make_run):
    run = make_run([0], slowdown=lambda node, time: 3 if node == "w3" else 1, seconds=2.1)
    advice = findings_of(replace(run, settings=run.settings | {"tolerate": None})).advice
    assert "with a new profile" in advice.text


def test_a_plan_that_spares_its_slow_node_is_kept(make_run):
    run = make_run([0], slowdown=lambda node, time: 3 if node == "w3" else 1, seconds=2.1)
    (plan,) = run.plans
    blocks = iter(range(16))
    nodes = tuple(
        replace(node, blocks=tuple(islice(blocks, 1 if node.node == "w3" else 3)))
        for node in plan.masters[0].nodes
    )
    lighter = replace(plan, masters=(replace(plan.masters[0], block_rows=375, nodes=nodes),))
    revised = replace(run, revisions=(Revision(run.rounds[-1].round, lighter),))
    assert "already gives the slow nodes fewer rows" in findings_of(revised).advice.text


def test_a_worker_that_is_slow_for_one_master_of_three_is_named(make_run):
    slow = make_run([0], slowdown=lambda node, time: 2 if node == "w3" else 1, seconds=0.5)
    calm = make_run([0], seconds=0.5)
    (plan,) = slow.plans
    masters = [replace(plan.scenario.masters[0], name=f"m{number}") for number in range(3)]
    workers = [replace(worker, laws=worker.laws * 3) for worker in plan.scenario.workers]
    plan = replace(
        plan,
        scenario=replace(plan.scenario, masters=tuple(masters), workers=tuple(workers)),
        masters=plan.masters * 3,
    )
    rounds = [
        replace(own, masters=own.masters + other.masters * 2)
        for own, other in zip(slow.rounds, calm.rounds, strict=False)
    ]
    (straggler,) = findings_of(replace(slow, plans=(plan,), rounds=tuple(rounds))).stragglers
    assert (straggler.node, straggler.kind) == ("w3", "steady")


@pytest.mark.parametrize(("explained", "warned"), [(0.4, True), (0.9, False)])
def test_overhead_that_drowns_injected_delays_is_pointed_out(make_run, explained, warned):
    run = make_run([0], seconds=0.2)
    rounds = [
        replace(r, masters=(replace(r.masters[0], modelled_s=explained * r.delay_s),))
        for r in run.rounds
    ]
    text = " ".join(findings_of(replace(run, rounds=tuple(rounds))).sentences)
    assert ("Overhead" in text) == ("2.5 times as long as its injected" in text) == warned


def test_a_worker_that_never_returns_is_lost(make_run):
    run = make_run([1], {"w1": [(1, 1e6)]})
    (straggler,) = findings_of(run).stragglers
    assert (straggler.node, straggler.kind) == ("w1", "lost")
    assert run.rounds[straggler.first_round].masters[0].started_at - 1e9 == pytest.approx(1, 0.03)


def test_workers_of_one_machine_count_once(make_run):
    run = make_run([2], {"w1": TWO["w2"], "w2": TWO["w2"]})
    workers = [{"name": f"w{n + 1}", "host": f"10.0.0.{n // 2}"} for n in range(6)]
    advice = findings_of(replace(run, settings=run.settings | {"workers": workers})).advice
    assert (advice.tolerate, advice.memory_factor) == (1, 1.5)


def test_coding_is_not_advised_against_stalls_of_all_at_once(make_run):
    findings = findings_of(make_run([1], {f"w{n + 1}": TWO["w2"] for n in range(6)}))
    assert findings.advice.coding is False
    assert "stalls struck every worker at once" in findings.advice.text


def test_too_few_rounds_are_said_to_be_so(make_run):
    findings = findings_of(make_run([0, 1], seconds=0.03))
    text = " ".join(findings.sentences)
    assert "too few rounds for a p95" in text
    assert "No winner" in text
    assert "No straggler" not in text
    fields = json.loads(json.dumps(findings.as_json(), allow_nan=False))
    assert fields["policies"][0]["p95_s"] is fields["advice"]["coding"] is None


def test_a_brief_run_gets_no_advice_but_a_length_that_would_do(make_run):
    brief = findings_of(make_run([0, 1], seconds=0.3))
    assert brief.advice.coding is brief.advice.policy is None
    assert "No straggler" not in " ".join(brief.sentences)
    assert f"--rounds {brief.advice.rounds_needed} or more" in brief.advice.text
    rounds_a_second = len(brief.outcomes[0].rounds) / 0.3
    assert 5 < brief.advice.rounds_needed / rounds_a_second < 7


def test_long_and_short_stalls_are_counted_apart(make_run):
    stalls = {"w2": [(0.2, 0.8), (1.0, 1.6), *stalls_of(0.05, 0.2, 1.8)]}
    findings = findings_of(make_run([0], stalls))
    (straggler,) = findings.stragglers
    assert [(group.count, group.length_s) for group in straggler.stall_groups] == [
        (2, pytest.approx(0.6, rel=0.02)),
        (6, pytest.approx(0.05, rel=0.1)),
    ]
    assert re.search(
        r"w2 stalled twice for about \d+ ms each and 6 times for about [\d.]+ ms each "
        r"\(in all, (49|50)% of the recorded time",
        " ".join(findings.sentences),
    )


def test_a_stall_does_not_reach_back_across_a_break_in_the_record(make_run):
    run = make_run([1], {"w2": [(0.2, 1.0), (1.2, 1.8)]}, seconds=2)
    # The program was away for a minute, in the midst of the first stall.
    rounds = [
        replace(r, masters=(replace(m, started_at=m.started_at + 60 * (m.started_at > 1e9 + 0.6)),))
        for r in run.rounds
        for m in r.masters
    ]
    (straggler,) = findings_of(replace(run, rounds=tuple(rounds))).stragglers
    assert straggler.stalled_share == pytest.approx(0.7, rel=0.05)


@pytest.mark.parametrize(("length_s", "every_s"), [(0.15, 0.45), (0.05, 0.17)])
@pytest.mark.parametrize("guilty", [{}, {"w2": [(0.33, 0.55), (1.7, 1.9), (2.6, 2.8)]}])
def test_a_paused_master_is_blamed_in_place_of_its_workers(make_run, guilty, length_s, every_s):
    pauses = stalls_of(length_s, every_s, 0.1, 5)
    stalls = {f"w{n}": sorted(pauses + guilty.get(f"w{n}", [])) for n in range(1, 7)}
    counters = ticks_of("m0", pauses, 6), *(ticks_of(node, own, 6) for node, own in guilty.items())
    findings = findings_of(replace(make_run([0], stalls, seconds=5), counters=counters))
    assert {s.node for s in findings.stragglers} == {"m0", *guilty}
    assert findings.stragglers[0].cause == "paused"
    assert findings.advice.tolerate == (1 if guilty else None)
    assert ("The master itself was held up" in findings.advice.text) == (not guilty)


@pytest.mark.parametrize(("factor", "warned"), [(0.5, False), (3, True)])
def test_a_delay_far_from_the_prediction_is_pointed_out(make_run, factor, warned):
    run = make_run([0], slowdown=lambda node, time: factor, seconds=0.5)
    text = " ".join(findings_of(replace(run, settings={"delays": "none"})).sentences)
    assert bool(re.search(r"took 1\d.\d ms on average. The scenario predicts 3", text)) == warned
    assert ("does not describe this run" in text) == warned


@pytest.mark.parametrize("changes", [[], ["It was raised."]])
def test_an_automatic_tolerance_is_accounted_for(make_run, changes):
    run = make_run([0], seconds=0.1)
    settings = run.settings | {"tolerate": "auto", "tolerance_changes": changes}
    said = findings_of(replace(run, settings=settings)).sentences[1]
    assert [said] == (changes or ["The automatic tolerance never changed."])
