"""The corrections of autoregressive bias, against the bias in simulated series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xpanel.covariance.autoregression import ar1_upper_bound, kendall_bias, nickell_bias, var_bias

N_UNITS, N_PERIODS = 20_000, 60


def within_sums(ar1):
    """Each unit's cross-product with its lag, and the lag's squares, both about their means."""
    series = np.random.default_rng(0).standard_normal((50 + N_PERIODS + 1, N_UNITS))
    for t in range(1, len(series)):
        series[t] += ar1 * series[t - 1]
    now, before = series[51:], series[50:-1] - series[50:-1].mean(axis=0)
    return (now * before).sum(axis=0), (before**2).sum(axis=0)


@pytest.mark.parametrize("ar1", [0.0, 0.6])
def test_each_correction_removes_the_bias_of_its_estimate(ar1):
    cross, squares = within_sums(ar1)
    by_unit, pooled, length = cross / squares, cross.sum() / squares.sum(), np.array(N_PERIODS)

    assert_allclose(np.mean(by_unit + kendall_bias(by_unit, length)), ar1, atol=0.005)
    assert_allclose(pooled + nickell_bias(pooled, 1, length), ar1, atol=0.005)


def test_the_upper_bound_just_covers_random_walks():
    cross, squares = within_sums(1.0)
    bound = ar1_upper_bound(cross.sum() / squares.sum(), 1, N_UNITS, np.array(N_PERIODS))
    assert 1 < bound < 1.005


def test_a_var_of_one_series_and_one_lag_has_kendalls_bias():
    ar1 = np.full((1, 1, 1, 1), 0.4)
    assert_allclose(var_bias(ar1), kendall_bias(ar1, np.array(1.0)))
