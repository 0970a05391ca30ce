import numpy as np
import pytest

from rayshard.model.clock.stalls import RandomStalls, RecordedStalls, Spell

RECORD = RecordedStalls(10.0, (Spell(0, 1), Spell(3, 2, 0.25), Spell(5, 1), Spell(9, 1)))


def test_work_ends_when_small_steps_through_the_spells_say_so():
    ticks = np.arange(0, 60, 1e-3)
    speed = np.ones_like(ticks)
    for start, length, slow in RECORD.spells:
        speed[(ticks % 10 >= start) & (ticks % 10 < start + length)] = slow
    timeline = RECORD.timeline(0, "w")
    for start, work in np.random.default_rng(0).uniform(0.01, 15, (50, 2)):
        stepped = np.searchsorted(speed[ticks >= start].cumsum() * 1e-3, work) * 1e-3
        assert timeline.time_for(work, start) == pytest.approx(stepped, abs=0.01)


@pytest.mark.parametrize(
    ("time", "state"), [(0, (0, 1)), (1.5, (1, 1.5)), (14, (0.25, 1)), (-0.25, (0, 0.25))]
)
def test_the_state_is_the_speed_and_how_long_it_lasts(time, state):
    assert RECORD.timeline(0, "w").state_at(time) == pytest.approx(state)


def test_random_stalls_lose_what_their_parameters_say():
    stalls = RandomStalls(every=0.3, length=0.1, spread=0.05, speed=0.4)
    timeline = stalls.timeline(1, "w")
    assert 1 - timeline.work_by(3000) / 3000 == pytest.approx(0.2, rel=0.01) == stalls.lost


def test_only_a_group_stalls_together():
    times = np.linspace(0, 100, 5000)

    def likeness(stalls):
        return np.corrcoef([np.diff(stalls.timeline(0, n).work_by(times)) for n in "ab"])[0, 1]

    assert likeness(RandomStalls(0.3, 0.1, group="rack")) == pytest.approx(1)
    assert abs(likeness(RandomStalls(0.3, 0.1))) < 0.1


def test_a_record_is_fitted_by_stalls_that_cost_as_much():
    fitted = RECORD.fitted()
    assert (fitted.every, fitted.length, fitted.lost) == pytest.approx((2.5, 1.25, 0.45))
    assert RECORD.lost == pytest.approx(0.45)
