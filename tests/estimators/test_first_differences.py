"""First differences, against regressions on differences that are written out."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from oracle import dummies, lagged
from panels import SHAPES, long_panel

KEYS = {"entity": "i", "time": "t", "method": "fd"}


def differenced(frame):
    frame = frame.dropna()
    changes = {name: frame[name] - lagged(frame, frame[name], 1) for name in ("y", "x", "z", "s")}
    return frame.assign(**changes).dropna()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("effects", "groups"),
    [
        ("", None),
        ("| entity", None),
        ("| entity + time", ["t"]),
        ("| entity + g^time", ["g", "t"]),
        ("| entity[time]", ["i"]),
    ],
)
def test_it_is_least_squares_on_the_changes(shape, effects, groups):
    frame = long_panel(shape, n=9)
    result = xp.fit(f"y ~ x + z {effects}", frame, cov="iid", **KEYS)

    changes = differenced(frame)
    columns = changes[["x", "z"]].to_numpy()
    if groups:
        columns = np.hstack([columns, dummies(changes, groups)])
    slow = sm.OLS(changes.y.to_numpy(), columns).fit()
    assert result.params["term"].values.tolist() == ["x", "z"]
    assert_allclose(result.params, slow.params[:2], rtol=1e-9)
    assert_allclose(result.std_errors, slow.bse[:2], rtol=1e-9)
    assert_allclose(result.glance()["r2"], slow.rsquared, rtol=1e-9)
    assert_allclose(result.fitted.to_series().dropna(), slow.fittedvalues, atol=1e-9)
    assert_allclose(result.resids.to_series().dropna(), slow.resid, atol=1e-9)


def test_a_units_own_slope_is_on_the_change():
    frame = long_panel("gaps")
    changes = differenced(frame)
    slow = sm.OLS(changes.y, np.c_[changes.x, dummies(changes, ["i"], changes.s)]).fit()
    assert_allclose(xp.fit("y ~ x | entity[s]", frame, **KEYS).params, slow.params.iloc[0])


def test_errors_are_clustered_by_unit_and_chunks_change_nothing():
    pytest.importorskip("dask")
    frame = long_panel("gaps", n=12)
    changes, data = differenced(frame), xp.as_panel(frame, "i", "t")
    groups = {"groups": changes.i.factorize()[0]}
    slow = sm.OLS(changes.y, changes[["x"]]).fit(cov_type="cluster", cov_kwds=groups)
    result, chunked = (xp.fit("y ~ x | i", each, method="fd") for each in (data, data.chunk(i=5)))
    assert_allclose(result.std_errors, slow.bse)
    xr.testing.assert_allclose(chunked.to_dataset(), result.to_dataset())


def test_a_trend_is_plms_intercept(reference, read):
    source = reference("workhorses")["panels"]["produc"]
    frame, theirs = read(source["file"]), source["cases"]["fd"]
    formula = "log(gsp) ~ time + log(emp) + log(pc) | entity"
    result = xp.fit(formula, frame, entity="state", time="year", method="fd", cov="iid")
    assert_allclose(result.params, list(theirs["coef"].values()), rtol=1e-8)
    assert_allclose(result.std_errors, list(theirs["se"].values()), rtol=1e-8)


def test_nothing_that_is_meant_for_levels_is_offered(produc):
    result = xp.fit("log(gsp) ~ log(emp) | entity", produc, method="fd")
    assert result.notes == []
    assert result.effects == {}
    assert "sdols" not in result.summary(verbose=True)
    for call in (
        result.check,
        result.trial,
        result.bootstrap,
        lambda: result.predict(produc),
        lambda: xp.simulate.like(result),
        lambda: xp.unit_root(result),
        lambda: xp.fit("gsp ~ emp + breaks('bic') | entity", produc, method="fd"),
        lambda: xp.fit("gsp ~ emp | entity", produc, method="fd", weights="pc"),
    ):
        with pytest.raises(xp.XPanelError):
            call()


def test_what_differencing_loses_is_named():
    frame = long_panel()
    with pytest.raises(xp.PanelError, match="size never changes within a unit"):
        xp.fit("y ~ x + size", frame, **KEYS)
    with pytest.warns(xp.PanelWarning, match="no two adjacent periods: 'u00'"):
        xp.fit("y ~ x", frame[(frame.i != "u00") | (frame.t % 2 == 0)], **KEYS)
    with pytest.warns(xp.PanelWarning, match="differenced_lag"):
        xp.fit("y ~ lag(y) + x", frame, **KEYS)
