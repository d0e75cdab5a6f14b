"""OLS and DOLS equal the regression with every dummy written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import xpanel as xp

import oracle
from oracle import assert_same, differences, dummies, regression
from panels import SHAPES, long_panel, roles, unit_keys

# For each effect, its dummies as (grouping columns, slope variable).
EFFECTS_2D = {
    "entity": [("i", None)],
    "time": [("t", None)],
    "entity + time": [("i", None), ("t", None)],
    "entity[time]": [("i", None), ("i", "t")],
    "entity[t, t^2] + time": [("i", None), ("i", "t"), ("i", "t2"), ("t", None)],
    "entity[oil]": [("i", None), ("i", "oil")],
    "g + i[[t]]": [("g", None), ("i", "t")],
    "entity + g^time": [("i", None), ("gt", None)],
    "entity + g[t, t^2] + time": [("i", None), ("g", "t"), ("g", "t2"), ("t", None)],
    "entity^half + time": [(["i", "half"], None), ("t", None)],
    "entity + regime[s]": [("i", None), (["regime"], None), (["regime"], "s")],
}
EFFECTS_3D = {
    "entity": [("ij", None)],
    "i + j + t": [("i", None), ("j", None), ("t", None)],
    "i^j + i[t] + j[t] + t": [("ij", None), ("i", "t"), ("j", "t"), ("t", None)],
    "i[t] + j[t] + t": [("i", None), ("j", None), ("i", "t"), ("j", "t"), ("t", None)],
    "i^t + j^t + i^j": [("it", None), ("jt", None), ("ij", None)],
    "i^j[t] + i^t": [("ij", None), ("ij", "t"), ("it", None)],
}


def prepared(shape, j=None):
    frame = long_panel(shape, n=4 if j else 7, periods=40, j=j)
    frame["half"] = frame["t"] % 2
    frame["regime"] = np.where(frame["z"] > frame["z"].median(), "high", "low")
    if j and shape != "balanced":
        frame = frame[(frame["i"] != "u01") | (frame["j"] != 10)].reset_index(drop=True)
    return frame


def written_out(frame, parts):
    slopes = frame.assign(t=frame["t"] - 2000, t2=(frame["t"] - 2000) ** 2)
    return [dummies(frame, keys, None if slope is None else slopes[slope]) for keys, slope in parts]


def short_run(frame, names, lags, leads, keys=None):
    keys = unit_keys(frame) if keys is None else keys
    columns = [each for name in names for each in differences(frame, name, lags, leads)]
    return [dummies(frame, keys, column) for column in columns]


CASES = [(e, parts, None) for e, parts in EFFECTS_2D.items()]
CASES += [(e, parts, 4) for e, parts in EFFECTS_3D.items()]
every_effect = pytest.mark.parametrize(
    ("effects", "parts", "j"), CASES, ids=[f"{e} {'3D' if j else '2D'}" for e, _, j in CASES]
)


@pytest.mark.parametrize("shape", SHAPES)
@every_effect
def test_within(shape, effects, parts, j):
    frame = prepared(shape, j)
    expected = regression(
        frame, frame.y, [frame.x, frame.x**2, frame.z], _nuisance(frame, effects, parts)
    )
    for cov in ("iid", "cluster", "driscoll_kraay"):
        formula = f"y ~ x + x**2 + z | {effects}"
        assert_same(xp.fit(formula, frame, method="ols", cov=cov, **roles(frame)), expected, cov)


def _nuisance(frame, effects, parts):
    if "[[" in effects:  # without its own intercept, a slope depends on the origin of t
        return [dummies(frame, "g"), dummies(frame, "i", frame["t"])]
    return written_out(frame, parts)


@pytest.mark.parametrize("shape", SHAPES)
@every_effect
def test_dols(shape, effects, parts, j):
    frame = prepared(shape, j)
    nuisance = _nuisance(frame, effects, parts) + short_run(frame, "xz", 1, 1)
    expected = regression(frame, frame.y, [frame.x, frame.x**2, frame.z], nuisance)
    result = xp.fit(f"y ~ x + x**2 + z + leads_lags(1) | {effects}", frame, **roles(frame))
    assert result.method == "dols"
    assert_same(result, expected, "sandwich")


@pytest.mark.parametrize("shape", SHAPES)
def test_common_short_run_coefficients_unequal_orders_and_stationary_controls(shape):
    frame = prepared(shape)
    nuisance = [dummies(frame, "i"), dummies(frame, "t"), *short_run(frame, "x", 2, 1, keys=[])]
    formula = "y ~ x + stationary(s) + leads_lags(lags=2, leads=1, common=True) | i + t"
    expected = regression(frame, frame.y, [frame.x, frame.s], nuisance)
    assert_same(xp.fit(formula, frame), expected, "sandwich", control=1)


@pytest.mark.parametrize("shape", SHAPES)
def test_no_bar_gives_one_intercept_and_only_i1_regressors_get_leads_and_lags(shape):
    frame = prepared(shape).assign(late=lambda f: (f["s"] > 0) * 1.0, age=lambda f: f.t + f["size"])
    columns = [np.ones(len(frame)), frame.x, frame.oil, frame["size"], frame.late]
    columns += [frame.g == "south", frame.g == "west", (frame.t - 2000) ** 2, frame.age]
    expected = regression(frame, frame.y, columns, short_run(frame, ["x", "oil"], 1, 1))
    formula = "y ~ x + oil + size + late + g + I((t - 2000)**2) + age + leads_lags(1)"
    assert_same(xp.fit(formula, frame), expected, "sandwich", control=4)


@pytest.mark.filterwarnings("ignore:noisy_weights")
@pytest.mark.parametrize("shape", SHAPES)
def test_weighted_dols_is_weighted_least_squares_on_all_dummies(shape):
    frame = prepared(shape)
    nuisance = written_out(frame, [("i", None), ("g", "t"), ("t", None)])
    nuisance += short_run(frame, "x", 1, 1)
    first = regression(frame, frame.y, [frame.x], nuisance)
    weights = np.ones(len(frame))
    weights[first.keep] = 1 / oracle.unit_variances(first)
    second = regression(frame, frame.y, [frame.x], nuisance, weights=weights)

    result = xp.fit("y ~ x + leads_lags(1) | i + g[t] + t", frame, pooling="weighted")

    assert_allclose(result.params, second.params, rtol=1e-8)
    cov = second.influence.T @ second.influence * second.nobs / second.df
    assert_allclose(result.cov, cov, rtol=1e-8)
    raw = second.resids / np.sqrt(weights[first.keep])
    assert_allclose(oracle.by_row(result.resids, second.frame), raw, atol=1e-8)


@pytest.mark.filterwarnings("ignore:changing_period_means")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("effects", ["entity", "entity + time"])
def test_mean_group_dols_averages_separate_regressions(shape, effects):
    frame = prepared(shape)
    result = xp.fit(f"y ~ x + z + leads_lags(1) | {effects}", frame, pooling="mean_group")
    own = xp.fit(
        f"y ~ x + z + leads_lags(1) | {effects}", frame, pooling="mean_group", cov="sandwich"
    )
    if "time" in effects:
        means = frame.dropna().groupby("t")[["y", "x", "z"]].mean()
        frame[["y", "x", "z"]] -= means.reindex(frame["t"]).to_numpy()
    fits = [
        regression(
            unit, unit.y, [unit.x, unit.z], [dummies(unit, "i"), *short_run(unit, "xz", 1, 1)]
        )
        for _, unit in frame.groupby("i")
    ]
    slopes = np.array([fit.params for fit in fits])
    covariances = np.array([oracle.covariance(fit, "sandwich") for fit in fits])

    assert_allclose(result.unit_params, slopes, rtol=1e-8)
    assert_allclose(result.unit_std_errors**2, np.diagonal(covariances, 0, 1, 2), rtol=1e-8)
    assert_allclose(result.params, slopes.mean(axis=0), rtol=1e-8)
    assert_allclose(result.cov, np.cov(slopes.T) / len(fits), rtol=1e-8)
    assert_allclose(own.cov, covariances.mean(axis=0) / len(fits), rtol=1e-8)
    assert result.df_resid == sum(fit.df for fit in fits)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_chosen_orders_minimise_the_criterion_on_a_common_sample(criterion):
    frame = long_panel("ragged", periods=70)
    frame["y"] += 2 * np.nan_to_num(differences(frame, "x", 2, 0)[-1])
    common = np.isfinite(differences(frame, "x", 3, 3)).all(axis=0)
    scores = {}
    for lags, leads in np.ndindex(4, 4):
        nuisance = [dummies(frame, "i"), *short_run(frame, "x", lags, leads)]
        fit = regression(frame, frame.y.where(common), [frame.x], nuisance)
        squares = pd.Series(fit.resids**2).groupby(fit.frame["i"].to_numpy())
        penalty = 2 if criterion == "aic" else np.log(squares.size().mean())
        scores[lags, leads] = squares.size() @ np.log(squares.mean()) + penalty * (
            fit.nobs - fit.df
        )
    lags, leads = min(scores, key=scores.get)

    chosen = xp.fit(f"y ~ x + leads_lags('{criterion}', max=3) | entity", frame)

    assert chosen.glance().loc[0, ["lags", "leads"]].tolist() == [lags, leads]
    fixed = xp.fit(f"y ~ x + leads_lags(lags={lags}, leads={leads}) | entity", frame)
    assert_allclose(chosen.cov, fixed.cov, rtol=1e-12)


@pytest.mark.parametrize("cluster", ["g", "time", "regime", "g^t"])
def test_other_clusters(cluster):
    frame = prepared("gaps")
    fit = regression(frame, frame.y, [frame.x], [dummies(frame, "i")])
    groups = fit.frame.groupby(cluster.replace("time", "t").split("^")).ngroup().to_numpy()
    result = xp.fit("y ~ x | entity", frame, method="ols", cluster=cluster)
    assert_allclose(result.cov, oracle.covariance(fit, "cluster", groups), rtol=1e-10)


@pytest.mark.parametrize("formula", ["y ~ x + C(half) | i + g[t]", "y ~ x + leads_lags(1) | i + t"])
def test_exported_design_gives_the_same_regression_in_statsmodels(formula):
    frame = prepared("gaps")
    method = "dols" if "leads" in formula else "ols"
    result, design = xp.fit(formula, frame, method=method, cov="iid"), xp.design(formula, frame)
    theirs = sm.OLS(*design.to_pandas()).fit()
    assert_allclose(theirs.params[design.terms], result.params, rtol=1e-7)
    assert_allclose(theirs.bse[design.terms], result.std_errors, rtol=1e-7)
    assert_allclose(sm.OLS(*design.to_pandas("absorb")).fit().params, result.params, rtol=1e-10)


def test_a_raw_cubic_trend_by_group_keeps_its_rank():
    frame = prepared("ragged")
    centred = frame["t"] - 2000
    nuisance = [dummies(frame, "i")] + [dummies(frame, "g", centred**power) for power in (1, 2, 3)]
    result = xp.fit("y ~ x | i + g[t, t^2, t^3]", frame, method="ols", cov="iid")
    expected = regression(frame, frame.y, [frame.x], nuisance)
    assert result.df_resid == expected.df
    assert_allclose(result.params, expected.params, rtol=1e-7)
