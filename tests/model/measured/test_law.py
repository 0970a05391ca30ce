import numpy as np
import pytest

from rayshard.model.delays import DelayLaw
from rayshard.model.measured.law import Timing, law_from, without_stalls

TRUE = DelayLaw(shift=2e-6, rate=4e5, link_rate=1e5, latency=3e-3)


def timings(rows, shipped):
    draws = zip(*TRUE.draw(np.random.default_rng(rows), 3000), strict=True)
    return [Timing(rows, TRUE.latency + rows * (s * shipped + c), rows * c) for s, c in draws]


@pytest.mark.parametrize("shipped", [True, False])
def test_the_fixed_cost_is_told_from_the_cost_per_row(shipped):
    loads = timings(100, shipped) + timings(400, shipped)
    law = law_from(timings(1, shipped), loads, shipped)
    assert law.latency == pytest.approx(TRUE.latency, rel=0.01)
    assert (law.shift, law.rate) == pytest.approx((TRUE.shift, TRUE.rate), rel=0.05)
    assert law.link_rate == pytest.approx(TRUE.link_rate if shipped else np.inf, rel=0.05)


def test_a_stall_counts_against_a_resident_node():
    assert Timing(10, total_s=1.1, compute_s=0.01).per_row(0.1, shipped=False) == (None, 0.1)


def test_stalls_are_taken_out_of_a_law_but_its_own_tail_is_not():
    steady = timings(2000, shipped=False)
    stalled = [Timing(2000, timing.total_s + 0.2, timing.compute_s) for timing in steady]
    kept = without_stalls(steady + stalled)
    assert set(kept) <= set(steady)
    assert len(kept) > 0.99 * len(steady)
    assert without_stalls(stalled[:4] + steady[:1]) == steady[:1]
