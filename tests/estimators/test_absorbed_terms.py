"""No estimator reports a coefficient that its own controls absorb."""

from itertools import product

import numpy as np
import pytest
import xarray as xr

import xpanel as xp

from models import ROUTES

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

N, T, TRUTH = 10, 40, 2.0
SPELLINGS = {
    "instruments": "[e ~ z]",
    "spatial": "spatial(W)",
    "leads_lags": "leads_lags(1)",
    "csa": "csa()",
    "factors": "factors(1)",
    "ardl": "ardl(1, 1)",
}
BARS = ("", " | entity", " | entity + time")
# The options that change an estimator's controls.
OPTIONS = {"amg": {"impose": True}, "fmols": {"demean_differences": False}}


def shared_regressors():
    """The errors are so small that any coefficient which is identified is near the truth."""
    rng = np.random.default_rng(0)
    coords = {"i": np.arange(N), "t": np.arange(T)}
    x, z, own = (xr.DataArray(each, coords) for each in rng.normal(size=(3, N, T)).cumsum(axis=2))
    noise = xr.DataArray(rng.normal(size=(N, T)), coords)
    oil, size = x.t.copy(data=rng.normal(size=T).cumsum()), x.i.copy(data=rng.normal(size=N))
    kinds = {
        "common": oil,
        "trend": 1.0 * x.t,
        "break": 1.0 * (x.t >= T // 2),
        "time_invariant": size,
        "own": own,
        "common_but_for_a_level": oil + size,
        "common_with_x": oil - x,
    }
    ring = xr.DataArray(np.roll(np.eye(N), 1, axis=1), {"i": coords["i"], "j": coords["i"]})
    base = xr.Dataset({"x": x, "z": z, "e": z + 0.3 * own, "W": ring})
    return {kind: base.assign(w=w, y=x + TRUTH * w + 0.01 * noise) for kind, w in kinds.items()}


PANELS = shared_regressors()
OWN = PANELS["own"]
SHARED = ("common", "trend", "break", "time_invariant")


def calls(route, regressors="x + w"):
    """Each formula and set of options that the route has."""
    terms = [SPELLINGS[name] for name in route.directives]
    if route.integrated:
        terms = ["factors(1, integrated=True)"]
    if route.method == "dfe":
        terms[0] = "ardl(1, 1, common=True)"
    choices = [{}, OPTIONS[route.method]] if route.method in OPTIONS else [{}]
    for bar, pooling, options in product(BARS, route.covs, choices):
        formula = " + ".join([f"y ~ {regressors}", *terms]) + bar
        yield formula, {"method": route.method, "pooling": pooling, **options}


def estimate(formula, data, options):
    """That of w, or None if the fit is refused."""
    try:
        result = xp.fit(formula, data, entity="i", time="t", **options)
    except xp.XPanelError:
        return None
    return result.params.sel(term="w").values


@pytest.mark.parametrize("route", ROUTES, ids=lambda each: "+".join([each[0], *each.directives]))
def test_a_shared_regressor_is_refused_or_identified(route):
    for (formula, options), kind in product(calls(route), SHARED):
        found = estimate(formula, PANELS[kind], options)
        assert found is None or np.allclose(found, TRUTH, atol=0.2), (kind, formula, options)
    # The refusals were not for the formula's sake. Modified OLS takes a single variable.
    alone = calls(route, "w" if route.method == "mols" else "x + w")
    assert any(estimate(formula, OWN, options) is not None for formula, options in alone)


@pytest.mark.parametrize(("method", "term"), [("amg", ""), ("pc1", "+ factors(1)")])
@pytest.mark.parametrize("kind", ["common_but_for_a_level", "common_with_x"])
def test_an_estimate_of_what_is_common_absorbs_a_shared_regressor(method, term, kind):
    data = PANELS[kind]
    with pytest.raises(xp.PanelError, match=r"w changes alike in all units.*absorbed by the"):
        xp.fit(f"y ~ x + w {term}", data, entity="i", time="t", method=method)


def test_the_advice_on_an_absorbed_regressor_or_break_works():
    data = PANELS["break"]
    with pytest.raises(xp.PanelError, match="levels='entity'"):
        xp.fit("y ~ x + breaks(20) | entity", data, entity="i", time="t", method="amg")
    for formula in ("y ~ x + breaks(20, levels='entity') | entity", "y ~ x | entity[w]"):
        assert (
            abs(xp.fit(formula, data, entity="i", time="t", method="amg").params.sel(term="x") - 1)
            < 0.01
        )
