"""Estimates and tests that depend on knowing which regressors are I(0), and which drifts count."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xpanel as xp
from xpanel.formula import orders
from xpanel.formula.design import build_design
from xpanel.formula.parser import parse
from xpanel.panel.panel import open_panel

from panels import long_panel


def batch(**variables):
    data = xr.Dataset({name: (("draw", "i", "t"), values) for name, values in variables.items()})
    return data.assign_coords(i=range(data.sizes["i"]), t=range(data.sizes["t"]))


def sizes(result):
    """Of 5% tests that each coefficient is 1."""
    return (abs(result.params - 1) > 1.96 * result.std_errors).mean("draw")


@pytest.mark.parametrize("root", [-0.6, 0.6])
@pytest.mark.parametrize(
    ("directive", "options"),
    [
        ("", {}),
        (" + leads_lags(1)", {}),
        (" + leads_lags(1)", {"pooling": "mean_group", "cov": "sandwich"}),
        ("", {"method": "ols", "cov": "sandwich"}),
    ],
    ids=["fmols", "dols", "dols mean group", "ols"],
)
def test_stationary_regressors_get_a_variance_of_their_own(directive, options, root):
    rng, shape = np.random.default_rng(0), (200, 10, 70)
    x, s, d = rng.normal(size=shape).cumsum(-1), rng.normal(size=shape), rng.random(shape) < 0.5
    u = lfilter([1, root], [1], rng.normal(size=shape))
    data = batch(y=x + s + d + x * d + u, x=x, s=s, d=1.0 * d)
    result = xp.fit(f"y ~ x + stationary(s) + d + x:d{directive} | entity", data, **options)
    # The long-run variance of these errors is 0.12 or 1.9 times their variance.
    ratios = result.std_errors.mean("draw") / result.params.std("draw")
    assert_allclose(ratios[1:], 1, atol=0.16)


def test_a_break_dummy_keeps_the_long_run_sandwich():
    frame = long_panel().assign(late=lambda f: 1.0 * (f.t > 1990 + 3 * f["size"]))
    facts = xp.fit("y ~ x + late + leads_lags(1) | entity", frame).summary(verbose=True)
    assert "kernel sum" not in facts
    assert "kernel sum" in xp.fit("y ~ x + I(s > 0) + leads_lags(1) | entity", frame).summary(
        verbose=True
    )


def test_fmols_warns_of_an_unmarked_stationary_regressor():
    with pytest.warns(xp.PanelWarning, match=r"s looks stationary.*stationary\(s\)"):
        xp.fit("y ~ x + s | entity", long_panel())


def endogenous(drift):
    rng, shape = np.random.default_rng(0), (200, 30, 50)
    v = rng.normal(size=shape)
    x = (v + drift).cumsum(-1)
    return batch(y=x + 0.8 * v + 0.6 * rng.normal(size=shape), x=x)


@pytest.mark.parametrize("model", ["x | entity + time", "x + time | entity", "x | entity[time]"])
def test_fmols_holds_with_a_drift_that_the_model_absorbs(model):
    assert sizes(xp.fit(f"y ~ {model}", endogenous(1))).sel(term="x") < 0.15


def test_an_fm_mean_group_with_trends_warns_of_its_bias():
    data = endogenous(0).isel(draw=0)
    with pytest.warns(xp.PanelWarning, match="keeps a bias"):
        xp.fit("y ~ x | entity[time]", data, pooling="mean_group")


def treated_in_some(n_treated):
    frame = long_panel(n=24)
    unit = frame.i.str[1:].astype(int)
    return frame.assign(policy=1.0 * ((unit < n_treated) & (frame.t > 1990 + unit)))


def test_the_covariance_of_pooled_cce_does_not_move_its_estimate():
    frame, formula = treated_in_some(12), "y ~ x + policy + csa()"
    default = xp.fit(formula, frame)
    clustered = xp.fit(formula, frame, cov="cluster", small_sample=False)
    assert (default.nobs, default.dropped) == (len(frame), [])
    assert_allclose(default.params, clustered.params, rtol=1e-12)
    assert_allclose(default.cov, clustered.cov * 24 / 23, rtol=1e-8)
    assert default.unit_params.isnull().all("term").sum() == 12
    with pytest.warns(xp.PanelWarning, match="policy varies in only 3 units"):
        xp.fit(formula, treated_in_some(3))


@pytest.mark.parametrize("options", [{"method": "ols"}, {}])
def test_period_means_identify_no_slope_for_a_mean_group(options):
    options = {"pooling": "mean_group", **options}
    for terms in ("x + x:g", "x + oil"):
        with pytest.raises(xp.PanelError, match="No unit's own regression"):
            xp.fit(f"y ~ {terms} | entity + time", long_panel(), **options)
    with pytest.warns(xp.PanelWarning, match="Dropped 12 of 24"):
        xp.fit("y ~ x + policy | entity + time", treated_in_some(12), **options)


def test_the_unit_bootstrap_draws_a_unit_with_its_groups():
    frame = long_panel(n=12).assign(regime=lambda f: f.s > 0, name=lambda f: "unit " + f.i)

    def errors(formula, frame):
        result = xp.fit(formula, frame, method="ols", pooling="mean_group")
        return result.bootstrap(39, progress=False)["bootstrap_std_error"]

    moved = frame.assign(y=frame.y + 30 * frame.regime)
    assert_allclose(*(errors("y ~ x | entity^regime", each) for each in (frame, moved)))
    assert_allclose(errors("y ~ x | name", frame), errors("y ~ x | entity", frame))


def assert_alike(first, second, rtol=1e-7):
    assert_allclose(first.params[0], second.params[0], rtol=rtol)
    assert_allclose(first.std_errors[0], second.std_errors[0], rtol=rtol)


@pytest.mark.parametrize("model", ["x + {} | entity", "x | entity[{}]"])
def test_a_rounded_trend_is_a_trend(model):
    frame = long_panel("ragged").assign(exact=lambda f: 1970 + (f.t - 1980) / 12)
    frame = frame.assign(typed=frame.exact.round(4), single=frame.exact.astype("float32"))
    exact, *rounded = (
        xp.fit(f"y ~ {model.format(n)}", frame) for n in ("exact", "typed", "single")
    )
    for each in rounded:
        assert_alike(each, exact, rtol=1e-3)


@pytest.mark.parametrize("method", ["fmols", "sdols"])
@pytest.mark.parametrize("model", ["x + late | entity", "x | entity + late", "x | entity^late"])
def test_a_break_that_the_model_absorbs_changes_nothing(model, method):
    frame = long_panel("ragged").assign(late=lambda f: 1.0 * (f.t > 1998))
    moved = frame.assign(x=frame.x + 10 * frame.late)
    assert_alike(*(xp.fit(f"y ~ {model}", each, method=method) for each in (frame, moved)))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x + C(i):time | entity", "x | entity[time]"),
        ("x + C(g):time | entity", "x | entity + g[time]"),
        ("x + I(x**2 / k) | entity", "x + x**2 | entity"),
        ("x + I(x**p) + leads_lags(1) | entity", "x + x**2 + leads_lags(1) | entity"),
        ("x + stationary(s) + lag(s) | entity", "x + stationary(s) + stationary(lag(s)) | entity"),
    ],
)
def test_terms_and_effects_that_say_the_same(first, second):
    context = {"k": 100, "p": 2}
    assert_alike(
        *(xp.fit(f"y ~ {each}", long_panel(), context=context) for each in (first, second))
    )


@pytest.mark.parametrize("directive", ["", " + leads_lags(1)"])
def test_slopes_by_a_switching_category_with_and_without_the_common_one(directive):
    frame = long_panel().assign(d=lambda f: 1 * (f.s > 0))
    fits = [xp.fit(f"y ~ {terms}{directive} | entity", frame) for terms in ("x:C(d)", "x + x:C(d)")]
    assert_alike(*fits)
    assert fits[0].wald("x:C(d)[0] = x:C(d)[1]").stat == pytest.approx(fits[1].tstats[1] ** 2)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_the_bootstrap_ignores_what_period_dummies_absorb():
    frame = long_panel(periods=20)
    moved = frame.assign(x=frame.x + 5 * frame.oil, y=frame.y + (frame.t - 1980) ** 2)
    draws = [
        xp.fit("y ~ x + C(time) | entity", each).bootstrap(39, progress=False).sel(term="x")
        for each in (frame, moved)
    ]
    assert_allclose(*(each["bootstrap_std_error"] for each in draws), rtol=1e-6)


@pytest.mark.parametrize(
    "code", ["x", "s", "oil", "size", "I(x > 3)", "I(t**2)", "sin(t)", "lag(x)", "I(t + 0.01 * s)"]
)
def test_the_screen_on_one_unit_agrees_with_the_full_examination(code):
    spec = parse(f"y ~ {code}")
    design = build_design(spec, open_panel(long_panel("gaps"), spec.names), {})
    arguments = spec.regressor_factors[0].code, design.evaluator, design.mask
    is_integrated = orders.examine(*arguments).order is orders.Order.INTEGRATED
    assert orders.is_plainly_integrated(*arguments) == is_integrated
