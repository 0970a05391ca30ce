import json
from dataclasses import replace

import pytest

from rayshard import InputError, load_scenario
from rayshard.formats.scenarios.files import scenario_from_dict, scenario_to_dict
from rayshard.formats.scenarios.saving import save_scenario
from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.clock.stalls import RandomStalls, RecordedStalls, Spell

HEAD = 'unit = "ms"\n[[masters]]\nname = "m"\nrows = 10\ncols = 2\n'
WORKER = '[[workers]]\nname = "{}"\nshift = 1\nrate = 1\n'
WHOLE = f"""{HEAD}{WORKER.format("rack")}count = 2
stalls = {{ every = 1000, length = 250, spread = 125, speed = 0.5, group = "a" }}
{WORKER.format("listed")}stalls = {{ period = 4000, timeline = [[0, 500], [500, 250, 0.5]] }}
{WORKER.format("filed")}stalls = {{ period = 4000, timeline = "w.csv" }}
[costs]
result = 125
[[shared_cores]]
nodes = ["m", "rack"]
cores = 2
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, timeline="start_s,length,speed\r\n0,500,0\r\n0.5,250,0.5\r\n\r\n"):
        (tmp_path / "w.csv").write_text(timeline)
        (tmp_path / "s.toml").write_text(text)
        return load_scenario(tmp_path / "s.toml")

    return loaded


def test_every_form_is_read_in_seconds(load):
    scenario = load(WHOLE)
    rack = RandomStalls(1, 0.25, 0.125, 0.5, "a")
    record = RecordedStalls(4, (Spell(0, 0.5), Spell(0.5, 0.25, 0.5)))
    assert scenario.stalls == {"rack-1": rack, "rack-2": rack, "listed": record, "filed": record}
    assert scenario.costs == Costs(result=0.125)
    assert scenario.shared_cores == (SharedCores(("m", "rack-1", "rack-2"), (2,)),)


def test_they_come_back_from_a_run_record_and_from_a_file(load, tmp_path):
    scenario = load(WHOLE)
    assert scenario_from_dict(json.loads(json.dumps(scenario_to_dict(scenario)))) == scenario
    save_scenario(tmp_path / "s.toml", scenario, "us")
    assert load_scenario(tmp_path / "s.toml") == scenario
    fewer = scenario_from_dict(scenario_to_dict(replace(scenario, workers=scenario.workers[1:])))
    assert fewer.shared_cores[0].nodes == ("m", "rack-2")


def test_only_a_scenario_that_needs_format_2_asks_for_it(load):
    assert scenario_to_dict(load(WHOLE))["format"] == 2
    calm = load(HEAD + WORKER.format("w") + "stalls = { period = 1, timeline = [] }")
    assert scenario_to_dict(calm)["format"] == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("stalls = 3", "stalls of worker 'w' should be a table"),
        ("stalls = { every = 3 }", "either every and length"),
        ("stalls = { every = 3, lenght = 1 }", "Did you mean 'length'"),
        ("stalls = { every = 3, length = 4 }", "must be the longer"),
        ("stalls = { every = 3, length = 3 }", "no time to work"),
        ("stalls = { every = 3, length = 1, speed = 2 }", "stalls.speed .* less than 1"),
        ("stalls = { every = 3, length = 1, spread = 99 }", "spread of 99"),
        ("stalls = { period = 9, timeline = [[1, 1]], speed = 0.5 }", "only period and timeline"),
        ("stalls = { period = 9, timeline = [[1, 3], [2, 1]] }", "Entry 2 .* before the one above"),
        ("stalls = { period = 9, timeline = [[8, 3]] }", "longer period"),
        ("stalls = { period = 9, timeline = [[8]] }", "a start, a length"),
        ("stalls = { period = 9, timeline = [[1, 1, 4]] }", "fraction below 1"),
        ('stalls = { period = 9, timeline = "gone.csv" }', "gone.csv"),
        ('[[shared_cores]]\nnodes = ["v"]\ncores = 1', "'v' in shared_cores"),
        ('[[shared_cores]]\nnodes = ["w"]\ncores = 0', "shared_cores.cores .* greater than 0"),
        ("[costs]\ntask = -1", "costs.task"),
        (
            'stalls = { every = 3, length = 1, group = "g" }\n'
            + WORKER.format("v")
            + 'stalls = { every = 4, length = 1, group = "g" }',
            "rest of group 'g'",
        ),
    ],
)
def test_a_mistake_is_named(load, keys, message):
    with pytest.raises(InputError, match=message):
        load(HEAD + WORKER.format("w") + keys)


@pytest.mark.parametrize(
    ("timeline", "message"),
    [
        ("", "header such as"),
        ("1,2\n", "header such as"),
        ("start_h,length_h\n1,2\n", "header such as"),
        ("start,length\n1,2\nx,3\n", "Line 3 .* only numbers"),
        ("start,length\n1,nan\n", "Line 2 .* a start, a length"),
    ],
)
def test_a_bad_timeline_file_is_named(load, timeline, message):
    with pytest.raises(InputError, match=message):
        load(WHOLE, timeline)
