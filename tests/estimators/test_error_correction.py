"""Error-correction estimators against written-out regressions, on ragged panels with gaps."""

import pickle
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import xpanel as xp
from xpanel.cli import main

from oracle import dummies, lagged
from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

MODEL = "y ~ x + z + stationary(s) + ardl(2, [2, 0]{}) | entity[time]"
SHORT = ["lag(diff(y), 1)", "diff(x)", "lag(diff(x), 1)", "s", "Intercept", "entity[time]"]
CALLS = {
    "pmg": ("", {}),
    "mg": ("", {"pooling": "mean_group"}),
    "dfe": (", common=True", {}),
    "bewley": ("", {"method": "bewley"}),
    "ols": ("", {"method": "ols"}),
}


def panel(shape="gaps", **options):
    frame = long_panel(shape, periods=50, **options)
    return frame.assign(y=frame.y + 0.05 * frame.x**2 - 0.2 * frame.oil - 0.3 * frame.s)


def fit(name, data, model=MODEL, **options):
    return xp.fit(model.format(CALLS[name][0]), data, **CALLS[name][1], **options)


def written_out(frame):
    """The rows and columns of MODEL."""
    rows = frame.assign(l=lagged(frame, frame.y, 1), Intercept=1.0, **{"entity[time]": frame.t})
    rows["d"], rows["diff(x)"] = frame.y - rows.l, frame.x - lagged(frame, frame.x, 1)
    rows["lag(diff(y), 1)"] = lagged(frame, rows.d, 1)
    rows["lag(diff(x), 1)"] = lagged(frame, rows["diff(x)"], 1)
    return rows.dropna()


def given_theta(rows, theta):
    gaps = rows.assign(g=rows.l - rows[["x", "z"]] @ theta)
    return [sm.OLS(each.d, each[["g", *SHORT]]).fit() for _, each in gaps.groupby("i")]


def halves(rows):
    by_unit = rows.groupby("i")
    first = by_unit.cumcount() < np.ceil(by_unit.d.transform("size") / 2)
    return rows[first], rows[~first]


def by_unit_columns(rows, names):
    return np.hstack([dummies(rows, ["i"]) * rows[[name]].to_numpy() for name in names])


def least_squares(rows, common, own):
    X = np.hstack([rows[common], by_unit_columns(rows, own)])
    return np.linalg.lstsq(X, rows.d)[0][: len(common)]


def pmg_theta(rows):
    parts = []
    for _, each in rows.groupby("i"):
        columns = each[["x", "z", "l", "d"]].to_numpy()
        parts.append(columns - each[SHORT].to_numpy() @ np.linalg.lstsq(each[SHORT], columns)[0])

    def minus_loglik(theta):
        pairs = ((each[:, 2:3] - each[:, :2] @ theta[:, None], each[:, 3]) for each in parts)
        return sum(len(d) * np.log(np.linalg.lstsq(g, d)[1][0]) for g, d in pairs)

    tight = {"xatol": 1e-9, "fatol": 1e-13}
    return optimize.minimize(minus_loglik, [1, 0.5], method="Nelder-Mead", options=tight).x


def mg_theta(rows):
    b = np.array([least_squares(each, ["x", "z", "l"], SHORT) for _, each in rows.groupby("i")])
    return np.mean(-b[:, :2] / b[:, 2:], axis=0)


def ratio_of(b):
    return -b[:2] / b[2]


def bewley_theta(rows):
    X = np.hstack([rows[["x", "z"]], by_unit_columns(rows, ["d", *SHORT])])
    Z = by_unit_columns(rows, ["x", "z", "l", *SHORT])
    return np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], rows.y)[0][:2]


THETAS = {
    "pmg": pmg_theta,
    "mg": mg_theta,
    "dfe": lambda rows: ratio_of(least_squares(rows, ["x", "z", "l", *SHORT[:4]], SHORT[4:])),
    "bewley": bewley_theta,
    "ols": lambda rows: ratio_of(least_squares(rows, ["x", "z", "l"], SHORT)),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_long_run_is_that_of_the_written_out_model(name):
    rows = written_out(panel())
    result, theta = fit(name, panel()), THETAS[name](rows)
    assert (result.method, result.nobs) == (name, len(rows))
    assert_allclose(result.params, theta, rtol=1e-6 if name == "pmg" else 1e-8)
    kappa = 1 if name == "mg" else 1 / 3
    corrected = theta + kappa * (theta - np.mean([THETAS[name](h) for h in halves(rows)], axis=0))
    assert_allclose(fit(name, panel(), bias="half_panel").params, corrected, rtol=1e-6)


@pytest.mark.parametrize("name", ["pmg", "bewley"])
def test_the_short_run_is_each_units_regression_on_the_gap(name):
    result, rows = fit(name, panel()), written_out(panel())
    units = given_theta(rows, result.params.values)
    own = np.array([each.params for each in units])
    assert result.short_run["term"].values.tolist() == [
        "adjustment",
        *SHORT[:3],
        "stationary(s)",
        *SHORT[4:],
    ]
    assert_allclose(result.unit_short_run, own, rtol=1e-6)
    assert_allclose(result.short_run["std_error"], own.std(0, ddof=1) / len(own) ** 0.5, rtol=1e-6)
    assert_allclose(
        result.resids.to_series().dropna(), pd.concat(u.resid for u in units), atol=1e-8
    )


@pytest.mark.parametrize("name", CALLS)
def test_the_hausman_jackknife_leaves_out_each_unit(name):
    frame, other = panel(), "bewley" if name != "bewley" else "ols"
    gaps = np.array(
        [
            fit(name, frame[frame.i != i]).params - fit(other, frame[frame.i != i]).params
            for i in set(frame.i)
        ]
    )
    first, second = fit(name, frame), fit(other, frame)
    gap, cov = (first.params - second.params).values, np.cov(gaps.T, ddof=0) * (len(gaps) - 1)
    for test in (xp.hausman(first, second), xp.hausman(second, first)):
        assert_allclose(test.stat.sel(statistic="jackknife"), gap @ np.linalg.solve(cov, gap))


def test_the_robust_errors_of_pmg_are_at_least_its_jackknife():
    frame = panel(n=30)
    refits = np.array([fit("pmg", frame[frame.i != i]).params for i in set(frame.i)])
    ratios = fit("pmg", frame).std_errors / (refits.std(axis=0) * np.sqrt(len(refits) - 1))
    assert (ratios > 0.97).all()


def test_each_unit_chooses_its_lags_on_the_rows_of_the_largest_model():
    frame = panel()
    frame["y"] += np.where(frame.i < "u03", 2 * np.nan_to_num(lagged(frame, frame.x, 2)), 0)
    result = xp.fit("y ~ x + ardl('aic', max=2)", frame, pooling="mean_group")
    for unit, rows in written_out(frame).groupby("i"):
        lags = [
            ["l", "x", "Intercept", *SHORT[:p], *SHORT[1 : 1 + q]] for p in (0, 1) for q in range(3)
        ]
        best = min((sm.OLS(rows.d, rows[each]).fit() for each in lags), key=lambda f: f.aic).params
        assert_allclose(result.unit_params.sel(i=unit), -best["x"] / best["l"])
        assert_allclose(
            result.unit_short_run.sel(i=unit, term=SHORT[:3]), best.reindex(SHORT[:3]).fillna(0)
        )


def test_time_effects_are_exact_with_common_slopes_and_otherwise_period_means():
    rows = written_out(panel())
    X = np.hstack([rows[["x", "z", "l", *SHORT[:4]]], dummies(rows, ["i"]), dummies(rows, ["t"])])
    model = MODEL.replace("[time]", " + time")
    assert_allclose(fit("dfe", panel(), model).params, ratio_of(np.linalg.lstsq(X, rows.d)[0]))
    data = xp.as_panel(panel("balanced"))[["y", "x", "z", "s"]]
    demeaned = fit("pmg", data - data.mean("i"), MODEL.replace("[time]", ""))
    assert_allclose(fit("pmg", data, model).std_errors, demeaned.std_errors)


def test_multipliers_follow_the_equation_and_the_delta_method():
    rows = written_out(panel())
    names = ["x", "z", "l", *SHORT[:4]]
    ols = sm.OLS(rows.d, np.hstack([rows[names], by_unit_columns(rows, SHORT[4:])])).fit()

    def path(b):
        y = [0.0, 0.0]
        for h in range(9):
            y.append(
                y[-1] + b[0] + b[2] * y[-1] + b[3] * (y[-1] - y[-2]) + (b[4 + h] if h < 2 else 0)
            )
        return np.array(y[2:])

    b, cov = ols.params.values[:7], ols.cov_params().values[:7, :7]
    J = np.array([(path(b + step) - path(b - step)) / 2e-6 for step in 1e-6 * np.eye(7)]).T
    result = fit("dfe", panel(), cov="iid")
    ours = result.multipliers(8).sel(term="x")
    assert_allclose(ours["estimate"], path(b))
    assert_allclose(ours["std_error"], np.sqrt(np.diag(J @ cov @ J.T)), rtol=1e-6)
    assert_allclose(result.multipliers(200)["estimate"][:, -1], result.params)
    assert_allclose(result.adjustment["half_life"], np.log(0.5) / np.log1p(b[2]))
    assert_allclose(result.plot.multipliers(horizon=8).lines[0].get_ydata(), path(b))


def test_partial_sums():
    frame = panel("ragged")
    change = frame.groupby("i").x.diff().fillna(0)
    sums = {"up": change.clip(lower=0), "down": change.clip(upper=0)}
    frame = frame.assign(**{name: each.groupby(frame.i).cumsum() for name, each in sums.items()})
    ours, theirs = (
        xp.fit(f"y ~ {x} + ardl(1, 1)", frame) for x in ("rises(x) + falls(x)", "up + down")
    )
    assert_allclose(ours.wald("rises(x) = falls(x)").stat, theirs.wald("up = down").stat)
    assert_allclose(ours.predict(frame), theirs.predict(frame))
    assert ours.bootstrap(39, progress=False)["lower"].notnull().all()
    with pytest.raises(xp.PanelError, match="must begin where"):
        ours.predict(frame[frame.t > 2000])


def test_cs_dl_and_the_half_panel_jackknife_of_dynamic_cce():
    frame = panel("balanced")
    means = frame.groupby("t")[["y", "x"]].transform("mean").add_prefix("mean_")
    rows = frame.join(means).assign(Intercept=1.0, d=frame.y, l=lagged(frame, frame.y, 1))
    rows["dx"], rows["before"] = rows.x - lagged(frame, rows.x, 1), lagged(frame, rows.mean_x, 1)
    rows, own = (
        rows.assign(earlier=lagged(frame, rows.mean_y, 1)).dropna(),
        ["Intercept", *means, "before"],
    )
    result = xp.fit("y ~ x + leads_lags(lags=0, leads=0) + csa(lags=1, response=0)", frame)
    assert result.method == "csdl"
    assert_allclose(result.params, least_squares(rows, ["x"], [*own, "dx"]))

    def corrected(rows):
        whole, *parts = (
            least_squares(r, ["l", "x"], [*own, "earlier"]) for r in (rows, *halves(rows))
        )
        return 2 * whole - np.mean(parts, axis=0)

    formula = "y ~ lag(y) + x + csa(lags=1)"
    assert_allclose(xp.fit(formula, frame, bias="half_panel").params, corrected(rows))
    by_unit = np.array([corrected(each) for _, each in rows.groupby("i")])
    result = xp.fit(formula, frame, bias="half_panel", pooling="mean_group")
    assert_allclose(result.unit_params, by_unit)
    assert_allclose(result.cov, np.cov(by_unit.T) / len(by_unit))


def test_the_augmented_mean_group():
    frame = panel("ragged")
    changes = frame.assign(
        d=frame.y - lagged(frame, frame.y, 1), dx=frame.x - lagged(frame, frame.x, 1)
    ).dropna()
    steps = np.linalg.lstsq(np.hstack([changes[["dx"]], dummies(changes, ["t"])]), changes.d)[0][1:]
    mu = pd.Series([0, *np.cumsum(steps)], sorted(set(frame.t)))
    rows = frame.assign(mu=frame.t.map(mu), d=frame.y, Intercept=1.0)
    own = np.array(
        [least_squares(each, ["x", "mu"], ["Intercept"]) for _, each in rows.groupby("i")]
    )
    result = xp.fit("y ~ x | entity", frame, method="amg")
    assert_allclose(result.unit_params, own)
    assert_allclose(result.factors.dropna("t")[:, 0], mu)
    assert_allclose(result.cov, np.cov(own.T) / len(own))


def test_quantiles_by_moments():
    frame = panel().dropna()
    X = np.hstack([frame[["x", "z"]], dummies(frame, ["i"])])
    location = sm.OLS(frame.y, X).fit()
    scale = sm.OLS(location.resid.abs(), X).fit()
    q = np.quantile(location.resid / scale.fittedvalues, [0.9, 0.2], method="inverted_cdf")
    result = xp.fit("y ~ x + z | entity", frame, method="mmqr", quantiles=[0.9, 0.2])
    assert_allclose(
        result.params, location.params.values[:2] + q[:, None] * scale.params.values[:2]
    )
    single = xp.fit("y ~ x + z | entity", frame, method="mmqr", quantiles=0.2)
    assert_allclose(single.cov, result.cov.sel(quantile=0.2))
    assert "(1) q0.2" in str(xp.compare([result]))
    assert_allclose(result.plot.quantiles("z").lines[0].get_xdata(), [0.2, 0.9])
    draws = [each.bootstrap(39, progress=False)["lower"] for each in (result, single)]
    assert_allclose(draws[0].sel(quantile=0.2), draws[1])


def test_a_row_that_is_alone_in_its_period_moves_no_quantile():
    frame = panel("balanced")
    lone = frame[(frame.t > 1983) | (frame.i == "u00")]
    fits = [xp.fit("y ~ x | entity + time", f, method="mmqr") for f in (lone, lone[lone.t > 1983])]
    assert_allclose(fits[0].tidy(), fits[1].tidy(), rtol=1e-7)


def test_a_wild_unit_is_named_and_a_robust_mean_ignores_it():
    frame = panel(n=20)
    wild = frame.assign(y=frame.y + 50 * frame.x * (frame.i == "u04"))
    for formula in ("y ~ x + z | entity", "y ~ x + z + ardl(1, 1)"):
        with pytest.warns(xp.PanelWarning, match=r"'u04', with 5\d.*of the variance"):
            xp.fit(formula, wild, pooling="mean_group")
        ours, without = (
            xp.fit(formula, data, pooling="mean_group", average="robust").params[0]
            for data in (wild, frame[frame.i != "u04"])
        )
        assert_allclose(ours, without, rtol=0.01)


@pytest.mark.parametrize("name", CALLS)
@given(seed=st.integers(0, 50), scales=st.tuples(*[st.sampled_from([1e-4, -3.0, 1e5])] * 2))
def test_order_labels_and_units_of_measure_change_nothing(name, seed, scales):
    frame = panel(seed=seed % 3)
    other = frame.sample(frac=1, random_state=seed)
    other = other.assign(i=other.i.str[::-1], y=scales[0] * (other.y + 99), x=scales[1] * other.x)
    first, second = (fit(name, each, cov="robust") for each in (frame, other))
    factors = scales[0] / np.array([scales[1], 1])
    assert_allclose(second.params, first.params * factors, rtol=1e-7)
    assert_allclose(second.std_errors, first.std_errors * abs(factors), rtol=1e-6)


EVERY = [(MODEL.format(CALLS[name][0]), CALLS[name][1]) for name in CALLS]
EVERY += [
    ("y ~ x + ardl('bic', max=2) + csa(lags=1)", {"bias": "half_panel"}),
    ("y ~ rises(x) + falls(x) + ardl(1, 0) | entity + time", {"cov": "model"}),
    ("y ~ x | entity", {"method": "amg"}),
]


@pytest.mark.parametrize(("formula", "options"), EVERY)
def test_batches_chunks_pairs_and_pickles_change_nothing(formula, options):
    slices = [xp.as_panel(panel("ragged", seed=seed))[["y", "x", "z", "s"]] for seed in (0, 1)]
    batch = xp.fit(formula, xr.concat(slices, "b", join="outer"), **options)
    for index, data in enumerate(slices):
        single = xp.fit(formula, data, **options)
        assert_allclose(batch.std_errors[index], single.std_errors, rtol=1e-7)
    pairs = data.assign_coords(a=("i", list("ppppqqq")), c=("i", list("0123012")))
    pairs = xp.as_panel(pairs.set_index(i=["a", "c"]).unstack(), ["a", "c"], "t")
    for other in (data.chunk(i=3), pairs):
        assert_allclose(
            xp.fit(formula, other, **options).tidy(), single.tidy(), rtol=1e-6, atol=1e-12
        )
    assert str(pickle.loads(pickle.dumps(single)).summary()) == str(single.summary())
    assert "params" in single.to_dataset()


@pytest.mark.parametrize("averages", ["", " + csa()"])
@pytest.mark.parametrize("name", ["pmg", "dfe", "bewley", "ols"])
def test_the_wild_bootstrap_spreads_about_the_estimate(name, averages):
    result = fit(name, panel(n=20), f"y ~ x + z + ardl(2, 1{{}}){averages}", cov="robust")
    table = result.bootstrap(99, progress=False)
    assert table.attrs["kind"] == "wild"
    assert (abs(table["bias"]) < 2 * table["bootstrap_std_error"]).all()
    assert_allclose(np.log(table["bootstrap_std_error"] / result.std_errors), 0, atol=1)
    assert_allclose(table["lower"] + table["upper"], 2 * result.params)


def test_a_draw_whose_signs_are_all_positive_is_the_data(monkeypatch):
    class Positive:
        def choice(self, values, shape):
            return np.ones(shape)

    monkeypatch.setattr(
        sys.modules["xpanel.results.bootstrap"], "stream", lambda *seeds: Positive()
    )
    assert_allclose(fit("pmg", panel()).bootstrap(39, progress=False)["bias"], 0, atol=1e-9)


def test_a_fit_without_a_maximum_says_so(monkeypatch):
    monkeypatch.setattr("xpanel.estimators.ardl.likelihood.MAX_STEPS", 1)
    with pytest.warns(xp.PanelWarning, match="not_converged: No maximum.*bewley"):
        assert not fit("pmg", panel()).converged


def test_the_rest_of_a_study_takes_these_fits(tmp_path, capsys, produc):
    formula = "log(gsp) ~ log(emp) + ardl(1, 1) | entity + time"
    result = xp.fit(formula, produc)
    assert "likely over-reject. Run result.bootstrap()" in " ".join(result.summary().split())
    smooth = xp.fit("log(gsp) ~ log(emp) | entity + time", produc, method="sdols")
    assert_allclose(result.check().calibrated.params, smooth.params)
    assert "Yours: PMG" in str(result.trial(20, progress=False))
    assert f"{result.adjustment['estimate']:.3f}" in str(xp.compare([result, smooth]))
    produc[["gsp", "emp"]].to_dataframe().to_csv(file := tmp_path / "states.csv")
    keys = [str(file), "--entity", "state", "--time", "year"]
    assert main(["fit", formula, *keys, "--pooling", "mean_group", "--average", "robust"]) == 0
    assert main(["fit", "gsp ~ emp | entity", *keys, "--method=mmqr", "--quantiles=.1,.9"]) == 0
    assert "quantile=0.9" in capsys.readouterr().out


@pytest.mark.usefixtures("no_simulation")
def test_diagnose_tests_the_common_long_run():
    assert "Hausman" in str(xp.diagnose("y ~ x + z + ardl(1, 1)", panel("balanced", n=12)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + ardl(20, 20)", {}, r"usable periods that these lags need: 'u00' \("),
        ("x + ardl(1, 1) + leads_lags(1)", {}, "Remove leads_lags"),
        ("x + lag(y) + ardl(1, 1)", {}, r"Remove lag\(y\)"),
        ("x + z + s + oil + ardl('bic', max=6)", {}, "usable periods|limit is 10,000"),
        ("x + z + s + oil + x**2 + z**2 + s**2 + oil**2 + ardl('bic')", {}, "limit is 10,000"),
        ("x + z + ardl(1, [1])", {}, r"1 order for 2 regressors \(x, z\)"),
        ("x + ardl(0, 1)", {}, "In ardl, p"),
        ("x + ardl(1)", {}, r"Write ardl\(1, 1\)"),
        ("x + ardl('bic', common=True)", {}, "give the orders"),
        ("x + size + ardl(1, 1)", {}, "size is absorbed"),
        ("x + oil + ardl(1, 1) | time", {}, "oil is absorbed"),
        ("stationary(s) + ardl(1, 1)", {}, "no long-run regressor"),
        ("x + ardl(1, 1)", {"method": "dfe"}, "add common=True"),
        ("x + ardl(1, 1)", {"average": "robust"}, "needs pooling='mean_group'"),
        ("x + ardl(1, 1)", {"bias": "half"}, "half_panel"),
        ("x + csa()", {"bias": "half_panel"}, "lagged response"),
        ("rises(x) + ardl(1, 1)", {}, r"rises\(x\) is unknown after a gap: .*'u00'"),
        ("x | entity", {"method": "amg"}, "No unit has both 2006 and the period before"),
        ("x | entity", {"method": "mmqr", "quantiles": [25, 50]}, "between 0 and 1"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(f"y ~ {formula}", panel(), **options)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x + ardl(2, 1)", None, "different rows of 'u00'"),
        ("y ~ x + ardl(1, 1)", lambda f: f[f.i != "u03"], r"differ in their units \('u03'\)"),
        ("y ~ x + ardl(1, 1)", lambda f: f.assign(y=2 * f.y), "different data"),
        ("y ~ x + ardl(1, 1)", lambda f: f.assign(x=100 * f.x), "different data for x"),
        ("y ~ x + stationary(s) + ardl(1, 1)", None, "same stationary controls"),
        ("y ~ z + ardl(1, 1)", None, "same response and long-run terms"),
        ("y ~ x | entity", None, "ardl"),
    ],
)
def test_a_hausman_test_needs_one_sample_and_one_model(formula, change, message):
    other = xp.fit(formula, change(panel()) if change else panel(), pooling="mean_group")
    with pytest.raises(xp.XPanelError, match=message):
        xp.hausman(xp.fit("y ~ x + ardl(1, 1)", panel()), other)


def test_the_common_process_has_no_truth_in_look_alike_panels():
    result = xp.fit("y ~ x | entity", panel("balanced"), method="amg")
    assert result.trial(20, progress=False).table["term"].values.tolist() == ["x"]
    assert xp.simulate.like(result)["truth"].values.tolist() == [result.params[0]]


def test_a_grid_leaves_out_the_stationary_controls():
    frame = panel()
    result = xp.fit("y ~ stationary(s) + x + ardl(1, 1)", frame)
    rows = frame[pd.notna(lagged(frame, frame.y, 1))].dropna()
    expected = rows.y.mean() + result.params.item() * (np.array([1.0, 2.0]) - rows.x.mean())
    assert_allclose(result.predict({"x": [1.0, 2.0]}), expected, rtol=1e-10)


def test_partial_sums_are_predicted_only_from_each_units_own_start():
    frame = panel("balanced")
    result = xp.fit("y ~ rises(x) + falls(x) + ardl(1, 1)", frame)
    with pytest.raises(xp.PanelError, match="needs units and periods"):
        result.predict({"x": [1.0, 2.0]})
    with pytest.raises(xp.PanelError, match="each unit's first period"):
        result.predict(frame[(frame.i != frame.i.max()) | (frame.t > frame.t.min())])
    part = result.predict(frame[frame.i != frame.i.min()])
    assert_allclose(part, result.predict(frame)[1:], rtol=1e-12)


def test_a_short_run_coefficient_that_cannot_be_estimated_is_named():
    frame, formula = panel(), "y ~ x + stationary(s) + ardl(1, 1)"
    with pytest.raises(xp.PanelError, match=r"In every unit, stationary\(s\) is constant"):
        xp.fit(formula, frame.assign(s=frame.groupby("i").s.transform("first")))
    with pytest.warns(xp.PanelWarning, match=r"stationary\(s\) cannot be estimated in"):
        xp.fit(formula, frame.assign(s=frame.s.where(frame.i != frame.i.min(), 0.0)))


@pytest.mark.parametrize("name", ["pmg", "mg"])
def test_a_pulse_in_one_half_keeps_its_uncorrected_coefficient(name):
    frame = panel("balanced")
    frame["s"] = (frame.t == frame.t.min() + 5) * 1.0
    model = "y ~ x + stationary(s) + ardl(1, 1)"
    plain, halved = (
        fit(name, frame, model, **bias).short_run["estimate"].sel(term="stationary(s)")
        for bias in ({}, {"bias": "half_panel"})
    )
    assert_allclose(halved, plain, rtol=1e-10)


@pytest.mark.parametrize("name", ["pmg", "dfe"])
def test_a_level_in_one_half_alone_is_blamed_on_the_halves(name):
    frame = panel("balanced")
    frame["era"] = np.where(frame.t > frame.t.max() - 8, "late", "early")
    with pytest.raises(xp.PanelError, match="One half of the periods"):
        fit(name, frame, "y ~ x + era + ardl(1, 1{})", bias="half_panel")


def test_two_units_get_advice_that_works_and_no_hausman_test():
    frame, model = panel("balanced"), "y ~ x + z + ardl(1, 1{})"
    frame = frame[frame.i.isin(frame.i.unique()[:2])]
    with pytest.raises(xp.PanelError, match=r"common=True\) with cov='driscoll_kraay'"):
        fit("pmg", frame, model)
    with pytest.raises(xp.PanelError, match="more units than"):
        xp.hausman(fit("mg", frame, model), fit("dfe", frame, model, cov="driscoll_kraay"))


def test_a_robust_mean_of_smooth_dols_is_checked_against_the_plain_mean():
    call = {"method": "sdols", "pooling": "mean_group"}
    result = xp.fit("y ~ x | entity", panel(), average="robust", **call)
    check, plain = result.check(), xp.fit("y ~ x | entity", panel(), **call)
    assert_allclose(check.table["std_error"].sel(fit="sdols"), result.std_errors)
    assert_allclose(check.table["std_error"].sel(fit="mean"), plain.std_errors)
    assert "they allow for" not in str(check)


def test_a_monte_carlo_study_takes_one_quantile():
    design = partial(xp.simulate.like, xp.fit("y ~ x | entity", panel("balanced")))
    with pytest.raises(xp.XPanelError, match="Fit one quantile"):
        xp.simulate.monte_carlo(design, {"q": {"method": "mmqr"}}, replications=2, progress=False)
