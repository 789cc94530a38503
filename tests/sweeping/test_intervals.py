import numpy as np
import pytest
import scipy.stats

from rxpipe.sweeping.intervals import Estimate, estimate, estimate_decibels, estimate_error_rate


def test_many_gaussian_draws_give_students_interval():
    draws = np.random.default_rng(1).normal(size=40)
    found = estimate(list(draws))
    expected = scipy.stats.t.interval(0.95, 39, draws.mean(), scipy.stats.sem(draws))
    assert (found.low, found.high) == pytest.approx(expected, abs=0.02)


def test_intervals_of_eight_draws_hold_the_mean_about_95_times_in_100():
    found = [estimate(list(draws)) for draws in np.random.default_rng(2).normal(size=(1000, 8))]
    assert 0.92 < np.mean([each.low < 0 < each.high for each in found]) < 0.98


def test_one_bad_draw_does_not_take_the_interval_below_zero():
    draws = [0.0] * 7 + [0.08]
    found = estimate_error_rate(draws)
    assert found.low == 0 < found.mean == pytest.approx(0.01)
    assert found.mean < found.high <= 0.08
    assert found == estimate_error_rate(draws)


def test_what_the_draws_cannot_tell_is_left_open():
    assert estimate_error_rate([0.0] * 8) == Estimate(0, 0, None)
    assert estimate_error_rate([0.1]) == Estimate(0.1, None, None)
    assert estimate_error_rate([]) == estimate_decibels([]) == Estimate(None, None, None)


def test_decibels_are_averaged_as_ratios():
    assert estimate_decibels([0, -10]).mean == pytest.approx(10 * np.log10(0.55))
