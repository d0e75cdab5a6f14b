"""What `xp.diagnose` recommends on data whose truth is known."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xpanel as xp

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

A, B = np.random.default_rng(1).normal(size=(2, 20, 50))
TREND = 0.3 * np.arange(50)


def diagnosed(formula, y, x):
    data = xr.Dataset(
        {"y": (("i", "t"), y), "x": (("i", "t"), x)}, {"i": range(20), "t": range(50)}
    )
    data["oil"] = ("t", np.cos(np.arange(50.0) ** 2))
    report = xp.diagnose(formula, data)
    return report, xp.fit(report.formula, data, **report.options)


def test_unrelated_trends_are_not_regressed_on_each_other():
    report, result = diagnosed("y ~ x", A + TREND, B + TREND)
    assert report.formula == "y ~ x | entity[time]"
    assert abs(result.params.item()) < 0.1


def test_endogeneity_does_not_pass_for_slopes_that_differ():
    x = A.cumsum(axis=1)
    report, result = diagnosed("y ~ x", x + lfilter([1], [1, -0.5], 0.8 * A + 0.6 * B), x)
    assert report.options == {"method": "sdols"}
    assert result.params.item() == pytest.approx(1, abs=0.02)


def test_a_lagged_response_does_not_hide_the_unit_roots():
    report, _ = diagnosed("y ~ lag(y) + x", A.cumsum(axis=1), B.cumsum(axis=1))
    assert report.formula == "diff(y) ~ diff(x) | entity"
    assert "lag(y) is left out" in repr(report)


@pytest.mark.parametrize("formula", ["y ~ x + time", "y ~ x + x:oil"])
def test_a_term_that_the_test_refuses_is_no_reason_to_assume_cointegration(formula):
    report, _ = diagnosed(formula, A.cumsum(axis=1), B.cumsum(axis=1))
    assert report.formula.startswith("diff(y) ~ diff(x)")


def test_series_that_may_be_of_second_order_get_no_regression_in_levels():
    x = A.cumsum(axis=1).cumsum(axis=1)
    report, _ = diagnosed("y ~ x", x + B, x)
    assert "I(1) or more" in repr(report)
    assert report.formula.startswith("diff(y)")


def test_correlations_that_cancel_still_call_for_cips():
    common = np.linspace(-2, 2, 20)[:, None] * np.random.default_rng(2).normal(size=50)
    report, _ = diagnosed("y ~ x", (A + common).cumsum(axis=1), B.cumsum(axis=1))
    assert "CIPS" in report.tests["unit root of y"].title


def test_a_stationary_response_is_not_called_cointegrated():
    report, _ = diagnosed("y ~ x", A, B.cumsum(axis=1))
    assert "are cointegrated" not in repr(report)


@pytest.mark.parametrize(
    ("formula", "recommended"),
    [
        ("y ~ x | entity[oil]", "y ~ x | entity + entity[oil]"),
        ("y ~ x | entity + time", "y ~ x | entity + time"),
        ("y ~ x + lag(x)", "y ~ x + lag(x) | entity"),
    ],
)
def test_the_users_effects_are_kept_and_the_call_runs(formula, recommended):
    report, _ = diagnosed(formula, A.cumsum(axis=1) + B, A.cumsum(axis=1))
    assert report.formula == recommended
