import re
import warnings

import pytest

import rayshard
from rayshard.model.delays import DelayLaw
from rayshard.model.scenario import Master, Scenario, Worker
from rayshard.planning.effort import SECONDS_PER_TERM, warn_if_slow
from rayshard.planning.policies import POLICIES

LAW = DelayLaw(1e-3, 1e3)


def alike(masters, workers, own=LAW):
    laws = (LAW,) * masters
    return Scenario(
        "alike",
        tuple(Master(f"m{m}", 1000, 4, own) for m in range(masters)),
        tuple(Worker(f"w{n}", laws) for n in range(workers)),
    )


def advice(scenario, policy):
    with pytest.warns(UserWarning, match=f"{re.escape(policy)} will take roughly") as caught:
        warn_if_slow(scenario, policy)
    return re.findall(r"([\w+-]+) \(\d+ \w+\)", str(caught[0].message))


def test_the_warning_comes_before_the_work_and_points_at_the_caller(monkeypatch):
    def never_ends(scenario, options):
        raise KeyboardInterrupt

    monkeypatch.setitem(POLICIES, "stream", never_ends)
    with (
        pytest.warns(UserWarning, match="1,000 masters and 10,000 workers") as caught,
        pytest.raises(KeyboardInterrupt),
    ):
        rayshard.plan(alike(1000, 10_000))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("policy", ["stream", "direct", "fractional", "uncoded-balanced"])
def test_at_the_limit_it_names_policies_that_draw_no_warning(policy):
    largest = alike(1000, 10_000)
    quicker = advice(largest, policy)
    assert "simple+sca" in quicker
    with warnings.catch_warnings(action="error"):
        for name in quicker:
            warn_if_slow(largest, name)


def test_with_too_few_workers_it_names_only_policies_that_share_them():
    assert "simple+sca" in advice(alike(1000, 900), "direct")
    quicker = advice(alike(1000, 900, own=None), "direct")
    assert "fractional+sca" in quicker
    assert not {"simple+sca", "iterated+sca"} & set(quicker)


def test_ordinary_sizes_draw_no_warning():
    assert SECONDS_PER_TERM.keys() <= POLICIES.keys()
    with warnings.catch_warnings(action="error"):
        for policy in POLICIES:
            warn_if_slow(alike(20, 1000), policy)
