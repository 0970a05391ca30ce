import numpy as np
import pytest
import scipy.stats

from rayshard.errors import InputError
from rayshard.model.fitting import estimate_shift_and_rate, fit_shifted_exponential


@pytest.mark.parametrize(("shift", "rate"), [(1.36, 4.976), (0.97, 19.29), (4e-5, 3e5)])
def test_generated_parameters_are_recovered_to_three_percent(shift, rate):
    fit = fit_shifted_exponential(shift + np.random.default_rng(0).exponential(1 / rate, 10_000))
    assert (fit.shift, fit.rate) == pytest.approx((shift, rate), rel=0.03)
    assert fit.fits


def test_the_fit_and_its_distance_agree_with_scipy():
    samples = np.random.default_rng(1).lognormal(size=500).round(1)
    fit = fit_shifted_exponential(samples)
    law = scipy.stats.expon.fit(samples)
    assert (fit.shift, 1 / fit.rate) == pytest.approx(law)
    assert fit.ks == pytest.approx(
        scipy.stats.kstest(samples, scipy.stats.expon(*law).cdf).statistic
    )


@pytest.mark.parametrize("size", [3, 200])
def test_intervals_cover_the_truth_and_true_laws_are_seldom_rejected(size):
    fits = list(
        map(fit_shifted_exponential, 5 + np.random.default_rng(2).exponential(0.5, (2000, size)))
    )
    shifts = [low <= 5 <= high for low, high in (fit.shift_interval for fit in fits)]
    rates = [low <= 2 <= high for low, high in (fit.rate_interval for fit in fits)]
    assert (np.mean(shifts), np.mean(rates)) == pytest.approx((0.95, 0.95), abs=0.015)
    assert np.mean([fit.fits for fit in fits]) > 0.97


def test_rare_stragglers_fail_the_tail_check_although_the_distance_is_small():
    rng = np.random.default_rng(3)
    samples = 1 + rng.exponential(1, 20_000) + 6 * (rng.random(20_000) < 0.015)
    fit = fit_shifted_exponential(samples)
    assert fit.ks < fit.ks_limit
    assert fit.tail.observed > fit.tail.expected
    assert not fit.fits


def test_constant_samples_give_a_finite_law_with_their_mean():
    shift, rate = estimate_shift_and_rate([0.1] * 7)
    assert np.isfinite(rate)
    assert shift + 1 / rate == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("samples", [[], [1.0], [0, 0], [1, -1], [1, np.nan], [[1, 2]]])
def test_unusable_samples_are_refused(samples):
    with pytest.raises(InputError, match="ample"):
        fit_shifted_exponential(samples)
