"""Formulas drawn from the grammar, for every estimator: neither their spelling nor what the model
absorbs changes a result."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp

from models import ROUTES
from panels import long_panel, random_weights

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

# Each term's spellings, with the multiple of the first that each is.
LINEAR = {"x": 1, "lag(x, 0)": 1, "I(x / 4)": 0.25, "lead(lag(x))": 1}
SECOND = {"lag(z)": 1, "lag(z, 1)": 1, "lead(z, -1)": 1, "lag(z, 1:1)": 1, "l(I(-2 * z))": -2}
SQUARE = {"x**2": 1, "I(x * x)": 1, "square(x)": 1, "I(x**2 / 100)": 0.01, "I(x / 2)**2": 0.25}
CONTROL = {"stationary(s)": 1, "I(3 * stationary(s))": 3, "stationary(lag(s, 0))": 1}
DUMMY = {"d": 1, "stationary(d)": 1, "C(d)": 1, "I(d == 1)": 1, "one_or_two": 1}
INTERACTION = {"x:d": 1, "d:x": 1, "I(x * d)": 1, "I(d * x / 2)": 0.5, "x:stationary(d)": 1}
TREND = {"time": 1, "t": 1, "trend": 1, "I(t / 10)": 0.1}
EFFECTS = {
    "units": ["entity", "i", "name"],
    "two-way": ["entity + time", "t + i"],
    "trends": ["entity[time]", "i[trend]", "entity + i[[t]]"],
}
DIRECTIVES = {"spatial": "spatial(W)", "leads_lags": "leads_lags(1)", "csa": "csa(within=True)"}
DIRECTIVES |= {"factors": "factors(1)", "ardl": "ardl(2, 1)", "instruments": "[e ~ q]"}
CALLS = [
    pytest.param(route, pooling, id=f"{route.method}-{'+'.join(route.directives)}-{pooling}")
    for route in ROUTES
    for pooling in route.covs
    if route.method == "pmg" or set(route.directives) != {"ardl", "csa"}
]


def panel(route):
    complete = route.method == "mols" or {"spatial", "factors"} & set(route.directives)
    frame = long_panel("balanced" if complete else "ragged", n=9, periods=44)
    d = 1.0 * (np.random.default_rng(0).random(len(frame)) < 0.4)
    frame = frame.assign(d=d, one_or_two=d + 1, trend=frame.t - 1975.0, name="unit " + frame.i)
    q, v = np.random.default_rng(1).normal(size=(2, len(frame)))
    return frame.assign(y=frame.y + d, q=frame.z + q, e=frame.z + q + v)


@st.composite
def models(draw, route, pooling, linear=False):
    """Terms and effects that the estimator takes."""
    terms, optional = [LINEAR], [SECOND, CONTROL, DUMMY]
    effects, has_loadings = list(EFFECTS), {"csa"} & set(route.directives)
    factor_fm = route.method in ("cupfm", "2sfm", "bcols")
    if not (linear or factor_fm):
        optional += [SQUARE, INTERACTION]
    if has_loadings or route.method in ("pc1", "pc2"):
        effects.remove("two-way")
    if route.method == "mols":
        optional, effects = [] if linear else [SQUARE], ["units", "two-way"]
    if route.method == "bcols" or route.integrated:
        optional, effects = [], ["units"]
    if "ardl" in route.directives:  # for which stationary() moves a term to the short run
        optional = [SECOND] if linear else [SECOND, SQUARE]
    if route.method == "amg":  # whose first stage has no unit trends
        effects = ["units"] if linear else ["units", "trends"]
    by_period_means = "ardl" in route.directives and route.method != "dfe"
    if (pooling == "mean_group" or by_period_means) and "two-way" in effects and linear:
        effects.remove("two-way")  # unequal slopes on a common path are no time effect
    terms += [term for term in optional if draw(st.booleans())]
    chosen = draw(st.sampled_from(effects))
    takes_trend = not has_loadings and route.method not in ("mols", "bcols", "pc1", "pc2", "amg")
    if chosen == "units" and takes_trend and not route.integrated and draw(st.booleans()):
        terms.append(TREND)
    return terms, chosen


def fit(route, pooling, terms, effects, frame):
    terms = [*terms, *(DIRECTIVES[name] for name in route.directives)]
    options = {"cov": "sandwich"} if route.method in ("cupfm", "2sfm") else {}
    if route.integrated:
        terms[-1], options = "factors(1, integrated=True)", {}
    if route.method == "mmqr":
        options = {"quantiles": 0.7}
    if route.method == "dfe":
        terms[-1] = "ardl(2, 1, common=True)"
    return xp.fit(
        f"y ~ {' + '.join(terms)} | {effects}",
        frame,
        method=route.method,
        pooling=pooling,
        context={"W": random_weights(sorted(set(frame.i)))},
        **options,
    )


def assert_same_inference(found, expected, places, multiples=1):
    assert found.nobs == expected.nobs
    errors = expected.std_errors.values[places]
    gaps = found.params.values[places] * multiples - expected.params.values[places]
    assert_allclose(gaps / errors, 0, atol=1e-5)
    assert_allclose(found.std_errors.values[places] * np.abs(multiples), errors, rtol=1e-5)
    assert_allclose(found.pvalues[places], expected.pvalues[places], atol=1e-5)


@pytest.mark.parametrize(("route", "pooling"), CALLS)
@settings(max_examples=8, phases=[Phase.generate])
@given(data=st.data())
def test_equivalent_spellings_agree(route, pooling, data):
    terms, effects = data.draw(models(route, pooling))
    spellings = [data.draw(st.sampled_from(list(term))) for term in terms]
    effect, frame = data.draw(st.sampled_from(EFFECTS[effects])), panel(route)
    plain = fit(route, pooling, [next(iter(term)) for term in terms], EFFECTS[effects][0], frame)
    multiples = np.array([term[each] for term, each in zip(terms, spellings, strict=True)])
    other = fit(route, pooling, spellings, effect, frame)
    assert_same_inference(other, plain, slice(len(terms)), multiples)


@pytest.mark.parametrize(("route", "pooling"), CALLS)
@settings(max_examples=5, phases=[Phase.generate])
@given(data=st.data(), seed=st.integers(0, 99))
def test_adding_what_the_model_absorbs_changes_nothing(route, pooling, data, seed):
    terms, effects = data.draw(models(route, pooling, linear=True))
    frame, rng = panel(route), np.random.default_rng(seed)
    unit, period = pd.factorize(frame.i)[0], frame.t.to_numpy() - 1980

    def absorbed(in_x):
        path = 5 * rng.normal(size=9)[unit]
        # The principal components of PC1 and PC2 are taken of the data as they are.
        if effects == "trends" and route.method not in ("pc1", "pc2"):
            path = path + rng.normal(size=9)[unit] * period
        # W spreads a common path unequally, and each unit's own leads and lags scale it.
        if (effects == "two-way" or TREND in terms) and "spatial" not in route.directives:
            path = path + rng.normal() * period
            if effects == "two-way" and not (in_x and "leads_lags" in route.directives):
                path = path + rng.normal(size=44).cumsum()[period]
        return path

    moved = frame.assign(y=frame.y + absorbed(False), x=frame.x + absorbed(True))
    spellings = [next(iter(term)) for term in terms]
    before, after = (fit(route, pooling, spellings, EFFECTS[effects][0], f) for f in (frame, moved))
    assert_same_inference(after, before, slice(len(terms) - (TREND in terms)))


@pytest.mark.parametrize("method", ["fmols", "sdols"])
def test_period_dummies_are_time_effects(method):
    frame = long_panel("ragged")
    dummies = xp.fit("y ~ x + C(time) | entity", frame, method=method, cov="iid")
    effects = xp.fit("y ~ x | entity + time", frame, method=method, cov="iid")
    assert_same_inference(dummies, effects, slice(1))


@pytest.mark.parametrize("directive", ["", " + leads_lags(1)"])
def test_a_product_of_integrated_variables_has_one_meaning(directive):
    frame = long_panel()
    for others in ("", "x + ", "x + z + "):
        first, second = (
            xp.fit(f"y ~ {others}{term}{directive} | entity", frame) for term in ("x:z", "I(z * x)")
        )
        assert_same_inference(first, second, slice(None))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x + lag(x) + csa(lags=1)", "lag(x, 0:1) + csa(lags=1)"),
        ("lag(y) + x + csa(lags=2)", "lead(y, -1) + x + csa(lags=2)"),
        ("exp(s) + lag(exp(s)) + csa(lags=1)", "np.exp(s) + exp(lag(s)) + csa(lags=1)"),
        ("s + lag(s) + csa(lags=1)", "stationary(s) + lag(s) + csa(lags=1)"),
    ],
)
def test_cce_knows_a_lag_in_any_spelling(first, second):
    fits = [xp.fit(f"y ~ {terms}", long_panel(n=12)) for terms in (first, second)]
    assert_same_inference(*fits, slice(None))
