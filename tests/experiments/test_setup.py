import pytest

import rayshard
from rayshard.experiments.setup import run_limits
from rayshard.model.clock.stalls import RandomStalls, RecordedStalls, Spell
from rayshard.model.delays import DelayLaw
from rayshard.model.scenario import Master, Scenario, Worker


@pytest.mark.parametrize(
    "stalls", [RandomStalls(5000, 500), RecordedStalls(5000, (Spell(1, 0.1), Spell(9, 500)))]
)
def test_the_default_deadline_outlasts_a_replayed_stall(stalls):
    worker = Worker("w", (DelayLaw(1e-4, 1e4),), stalls=stalls)
    plan = rayshard.plan(Scenario("s", (Master("m", 10, 2),), (worker,)), "uncoded")
    assert 500 < run_limits([plan]).deadline < 1000
