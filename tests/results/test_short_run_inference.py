"""Wald tests, the delta method and multipliers of error-correction fits."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import xpanel as xp

from oracle import dummies, lagged
from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

FRAME = long_panel("balanced", periods=40)
COMMON = "y ~ x + ardl(1, 1, common=True)"


def test_tests_of_both_runs_are_those_of_the_written_out_regression():
    rows = FRAME.assign(
        l=lagged(FRAME, FRAME.y, 1), dx=FRAME.x - lagged(FRAME, FRAME.x, 1)
    ).dropna()
    ols = sm.OLS(rows.y - rows.l, np.hstack([rows[["x", "l", "dx"]], dummies(rows, ["i"])])).fit()
    result = xp.fit(COMMON, FRAME, cov="iid")
    expected = ols.wald_test("x2 = -0.5, x3 = 0", use_f=False, scalar=True)
    assert_allclose(result.wald("adjustment = -0.5, diff(x) = 0").stat, expected.statistic)

    # The coefficient of the level is -phi theta, which needs the covariance between the runs.
    level = result.delta(lambda b: -b["adjustment"] * b["x"])
    assert_allclose([level.estimate, level.std_error], [ols.params.iloc[0], ols.bse.iloc[0]])
    test = result.wald(lambda b: b["adjustment"] * b["x"])
    assert_allclose(test.stat, ols.tvalues.iloc[0] ** 2)


@pytest.mark.parametrize("options", [{}, {"cov": "model"}, {"pooling": "mean_group"}])
def test_a_single_restriction_repeats_the_table_of_the_short_run(options):
    result = xp.fit("y ~ x + ardl(2, 1) | entity[time]", FRAME, **options)
    for term in result.short_run.term.values:
        row = result.short_run.sel(term=term)
        assert_allclose(result.wald(f"{term} = 0").pvalue, row.pvalue)
        assert_allclose(result.delta(lambda b, term=term: b[term]).upper, row.upper)
    # An array of the coefficients is still the long run alone.
    assert_allclose(result.delta(lambda b: b.sum()).upper, result.conf_int()[0, 1])


def test_a_joint_test_of_mean_short_runs_is_hotellings():
    result = xp.fit("y ~ x + ardl(2, 1)", FRAME)
    values = result.unit_short_run.sel(term=["lag(diff(y), 1)", "diff(x)"]).values
    n, mean = len(values), values.mean(axis=0)
    F = (n - 2) / (2 * (n - 1)) * n * mean @ np.linalg.solve(np.cov(values.T), mean)
    test = result.wald("lag(diff(y)) = 0, diff(x) = 0")
    assert_allclose([test.stat, test.pvalue], [F, stats.f.sf(F, 2, n - 2)])


def test_the_short_run_has_the_degrees_of_freedom_of_the_clusters():
    frame = FRAME.assign(group=FRAME.groupby("i").ngroup() % 4)
    result = xp.fit(COMMON, frame, cluster=["group", "time"])
    assert (result.short_run.df == 3).all()
    assert_allclose(result.wald("diff(x) = 0").pvalue, result.short_run.pvalue.sel(term="diff(x)"))


def test_a_name_with_a_space_is_reached_in_the_short_run():
    result = xp.fit("y ~ `real x` + ardl(1, 1)", FRAME.rename(columns={"x": "real x"}))
    row = result.short_run.isel(term=1)
    assert_allclose(result.wald(f"`{row.term.item()}` = 0").pvalue, row.pvalue)
    assert_allclose(result.wald("`real x` = 0").pvalue, result.pvalues)


@pytest.mark.parametrize(
    ("terms", "are_tied"),
    [
        ("x + x**2", True),
        ("I(x - z) + I((x - z)**2)", True),
        ("x + x:z", True),
        ("x + stationary(diff(x)**2)", True),
        ("poly(x, 2)", True),
        ("x + x_squared", True),
        ("x + rises(x)", True),
        ("rises(x) + falls(x)", False),
        ("I(x - z) + I(x + z)", False),
        ("x + z + stationary(s)", False),
    ],
)
def test_multipliers_warn_of_terms_that_cannot_rise_alone(terms, are_tied):
    result = xp.fit(f"y ~ {terms} + ardl(1, 1, common=True)", FRAME.assign(x_squared=FRAME.x**2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.multipliers(3)
    assert [each.message.code for each in caught] == ["tied_multipliers"] * are_tied


@pytest.mark.parametrize(
    ("pooled", "free", "controls"),
    [
        ("", "| entity", []),
        ("| entity[time]", "| i[t]", []),
        ("", "| entity + time", ["time effects"]),
        ("| entity[time]", "", ["unit trends"]),
        ("+ csa()", "", ["cross-section averages"]),
    ],
)
def test_a_hausman_test_names_the_controls_that_its_fits_do_not_share(pooled, free, controls):
    test = xp.hausman(
        xp.fit(f"y ~ x + ardl(1, 1) {pooled}", FRAME),
        xp.fit(f"y ~ x + ardl(1, 1) {free}", FRAME, pooling="mean_group"),
    )
    notes = [note for note in test.notes if note.code == "hausman_other_controls"]
    assert [note.values["controls"] for note in notes] == controls
