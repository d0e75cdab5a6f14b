"""Bad input gets an error or a warning in the user's own labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from panels import long_panel

DOLS = "y ~ x + leads_lags(1) | entity + time"


@pytest.fixture
def frame():
    return long_panel()


def at(frame, unit, period):
    return (frame["i"] == unit) & (frame["t"] == period)


def test_errors_are_value_errors():
    assert issubclass(xp.PanelError, xp.XPanelError)
    assert issubclass(xp.FormulaError, xp.XPanelError)
    assert issubclass(xp.XPanelError, ValueError)


def test_duplicate_keys_are_listed_with_the_missing_dim(frame):
    with pytest.raises(xp.PanelError, match=r"\('u00', 1980\).*entity=\['i', 'j'\]"):
        xp.as_panel(long_panel(j=2), "i", "t")
    with pytest.raises(xp.PanelError, match=r"\('u00', 1983\).*drop_duplicates"):
        xp.fit(DOLS, pd.concat([frame, frame.iloc[[3]]]))
    with pytest.raises(xp.PanelError, match="more than one entry for 'u01'"):
        xp.fit(DOLS, xp.as_panel(frame).isel(i=[0, 1, 1]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ oill", "no variable 'oill'.*Did you mean 'oil'"),
        ("y ~ x | entiti", "Did you mean 'entity'"),
        ("y ~ lgo(x)", "no function 'lgo'.*'log'"),
        ("y ~ x + lead_lags(2)", "Did you mean 'leads_lags'"),
        ("y ~ slag(x, W)", r"context=\{'W'"),
        ("y ~ log(g)", "g holds text"),
        ("g ~ x", "g holds text"),
        ("y ~ I(g == 'nort')", "Did you mean 'north'"),
        ("y ~ size | entity", "size is absorbed by entity"),
        ("y ~ x + oil | entity + time", "oil is absorbed by entity, time"),
        ("y ~ x + z + I(x - 2 * z) + s | entity", r"I\(x - 2 \* z\) is collinear with x, z "),
        ("oil ~ x | time", "Nothing is left of the response"),
        ("y ~ lag(x, 40)", r"lag\(x, 40\) is missing everywhere"),
        ("y ~ x | entity^time", "No unit can be used"),
    ],
)
def test_terms_that_cannot_be_estimated(frame, formula, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(formula, frame, method="ols")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + leads_lags(20)", "none of the panel's 36 periods"),
        ("y ~ x + z + leads_lags(6) | entity", "No unit can be used.*fewer than the 24"),
        (
            "y ~ x + diff(x) + leads_lags(1) | entity",
            r"diff\(x\) is absorbed by entity, leads_lags",
        ),
        ("y ~ x + lag(y) + leads_lags(1)", "lag or lead of the response"),
        ("y ~ stationary(s) + leads_lags(1)", r"No regressor is I\(1\)"),
    ],
)
def test_leads_and_lags_that_cannot_be_estimated(frame, formula, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(formula, frame)


@pytest.mark.parametrize(
    ("value", "term", "message"),
    [
        (np.inf, "size", "'size' is infinite for 'u02' in 1991"),
        (0, "log(size)", "size is zero or negative: 'u02' in 1991"),
        (-1, "np.log10(size)", "zero or negative: 'u02' in 1991"),
        (-1, "size**0.5", "'u02' in 1991"),
        (0, "I(x / size)", "size is outside its domain: 'u02' in 1991"),
        (1e3, "exp(size)", "'u02' in 1991"),
    ],
)
def test_values_that_are_not_finite_are_located(frame, value, term, message):
    frame.loc[at(frame, "u02", 1991), "size"] = value
    with pytest.raises(xp.PanelError, match=message):
        xp.fit(f"y ~ {term}", frame, method="ols")


def test_numbers_stored_as_text_do_not_become_dummies(frame):
    frame["x"] = frame["x"].astype(str).mask(at(frame, "u02", 1991), "..")
    with pytest.raises(xp.PanelError, match=r"numbers stored as text, such as '\.\.'"):
        xp.fit("y ~ x | entity", frame, method="ols")


@pytest.mark.filterwarnings("ignore:noisy_weights")
@pytest.mark.parametrize("pooling", ["pooled", "weighted", "mean_group"])
def test_short_units_are_dropped_by_name_as_if_they_were_absent(frame, pooling):
    short = frame[~frame["i"].isin(["u01", "u04"]) | (frame["t"] < 1986)].copy()
    short.loc[short["i"] == "u05", "x"] = np.nan
    with pytest.warns(xp.PanelWarning, match=r"Dropped 3 of 7 units.*'u05'.*'u01' \(3\), 'u04'"):
        result = xp.fit(DOLS, short, pooling=pooling)
    assert result.dropped == ["u01", "u04", "u05"]
    rest = xp.fit(DOLS, frame[~frame["i"].isin(result.dropped)], pooling=pooling)
    assert_allclose(result.cov, rest.cov, rtol=1e-9)
    assert result.resids.sel(i="u01").isnull().all()


@pytest.mark.parametrize(
    ("pooling", "constant", "dropped"),
    [
        ("pooled", "x", []),
        ("pooled", "y", []),
        ("weighted", "y", ["u03"]),
        ("mean_group", "x", ["u03"]),
    ],
)
def test_constant_units_are_named(pooling, constant, dropped):
    frame = long_panel(periods=45)
    frame.loc[frame["i"] == "u03", constant] = 0.1
    with pytest.warns(xp.PanelWarning, match="'u03'"):
        result = xp.fit("y ~ x + leads_lags(1) | entity", frame, pooling=pooling)
    assert result.dropped == dropped
    assert np.isfinite(result.cov).all()


def test_warnings_point_at_the_users_line(frame):
    with pytest.warns(xp.PanelWarning, match="fit the response exactly") as caught:
        xp.fit("y ~ x | entity", frame.assign(y=2 * frame.x), method="ols")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("stray", "message"),
    [
        (19_990, "limit is 1,000.*from 2015 to 19990"),
        (10**15, "limit is"),
        (np.nan, "'t' is missing"),
    ],
)
def test_a_stray_period_is_refused(frame, stray, message):
    frame["t"] = frame["t"].mask(at(frame, "u02", 1991), stray)
    with pytest.raises(xp.PanelError, match=message):
        xp.fit(DOLS, frame)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["01/02/2020", "01/03/2020"], "day or the month first"), (["2020Q1", "soon"], "'soon'")],
)
def test_unreadable_periods(labels, message):
    with pytest.raises(xp.PanelError, match=message):
        xp.as_panel(pd.DataFrame({"i": 1, "t": labels, "y": 1.0}))


def test_ambiguous_roles_show_the_call_to_make(frame):
    renamed = frame.rename(columns={"i": "firm", "t": "year"})
    for data in (renamed, xr.Dataset.from_dataframe(renamed.set_index(["year", "firm"]))):
        with pytest.raises(xp.PanelError, match="entity='firm', time='year'"):
            xp.fit(DOLS, data)
    with pytest.raises(xp.PanelError, match="Did you mean 'firm'"):
        xp.fit(DOLS, renamed, entity="Firm", time="year")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ols"}, "remove leads_lags.*use method='dols'"),
        ({"method": "d2sls"}, r"add spatial\(W\)"),
        ({"method": "DOLS"}, "Did you mean 'dols'"),
        ({"pooling": "mean group"}, "Did you mean 'mean_group'"),
        ({"cov": "HC1"}, "Choose from 'sandwich'"),
        ({"cov": "iid", "kernel": "parzen"}, "kernel= has no effect.*cov='sandwich'"),
        ({"cov": "iid", "cluster": "g"}, "cluster= has no effect.*cov='cluster'"),
        ({"kernel": "bartlet"}, "Did you mean 'bartlett'"),
        ({"bandwidth": -1}, "from 0 up"),
        ({"kernel": "truncated", "bandwidth": "newey_west"}, "not defined"),
        ({"cluster": "regoin"}, "no variable or dim 'regoin'"),
    ],
)
def test_options_that_do_not_apply_name_the_nearest_valid_call(frame, options, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(DOLS, frame, **options)


@pytest.mark.parametrize(("dtype", "digits"), [("float32", 20), ("float64", 6)])
def test_collinearity_hidden_by_rounding(frame, dtype, digits):
    frame[["x", "z", "s"]] = (
        frame.assign(s=frame.x - frame.z)[["x", "z", "s"]].astype(dtype).round(digits)
    )
    expected = pytest.raises(xp.PanelError, match="s is collinear with x, z")
    with (
        expected
        if dtype == "float32"
        else pytest.warns(xp.PanelWarning, match="x, z, s are collinear")
    ):
        xp.fit("y ~ x + z + s | entity", frame, method="ols")


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pooling": "mean_group"},
        {"cov": "driscoll_kraay", "kernel": "truncated", "bandwidth": 99},
    ],
)
def test_a_variance_that_is_zero_by_construction_is_refused(options):
    with pytest.raises(xp.PanelError, match=r"variance is (zero|negative)"):
        xp.fit("y ~ x | entity + time", long_panel(n=2), method="ols", **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + z + leads_lags(2) | i", {"pooling": "weighted"}, "only 20 residual degrees"),
        ("y ~ x + leads_lags('bic', max=7) | i", {}, "largest model.*Use max=5"),
        ("y ~ x + diff(z) + leads_lags(1) | i", {}, r"write stationary\(diff\(z\)\)"),
        ("y ~ x + leads_lags(1) | i", {"bandwidth": 100}, "exceeds the number of periods"),
        ("y ~ x + leads_lags(1) | i", {"context": {"x": 1.0}}, "both in the data and in context"),
    ],
)
def test_choices_that_undermine_the_result_are_flagged(frame, formula, options, message):
    with pytest.warns(xp.PanelWarning, match=message):
        xp.fit(formula, frame, **options)


def test_weights_in_context_that_the_data_shadow(produc):
    xp.fit("gsp ~ emp + spatial(W) | entity", produc, context={"W": produc["W"].to_pandas()})
    with pytest.warns(xp.PanelWarning, match="'W' is both in the data and in context"):
        xp.fit("gsp ~ emp + spatial(W) | entity", produc, context={"W": produc["W"] > 0})


def test_a_stray_mark_does_not_turn_a_dummy_into_categories(produc):
    frame = produc[["gsp", "emp", "unemp"]].to_dataframe()
    frame["high"] = (frame["unemp"] > 6).astype(int).astype(str)
    frame.iloc[5, -1] = "?"
    with pytest.raises(xp.PanelError, match=r"numbers stored as text, such as '\?'"):
        xp.fit("gsp ~ emp + high | entity", frame, entity="state", time="year")
