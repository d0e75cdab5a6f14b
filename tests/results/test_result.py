import datetime
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from models import ROUTES
from oracle import by_row
from panels import long_panel, random_weights

HEADLINE = "log(gsp) ~ log(emp) + log(emp)**2 + spatial(W) + leads_lags(2) | entity + time"


@pytest.fixture(scope="module")
def frame():
    return long_panel("gaps")


@pytest.fixture(scope="module")
def result(frame):
    return xp.fit("y ~ x + x**2 + stationary(s) + x:z | entity", frame, method="ols", cov="iid")


@pytest.fixture(scope="module")
def theirs(frame):
    return smf.ols("y ~ 0 + C(i) + x + I(x**2) + s + x:z", frame).fit(use_t=False)


def test_tests_and_intervals_match_statsmodels(result, theirs):
    assert_allclose(result.tstats, theirs.tvalues[-4:], rtol=1e-9)
    assert_allclose(result.pvalues, theirs.pvalues[-4:], rtol=1e-7)
    assert_allclose(result.conf_int(0.9), theirs.conf_int(0.1)[-4:], rtol=1e-9)
    assert_allclose(result.effects["entity"], theirs.params[:-4], rtol=1e-9)
    assert list(result.tidy()) == ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"]
    assert result.glance().loc[0, "rss"] == pytest.approx(theirs.ssr)


@pytest.mark.parametrize(
    ("ours", "in_patsy"),
    [
        ("x + 2*x^2 = 1", "x + 2*I(x ** 2) = 1"),
        ("I(x ** 2) = -1e-3", "I(x ** 2) = -1e-3"),
        ("z:x = `x**2` = 0", "x:z = I(x ** 2) = 0"),
        (["stationary( s ) = 0.3", "x / 2 == s"], "s = 0.3, x = 2*s"),
    ],
)
def test_wald_matches_statsmodels(result, theirs, ours, in_patsy):
    found, expected = result.wald(ours), theirs.wald_test(in_patsy, scalar=True)
    assert (found.stat, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    assert found.df == expected.df_denom


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x**3 = 0", r"not one of the coefficients, which are x, x\*\*2"),
        ("x * s = 1", "not a linear"),
        ("x = 0, 2*x = 1", "repeat or contradict"),
        ("x = ", "not a linear"),
    ],
)
def test_bad_hypotheses(result, hypothesis, message):
    with pytest.raises(xp.FormulaError, match=message):
        result.wald(hypothesis)


def test_delta_method_and_turning_point_match_the_closed_form(frame):
    result = xp.fit("y ~ x + x**2 + z + leads_lags(1) | entity", frame)
    (a, b, _), cov = result.params.values, result.cov.values[:2, :2]
    gradient = np.array([-1 / (2 * b), a / (2 * b**2)])
    point = result.turning_points("x").squeeze()
    for found in (point, result.delta(lambda p: -p["x"] / (2 * p.sel(term="x**2")))):
        assert_allclose(found["estimate"], -a / (2 * b), rtol=1e-12)
        assert_allclose(found["std_error"] ** 2, gradient @ cov @ gradient, rtol=1e-9)
        assert_allclose(found["upper"] - found["estimate"], 1.959963985 * found["std_error"])
    assert (point["kind"], point["in_sample"]) == ("maximum", True)


def test_a_cubic_has_two_turning_points_or_none(frame):
    model = "y ~ x + x**2 + x**3 | entity"
    wavy = xp.fit(model, frame.assign(y=frame.x**3 - 3 * frame.x + frame.s), method="ols")
    assert_allclose(wavy.turning_points("x")["estimate"], [-1, 1], atol=0.02)
    assert list(wavy.turning_points("x")["kind"]) == ["maximum", "minimum"]
    rising = xp.fit(model, frame.assign(y=frame.x**3 + 3 * frame.x + frame.s), method="ols")
    assert rising.turning_points("x").sizes["point"] == 0


@pytest.mark.parametrize(
    "other",
    ["+ x:z", "+ I(x**3 * z)", "+ abs(x)", "+ lag(x)", "| g[[exp(x)]]"],
)
def test_no_turning_point_when_the_variable_enters_elsewhere_too(frame, other):
    result = xp.fit(f"y ~ x + x**2 {other}", frame, method="ols", cov="iid")
    assert "Turning point" not in result.summary()
    with pytest.raises(xp.FormulaError, match="also enters through"):
        result.turning_points("x")


def test_predictions_remember_constants_and_match_periods_by_calendar(frame):
    quarters = pd.period_range("2000Q1", periods=36, freq="Q")[frame.t - 1980]
    first, last = (frame.assign(t=quarters.to_timestamp(how=h).normalize()) for h in "se")
    result = xp.fit("y ~ I(x - c) | i[t] + t", first, method="ols", context={"c": 3})
    assert_allclose(result.predict(last), result.predict(first))


@pytest.mark.parametrize("effects", ["0", "entity + time", "entity + g[t] + g^half", "i[oil]"])
def test_predictions_replay_transforms_and_effects(frame, effects):
    frame = frame.assign(half=frame.t % 2, k=np.arange(len(frame)) % 3)
    result = xp.fit(
        f"y ~ scale(x) + bs(z, df=4) + C(k) | {effects}", frame, method="ols", cov="iid"
    )
    part = frame.dropna().query("t > 2003 and k > 0 and i > 'u02'").drop(columns="y")
    assert_allclose(by_row(result.predict(part), part), by_row(result.fitted, part), atol=1e-8)


def test_predictions_outside_the_fitted_effects(frame):
    dated = frame.assign(t=pd.to_datetime(frame.t.astype(str)))
    result = xp.fit("y ~ x | entity[time]", dated, method="ols")
    future = pd.DataFrame({"i": ["u00", "new"], "t": pd.Timestamp("2030"), "x": 2.0})
    with pytest.warns(xp.PanelWarning, match="no estimate for 'new'"):
        found = result.predict(future).squeeze()
    level, trend = (result.effects[name].sel(i="u00") for name in ("entity", "entity[time]"))
    first = frame["t"].min()
    assert_allclose(found.sel(i="u00"), 2 * result.params[0] + level + trend * (2031 - first))
    assert found.sel(i="new").isnull()
    assert_allclose(result.predict(future, effects=False), 2 * result.params.item())


@pytest.mark.filterwarnings("ignore:weak_instruments")
def test_spatial_predictions_solve_the_model():
    frame = long_panel()
    W = random_weights(sorted(set(frame["i"])))
    result = xp.fit("y ~ x + z + spatial(W) | entity", frame, context={"W": W})
    panel = xp.as_panel(frame)
    shocks = np.linalg.solve(np.eye(7) - result.params[-1].item() * W.values, result.resids.values)
    assert_allclose(result.predict(panel.drop_vars("y")), panel["y"] - shocks, atol=1e-9)


def test_fitted_and_residuals_are_on_the_users_labels(produc):
    data = produc.isel(state=slice(None, None, -1))
    result = xp.fit(HEADLINE, data)
    xr.testing.assert_allclose(
        result.fitted + result.resids, np.log(data.gsp).where(result.resids.notnull())
    )
    assert list(result.resids.dropna("year")["year"]) == list(range(1973, 1985))


def test_summary_states_what_is_needed_to_reconcile_it(produc):
    text = " ".join(xp.fit(HEADLINE, produc).summary(verbose=True).split())
    for expected in (
        "log(gsp) = b1*log(emp) + b2*log(emp)**2 + rho*(W log(gsp)) + state effects + year effects",
        "576 observations: 48 units (state), 12 periods each, 1973 to 1984",
        "of 816 cells, 240 to differences, leads and lags",
        "Time step 1 (year)",
        "quadratic spectral kernel, Andrews bandwidth, Sul-Phillips-Choi prewhitening",
        "274 = 576 - 3 reported - 299 other",
        "First stage of spatial(W): F(2, 273)",
        "Direct Indirect Total",
    ):
        assert expected in text


def test_a_result_cannot_be_changed(result):
    before = result.params.copy()
    result.params[:] = 0
    result.resids[:] = 0
    xr.testing.assert_identical(result.params, before)
    with pytest.raises(AttributeError):
        result.params = before


def test_pickling_keeps_everything(produc):
    quarters = produc.assign_coords(year=pd.period_range("1970Q1", periods=17, freq="Q"))
    result = xp.fit(HEADLINE.replace("+ spatial", "+ scale(unemp) + spatial"), quarters)
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.summary() == result.summary()
    xr.testing.assert_identical(loaded.to_dataset(), result.to_dataset())
    inside = quarters.isel(year=slice(3, 15))
    xr.testing.assert_identical(loaded.predict(inside), result.predict(inside))


class OnlyStableClasses(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) == ("xpanel", "Result") or module.partition(".")[0] == "numpy"
        return super().find_class(module, name)


def test_a_result_stored_in_format_1_still_opens():
    """Never write this file again: a new format gets a new file beside it."""
    stored = Path(__file__).parents[1] / "stored" / "result_format_1.pickle"
    result = pickle.loads(stored.read_bytes())
    assert result.formula == "y ~ x + x**2 + scale(z) + C(k) + spatial(W) | entity"
    assert_allclose(result.params[:2], [0.7656727809666873, -0.025189653982202985])
    assert_allclose(result.std_errors[:2], [0.21352420145447387, 0.014844745870925978])
    # The file has no mean of x, at which the impact of a polynomial is taken. It has x itself.
    linear, square = result.impacts()["estimate"][:2, 2].values
    mean = result._record.inputs["x"].values.mean()
    assert_allclose(linear - 2 * mean * square, 0.79065613197666)
    assert "6 units (i), 20 periods each, 2000Q1 to 2004Q4" in result.summary()
    assert "0.766***" in str(xp.compare([result]))
    new = {"i": result.resids["i"].values, "t": pd.Period("2010Q1"), "x": 1.0, "z": 2.0, "k": "b"}
    assert_allclose(result.predict(pd.DataFrame(new))[:2, 0], [1.100247256821, 1.773050186031])
    again = OnlyStableClasses(io.BytesIO(pickle.dumps(result))).load()
    assert again.summary() == result.summary()


def test_a_result_stored_in_format_2_keeps_its_t_law():
    stored = Path(__file__).parents[1] / "stored" / "result_format_2.pickle"
    table = pickle.loads(stored.read_bytes()).tidy()
    assert_allclose(table[["estimate", "pvalue", "df"]], [[17.91270745, 0.0339572866, 2.05199958]])


def through_netcdf(result, folder):
    """The result's Dataset, once both of xarray's writers have returned it unchanged."""
    data = result.to_dataset()
    for engine in ("netcdf4", "scipy"):
        data.to_netcdf(folder / f"{engine}.nc", engine=engine)
        xr.testing.assert_identical(xr.load_dataset(folder / f"{engine}.nc", engine=engine), data)
    return data


DIRECTIVES = {
    "spatial": "spatial(W)",
    "leads_lags": "leads_lags(1)",
    "csa": "csa()",
    "factors": "factors(1)",
    "ardl": "ardl(1, 1)",
    "instruments": "[z ~ lag(z)]",
}


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize(
    ("route", "pooling"),
    [pytest.param(r, p, id=f"{r.method}-{p}") for r in ROUTES for p in r.covs if p != "weighted"],
)
def test_every_estimator_writes_to_netcdf_and_to_a_table(route, pooling, tmp_path):
    frame = long_panel(n=12)
    terms = " + ".join(["x", *(DIRECTIVES[name] for name in route.directives)])
    if route.method == "dfe":
        terms = terms.replace("1, 1", "1, 1, common=True")
    if route.integrated:
        terms = terms.replace("factors(1", "factors(1, integrated=True")
    W = random_weights(sorted(set(frame["i"])))
    result = xp.fit(
        f"y ~ {terms} | entity", frame, method=route.method, pooling=pooling, context={"W": W}
    )
    data = through_netcdf(result, tmp_path)
    xr.testing.assert_equal(data["resids"], result.resids)
    xr.testing.assert_equal(data["cov"], result.cov)
    assert f"{result.params.values.flat[0]:.3f}"[:-1] in str(xp.compare([result]))


QUARTERS = pd.period_range("2000Q1", periods=36, freq="Q")
DAYS = pd.date_range("2000-01-01", periods=36)
FALL_BACK = pd.date_range("2020-10-24 12:00", periods=36, freq="h", tz="Europe/Paris")


@pytest.mark.parametrize(
    ("labels", "stored", "attrs"),
    [
        (QUARTERS, QUARTERS.to_timestamp(), {"period": "Q-DEC"}),
        (QUARTERS.astype(str), QUARTERS.astype(str), {}),
        (DAYS, DAYS, {}),
        (DAYS.date, DAYS, {}),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS, {"timezone": "Asia/Tokyo"}),
        (FALL_BACK, FALL_BACK.tz_convert(None), {"timezone": "UTC"}),
    ],
)
def test_periods_of_any_type_write_to_netcdf(labels, stored, attrs, tmp_path):
    frame = long_panel()
    result = xp.fit("y ~ x | entity", frame.assign(t=labels[frame.t - 1980]), method="ols")
    data = through_netcdf(result, tmp_path)
    assert list(data.indexes["t"]) == list(stored)
    assert data["t"].attrs == {"panel_role": "time", **attrs}


@pytest.mark.parametrize(
    ("labels", "stored"),
    [
        (["Curaçao", "東京", ""], ["Curaçao", "東京", ""]),
        (pd.CategoricalIndex(["b", "a", "c"]), ["b", "a", "c"]),
        (pd.Index([1, "1", datetime.date(2000, 1, 1)]), ["1", "'1'", "2000-01-01"]),
        (pd.interval_range(0, 3), ["(0, 1]", "(1, 2]", "(2, 3]"]),
        (
            pd.Index([("a", 1), ("a", 2), ("b", 1)], tupleize_cols=False),
            ["('a', 1)", "('a', 2)", "('b', 1)"],
        ),
    ],
)
def test_units_of_any_type_write_to_netcdf(labels, stored, tmp_path):
    name = "country/region"
    panel = xp.as_panel(long_panel(n=3))[["x", "y"]].assign_coords(i=labels).rename(i=name)
    data = through_netcdf(xp.fit("y ~ x", panel, entity=name, method="ols", cov="iid"), tmp_path)
    assert list(data["country_region"].values) == stored
    assert data["country_region"].long_name == name


def test_a_sparse_3d_batch_with_a_failed_slice_writes_to_netcdf(tmp_path):
    panel = xp.as_panel(long_panel("gaps", n=4, j=3).query("i != 'u01' or j != 10"))
    panel["y"] = panel.y * xr.DataArray([1, 2, np.nan], {"cov": ["low", "high", "none"]})
    with pytest.warns(xp.PanelWarning, match="failed_slice: For cov='none'"):
        result = xp.fit("y ~ x | entity", panel, pooling="mean_group")
    data = through_netcdf(result, tmp_path)
    xr.testing.assert_equal(data["unit_params"], result.unit_params)
    assert_allclose(data["cov_"], result.cov)
    assert list(data["converged"]) == [True, True, False]
    assert "cov='none': This slice cannot be computed" in data.warnings
