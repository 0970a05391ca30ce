import json
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import pytest

from rayshard.report.findings.summary import findings_of
from rayshard.report.page import trace


@pytest.fixture(scope="module")
def findings(make_run):
    return findings_of(make_run([0, 1], {"w2": [(0.1, 1.3)]}, seconds=1.6))


def tracks_of(findings, path, around=0):
    trace.write_trace(path, findings.clock, findings.stalls, around)
    events = json.loads(path.read_text())["traceEvents"]
    names = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    tracks = defaultdict(list)
    for event in events:
        if event["ph"] == "X":
            tracks[names[event["tid"]]].append(event)
    return tracks


def test_slices_keep_their_clock_times_and_never_overlap(findings, tmp_path):
    tracks = tracks_of(findings, tmp_path / "trace.json")
    rounds = [event for event in tracks.pop("rounds") if event["name"] != "decode"]
    masters = [record.masters[0] for record in findings.run.rounds]
    assert [e["dur"] for e in rounds] == pytest.approx([m.delay_s * 1e6 for m in masters], abs=1)
    starts = [(master.started_at - 1e9) * 1e6 for master in masters]
    assert [event["ts"] for event in rounds] == pytest.approx(starts, abs=2)
    assert [event["dur"] for event in tracks["w2"]] == pytest.approx([1.2e6], rel=0.02)
    for events in [rounds, *tracks.values()]:
        for before, after in pairwise(events):
            assert before["ts"] + before["dur"] <= after["ts"]


def test_copies_that_one_node_computes_at_once_get_a_track_each(make_run, tmp_path):
    run = make_run([0], seconds=0)
    (master,) = run.rounds[0].masters
    copies = tuple(replace(master.nodes[0], copy_of=late) for late in ("w2", "w2", "w3"))
    record = replace(run.rounds[0], masters=(replace(master, nodes=master.nodes + copies),))
    tracks = tracks_of(findings_of(replace(run, rounds=(record,))), tmp_path / "trace.json")
    assert [len(tracks[f"node w1 (copy {number})"]) for number in (1, 2, 3)] == [1, 1, 1]


def test_a_long_run_is_cut_around_the_chosen_round(findings, tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "MOST_SLICES", 108)
    tracks = tracks_of(findings, tmp_path / "trace.json", around=20)
    assert {event["args"]["round"] for event in tracks["rounds"]} == {19, 20, 21}
