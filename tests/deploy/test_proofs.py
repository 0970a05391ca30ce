"""The proofs' own sums: a wrong one would pass a runtime that misses its targets."""

import math

import pytest
from proofs.membership import Change
from support.targets import Targets


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        # Each second: whether Ray lists the machine, whether its worker is listed, the tolerance.
        (["111", "011", "000", "000", "001"], 3),
        (["111", "001", "000", "001"], 2),
        (["111", "101", "001"], 0),
        (["111", "011", "011"], math.inf),
        (["111", "001", "000"], math.inf),
    ],
)
def test_a_loss_lasts_from_rays_report_until_the_tolerance_is_back_for_good(seconds, expected):
    states = [
        {"time": time, "alive": ["a"] * alive, "workers": ["a"] * listed, "tolerance": tolerance}
        for time, (alive, listed, tolerance) in enumerate(map(int, text) for text in seconds)
    ]
    assert Change(joins=False, address="a").seconds(states) == expected


@pytest.mark.parametrize(("found", "status"), [(2, 0), (2.1, 1), (math.nan, 1), (math.inf, 1)])
def test_a_miss_shows_in_the_text_and_the_status(capsys, found, status):
    targets = Targets()
    targets.at_most("shares", found, 2)
    assert targets.exit_status() == status
    assert ("MISSED" in capsys.readouterr().out) == bool(status)
