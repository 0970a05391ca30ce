"""A master ships rows to three workers over its one link, one worker after another."""

from pathlib import Path

import pytest

from rayshard.formats.runs.records import SavedRun
from rayshard.model.delays import DelayLaw
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.rounds import ChunkRecord, MasterRecord, NodeRecord, RoundRecord
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.report.findings.summary import findings_of

BLOCK_ROWS, LINK_S, ROW_S = 100, 16e-6, 2e-7
LAW = DelayLaw(ROW_S, 1e9, 1 / LINK_S)
WORKERS = "w1", "w2", "w3"


def shipping_run(loads, rounds=100, slow_link=None):
    """`loads` gives each policy's blocks by node."""
    scenario = Scenario(
        "s", (Master("m0", 4000, 256, LAW),), tuple(Worker(w, (LAW,)) for w in WORKERS)
    )
    plans, records, now = [], [], 1e9
    for policy, own in loads.items():
        blocks = iter(range(40))
        nodes = [NodePlan(name, tuple(next(blocks) for _ in range(n))) for name, n in own.items()]
        plans.append(Plan(scenario, policy, (MasterPlan("m0", 4000, BLOCK_ROWS, tuple(nodes)),)))
    for index in range(rounds):
        for policy, own in loads.items():
            nodes, queue_s = [], 0.0
            for name, rows in ((name, count * BLOCK_ROWS) for name, count in own.items()):
                queue_s += rows * LINK_S * (name != "m0")
                link_s = rows * LINK_S * 20 if name == slow_link else queue_s * (name != "m0")
                ready_s = link_s + rows * ROW_S
                chunk = ChunkRecord(rows, ready_s + 2e-4, link_s, rows * ROW_S, ready_s, True)
                nodes.append(NodeRecord(name, rows, 1, "finished", rows, 0.0, (chunk,)))
            delay_s = max(node.chunks[0].arrived_s for node in nodes) + 1e-4
            master = MasterRecord("m0", delay_s, 1e-4, 0, 0, tuple(nodes), started_at=now)
            records.append(RoundRecord(index, policy, (master,)))
            now += delay_s + 1e-3
    hosts = [{"name": name, "host": f"10.0.0.{name[1]}"} for name in WORKERS]
    settings = {"delays": "none", "workers": hosts}
    return SavedRun(Path("run"), "today", settings, {}, tuple(plans), tuple(records), ())


@pytest.mark.parametrize(
    "loads", [{"w1": 14, "w2": 13, "w3": 13}, {"w1": 30, "w2": 9, "w3": 1}, {"m0": 10, "w2": 30}]
)
def test_nobody_is_blamed_for_waiting_on_the_masters_link(loads):
    findings = findings_of(shipping_run({"mine": loads}))
    assert not findings.stragglers
    assert findings.costs["mine"].saving < 0.05


def test_a_slow_link_of_its_own_still_shows():
    run = shipping_run({"mine": {"w1": 14, "w2": 13, "w3": 13}}, rounds=30, slow_link="w1")
    assert [(s.node, s.kind) for s in findings_of(run).stragglers] == [("w1", "steady")]


@pytest.mark.parametrize("rounds", [20, 120])
def test_a_winner_that_used_no_worker_is_not_advised(rounds):
    loads = {"uncoded": {"w1": 14, "w2": 13, "w3": 13}, "stream": {"m0": 40}}
    findings = findings_of(shipping_run(loads, rounds))
    text = " ".join(findings.sentences)
    assert "stream left the workers idle or underused: they computed 0% of the rows" in text
    assert "--mode resident --workers-only" in text
    assert "Use " not in text
    assert findings.advice.policy is findings.advice.coding is None
    assert [entry["worker_share"] for entry in findings.as_json()["policies"]] == [1, 0]
