import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.covariance.sandwich import DOLS_HAC

WEIGHTS = {
    "bartlett": lambda x: max(1 - x, 0),
    "parzen": lambda x: 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * max(1 - x, 0) ** 3,
    "truncated": lambda x: x <= 1,
    "quadratic_spectral": lambda x: (
        25 / (12 * (np.pi * x) ** 2) * (np.sinc(1.2 * x) - np.cos(1.2 * np.pi * x)) if x else 1
    ),
}


def test_default_recipe_on_a_worked_example():
    u = np.array([1.0, 2, 1, 3, 0, -1, -2, 0, -3, -1, 1, -1])
    found = long_run_covariance(u[:, None], np.ones(12, bool), DOLS_HAC)
    assert (found.bandwidth, found.omega.item()) == pytest.approx((1.3295872160, 6.1713800070))


@pytest.mark.parametrize("kernel", WEIGHTS)
@pytest.mark.parametrize("bandwidth", [0.5, 3, 7.5, 500])
def test_kernel_sums_use_calendar_distances(kernel, bandwidth):
    rng = np.random.default_rng(0)
    mask = rng.random(30) < 0.8
    series = rng.normal(size=(30, 2)) * mask[:, None] * [1e-6, 1e6]
    pairs = [(s, t) for s in range(30) for t in range(s, 30)]
    delta = sum(
        WEIGHTS[kernel]((t - s) / bandwidth) * np.outer(series[s], series[t]) for s, t in pairs
    )

    found = long_run_covariance(series, mask, LongRun(kernel, bandwidth))

    assert_allclose(found.delta * mask.sum(), delta, rtol=1e-8)
    assert_allclose(found.omega * mask.sum(), delta + delta.T - series.T @ series, rtol=1e-8)


@pytest.mark.parametrize("prewhiten", [None, "ar", "spc"])
def test_estimates_converge_to_the_true_one_sided_covariance(prewhiten):
    # u[t] = 0.6 u[t-1] + v[t-1] + e[t]: v is correlated with later u only.
    v, e = np.random.default_rng(0).normal(size=(2, 400_000))
    series = np.column_stack([lfilter([1], [1, -0.6], np.roll(v, 1) + e), v])
    found = long_run_covariance(series, np.ones(len(v), bool), LongRun("parzen", 80, prewhiten))
    assert_allclose(found.delta, [[2 / 0.64 / 0.4, 0], [2.5, 1]], rtol=0.03, atol=0.05)
    assert_allclose(found.omega, [[12.5, 2.5], [2.5, 1]], rtol=0.03)
