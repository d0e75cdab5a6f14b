"""The jackknife, against a loop over fits on the data without each unit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xpanel as xp

from models import ROUTES
from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

KEYS = {"entity": "i", "time": "t"}


def looped(estimate, frame):
    without = np.array([estimate(frame[frame.i != unit]) for unit in frame.i.unique()])
    n = len(without)
    return np.atleast_2d(np.cov(without, rowvar=False)) * (n - 1) ** 2 / n


@pytest.mark.parametrize("shape", ["balanced", "gaps"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z", {"method": "ols"}),
        ("y ~ x + x**2 + z | entity", {"method": "ols"}),
        ("y ~ x + z | entity", {"method": "ols", "weights": "exp(s)"}),
        ("y ~ x + z | time", {"method": "ols"}),
        ("y ~ x + z | entity + time", {"method": "ols"}),
        ("y ~ x + z | entity[time] + time", {"method": "ols"}),
        ("y ~ x + z | entity[s] + time", {"method": "ols"}),
        ("y ~ x + z | entity + time", {"method": "ols", "weights": "size"}),
        ("y ~ x + z | entity + g^time", {"method": "ols"}),
        ("y ~ x | entity + time", {"method": "ols", "pooling": "mean_group"}),
        ("y ~ x | entity + time", {"method": "fd"}),
        ("y ~ x + x**2 | entity + time", {"method": "fmols"}),
        ("y ~ x + leads_lags(1) | entity", {"pooling": "weighted"}),
        ("y ~ x | entity + time", {"method": "sdols"}),
        ("y ~ x + csa()", {}),
        ("y ~ s | entity + time | x ~ z", {}),
        ("y ~ x + ardl(1, 1)", {"method": "bewley"}),
        ("y ~ x | entity", {"method": "mmqr", "quantiles": 0.3}),
    ],
    ids=str,
)
def test_it_equals_the_loop(shape, formula, options):
    frame = long_panel(shape, n=9)
    result = xp.fit(formula, frame, cov="jackknife", **options, **KEYS)
    expected = looped(lambda part: xp.fit(formula, part, **options, **KEYS).params, frame)
    assert_allclose(result.cov, expected, rtol=1e-6)
    assert_allclose(result.params, xp.fit(formula, frame, **options, **KEYS).params)
    assert_allclose(result.pvalues, 2 * stats.t.sf(np.abs(result.tstats), 8))


def test_the_short_run_is_jackknifed_with_the_long():
    frame, formula = long_panel(n=9), "y ~ x + ardl(1, 1)"
    result = xp.fit(formula, frame, cov="jackknife", **KEYS)
    expected = looped(lambda part: xp.fit(formula, part, **KEYS).short_run["estimate"], frame)
    assert_allclose(result.short_run["std_error"], np.sqrt(np.diag(expected)), rtol=1e-6)


@pytest.mark.parametrize("effects", ["entity", "entity + time"])
def test_slices_with_different_units_and_chunks_change_nothing(effects):
    pytest.importorskip("dask")
    whole = xp.as_panel(long_panel(n=8), "i", "t")[["y", "x"]]
    slices = [whole, whole.where(whole.i != "u03")]
    batch, options = xr.concat(slices, pd.Index([0, 1], name="case")), {"cov": "jackknife"}
    for method in ("ols", "fmols"):
        formula = f"y ~ x | {effects}"
        together = xp.fit(formula, batch, method=method, **options)
        alone = [xp.fit(formula, each, method=method, **options).tidy() for each in slices]
        assert_allclose(together.tidy(), pd.concat(alone))
    chunked = xp.fit(formula, whole.chunk(i=4), method="ols", **options)
    assert_allclose(chunked.cov, xp.fit(formula, whole, method="ols", **options).cov)


def test_a_unit_that_the_model_cannot_do_without_is_named():
    frame = long_panel()
    frame["policy"] = 1.0 * ((frame.i == "u02") & (frame.t > 2000))
    with pytest.raises(xp.PanelError, match=r"without 'u02'. policy is absorbed"):
        xp.fit("y ~ x + policy | entity + time", frame, method="ols", cov="jackknife", **KEYS)


def test_it_is_offered_wherever_robust_is_and_an_error_tells_robust_from_white(produc):
    for route in ROUTES:
        for offered in route.covs.values():
            names = [each.name for each in offered]
            assert ("robust" in names) == ("jackknife" in names)
    with pytest.raises(xp.XPanelError, match=r"jackknife plus a term for common shocks.*'hetero'"):
        xp.fit("gsp ~ emp | entity", produc, cov="HC1")
