import base64
import json
import math
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from rayshard.cli.report import report_command
from rayshard.errors import InputError
from rayshard.formats.runs.records import RunWriter, read_runs
from rayshard.model.delays import DelayLaw
from rayshard.model.plan import MasterPlan, NodePlan, Plan
from rayshard.model.rounds import ChunkRecord, MasterRecord, NodeRecord, RoundRecord
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.planning.policies import POLICIES
from rayshard.report.outcomes import Outcome, outcomes_of, typical_round
from rayshard.report.page.document import write_report
from rayshard.report.page.glossary import policy_line
from rayshard.report.plots import charts
from rayshard.report.plots.figures import house_style
from rayshard.report.plots.stragglers import heat_maps
from rayshard.report.plots.timeline import spans, timeline_figure

MASTER, QUICK, SLOW = "=1+1", '<script>alert("速")</script>', r"$\bad{$"
LAW = DelayLaw(0.001, 1000)
SCENARIO = Scenario("<b>s", (Master(MASTER, 10, 2),), (Worker(QUICK, (LAW,)), Worker(SLOW, (LAW,))))
NODES = (NodePlan(QUICK, (0, 1), 2, compute_share=0.5), NodePlan(SLOW, (2, 3), 2))
PLAN = Plan(SCENARIO, "stream", (MasterPlan(MASTER, 10, 5, NODES),))


def record(index, stretch=1.0):
    """The quick node returns both its chunks, and the slow one nothing."""
    chunks = tuple(
        ChunkRecord(5, *(stretch * ms / 1e3 for ms in times), used=True)
        for times in ((11, 2, 8, 10), (19, 4, 8, 18))
    )
    nodes = (
        NodeRecord(QUICK, 10, 2, "finished", 10, 0.0, chunks),
        NodeRecord(SLOW, 10, 2, "cancelled", 0, 0.0, ()),
    )
    master = MasterRecord(MASTER, 0.020 * stretch, 0.001 * stretch, 0, 0, nodes, error=3e-15)
    return RoundRecord(index, "stream", (master,))


ROUNDS = (record(0, 0.5), record(1), RoundRecord(2, "stream", (), "<i>late"), record(3, 3))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("runs")
    with RunWriter(
        directory, [PLAN], {"rounds": 9, "delays": "none", "encode_s": {"stream": 0.123}}
    ) as writer:
        for played in ROUNDS:
            writer.append(played)
        writer.revise(3, replace(PLAN, scenario=SCENARIO.scaled(3)))
    RunWriter(directory, [PLAN], {}).close()
    return directory


@pytest.fixture(scope="module")
def written(directory):
    app = typer.Typer()
    app.command()(report_command)
    result = CliRunner().invoke(app, [str(directory), "--json"], catch_exceptions=False)
    return json.loads(result.stdout)


@pytest.fixture
def page(directory, written):
    assert written["page"] == str(directory / "report.html")
    return Page(directory / "report.html")


def test_the_page_needs_no_other_file(page, written):
    pictures = [link.removeprefix("data:image/png;base64,") for link in page.links[4:]]
    assert page.links[:4] == ["data:,", "rounds.csv", "nodes.csv", "run-001.trace.json"]
    assert len(pictures) == 6 == len(written["figures"]) / 2
    assert all(base64.b64decode(picture).startswith(b"\x89PNG") for picture in pictures)


def test_every_figure_is_also_a_pdf(directory, written):
    pngs = list((directory / "figures").glob("*.png"))
    assert len(pngs) == 6
    assert all(png.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for png in pngs)


def test_names_stay_text(page):
    assert not page.tags & {"script", "b", "i"}
    assert {MASTER, QUICK, SLOW, "run-001: <b>s"} <= set(page.texts)


def test_the_table_counts_failed_rounds_and_shows_no_model_without_draws(page):
    start = page.texts.index("stream")
    rounds, mean, median, _, _, modelled = page.texts[start + 1 : start + 7]
    assert (rounds, mean, median, modelled) == ("3", "37.5 ms", "40.0 ms", "–")


def test_the_page_opens_with_the_findings_that_the_json_has(page, written):
    sentences = written["findings"][0]["sentences"]
    assert "This run had no injected delays" in sentences[0]
    assert max(map(page.texts.index, sentences)) < page.texts.index("Delay")


def test_the_page_gives_shapes_and_coding_times_and_no_quantile_that_it_cannot_know(page):
    assert {"=1+1: 10 × 2, float64", "123 ms", "1.50 ms"} <= set(page.texts)
    assert page.texts.count("too few") == 2


def test_every_policy_has_a_line_of_its_own():
    assert len({policy_line(name) for name in [*POLICIES, "unknown"]}) == len(POLICIES) + 1


def test_heat_maps_share_one_scale():
    outcomes = [Outcome(PLAN, (record(0, stretch),), ()) for stretch in (1, 20)]
    with house_style():
        quick, slow = (figure.axes[0].images[0].get_clim() for figure in heat_maps(outcomes))
    assert quick == slow == pytest.approx((1.9, 76), rel=0.05)


def test_the_page_says_what_went_wrong(page):
    text = " ".join(page.texts)
    assert "only 4 of its 9 planned rounds" in text
    assert "failed in 1 of 4 rounds" in text
    assert "round 2: <i>late" in text
    assert "changed its plan at round 3" in text
    assert "No round of this run finished" in text


def test_pandas_reads_the_rounds_and_no_name_is_a_formula(directory, written):
    rounds, nodes = (pd.read_csv(path) for path in written["tables"])
    assert rounds["run"].tolist() == ["run-001"] * 4
    assert rounds["measured_s"].tolist() == pytest.approx([0.01, 0.02, math.nan, 0.06], nan_ok=True)
    assert set(nodes["master"]) == {"'=1+1"}
    assert nodes.groupby("node")["returned_rows"].sum().to_dict() == {QUICK: 30, SLOW: 0}


def test_a_round_that_did_not_finish_cannot_be_chosen(directory):
    with pytest.raises(InputError, match=r"no finished round 2.*from 0 to 3"):
        write_report(directory, round_index=2)


def test_wasted_work_and_the_typical_round(directory):
    (outcome,) = outcomes_of(read_runs(directory)[0])
    work = outcome.work
    assert (work.used, work.unused, work.never_returned) == (10, 0, 10)
    assert (work.wasted_rows, work.wasted_time) == pytest.approx((0.5, 0.5))
    assert typical_round([outcome]) == 1


def test_a_timeline_lays_the_nodes_durations_on_the_masters_clock():
    (master,) = record(0).masters
    quick, slow = (
        [(kind, round(start * 1e3), round(end * 1e3)) for kind, start, end in spans(master, node)]
        for node in master.nodes
    )
    assert quick == [("link", 0, 5), ("compute, used", 3, 11), ("compute, used", 11, 19)]
    assert slow == [("cancelled", 0, 19)]


def test_chunks_that_came_together_are_drawn_one_after_another():
    (master,) = record(0).masters
    node = replace(master.nodes[0], chunks=master.nodes[0].chunks[-1:] * 2)
    bars = [times for kind, *times in spans(master, node) if kind != "link"]
    assert np.multiply(bars, 1e3) == pytest.approx(np.array([[3, 11], [11, 19]]))


def test_the_heat_map_shows_a_cancelled_node_as_a_lower_bound():
    with house_style():
        axes = next(heat_maps([Outcome(PLAN, ROUNDS, ())])).axes[0]
    expected = np.outer([19 / 10, 19 / 5], [0.5, 1, 0, 3])
    assert axes.images[0].get_array().filled(0) == pytest.approx(expected)
    assert axes.lines[0].get_xydata().tolist() == [[0, 1], [1, 1], [3, 1]]


def test_the_predicted_curve_is_the_plans_distribution():
    alone = replace(PLAN, masters=(MasterPlan(MASTER, 10, 5, (NodePlan(SLOW, (0, 1)),)),))
    with house_style():
        measured, predicted = charts.delay_figure([Outcome(alone, ROUNDS, ())]).axes[0].lines
    milliseconds, share = predicted.get_data()
    assert share == pytest.approx(1 - np.exp(-np.maximum(milliseconds - 10, 0) / 10), abs=1e-6)
    assert sorted(set(measured.get_xdata())) == pytest.approx([10, 20, 60])


def test_a_thousand_lanes_fit_on_a_page():
    master = record(0).masters[0]
    nodes = tuple(replace(master.nodes[0], node=f"w{i}") for i in range(1000))
    with house_style():
        figure = timeline_figure([RoundRecord(0, "stream", (replace(master, nodes=nodes),))])
    assert figure.get_figheight() < 15
    assert 50 < len(figure.axes[0].get_yticks()) <= 90
