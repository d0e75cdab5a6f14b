"""Smooth DOLS and the robust covariances, against written-out regressions and loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import xpanel as xp
from xpanel import simulate

import oracle
from oracle import dummies, regression
from panels import SHAPES, long_panel, random_weights, roles


def robust(fit):
    """The covariance and each coefficient's degrees of freedom, unit by unit and pair by pair."""
    w, e, t = fit.influence, fit.resids, fit.frame["t"].to_numpy()
    ids = oracle.unit_ids(fit.frame)
    units = [np.flatnonzero(ids == each) for each in np.unique(ids)]
    total = np.linalg.inv(w.T @ w)
    x, n = w @ total, len(units)
    changes = [np.linalg.solve(total - x[r].T @ x[r], x[r].T @ e[r]) for r in units]
    within = (n - 1) / n * sum(np.outer(a, a) for a in changes)

    follows = (np.diff(ids) == 0) & (np.diff(t) == 1)
    root = e[1:][follows] @ e[:-1][follows] / (e[:-1][follows] ** 2).sum() + 2 * n / len(e)
    root, scores = min(root, 0.99), []
    for unit, rows in enumerate(units):
        span = np.arange(t[rows].min(), t[rows].max() + 1)
        filled = np.interp(span, t[rows], e[rows])
        for period, shock in zip(span, filled - root * np.r_[0, filled[:-1]], strict=True):
            later = rows[t[rows] >= period]
            scores.append([unit, period, *(shock * root ** (t[later] - period) @ w[later])])
    unit, period, scores = np.split(np.array(scores), [1, 2], axis=1)
    between = scores.T @ ((period == period.T) & (unit != unit.T)) @ scores
    values, vectors = linalg.eigh(between, within)
    lifted = within @ vectors
    shares = np.array([(w[rows] ** 2).sum(axis=0) for rows in units]) / (w**2).sum(axis=0)
    df = np.maximum(2, 1 / (shares**2).sum(axis=0) - 1)
    return within + lifted * np.maximum(values, 0) @ lifted.T, df


def assert_robust(result, fit):
    cov, df = robust(fit)
    assert_allclose(result.params, fit.params, rtol=1e-8)
    assert_allclose(result.cov, cov, rtol=1e-7)
    assert_allclose(result.tidy()["df"], df, rtol=1e-8)
    errors = np.sqrt(np.diag(cov))
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(fit.params) / errors, df), rtol=1e-5)
    upper = fit.params + stats.t.ppf(0.95, df) * errors
    assert_allclose(result.conf_int(0.9).sel(bound="upper"), upper, rtol=1e-7)


def smooth_controls(frame, name, effects):
    """Of a frame without missing values."""
    level = frame[name] - effects @ np.linalg.lstsq(effects, frame[name])[0]
    ids, t = oracle.unit_ids(frame), frame["t"].to_numpy()
    length = len(frame) / len(set(ids))
    rates = [np.exp(-c / length) for c in (6, 30, 150) if c < 1.6 * length]
    columns = np.zeros((len(frame), 1 + 2 * len(rates)))
    for unit in set(ids):
        rows = ids == unit
        span = np.arange(t[rows].min(), t[rows].max() + 1)
        change = np.diff(np.interp(span, t[rows], level[rows]))
        v, apart = np.r_[0, change - change.mean()], t[rows][:, None] - span
        weights = [apart == 0]
        weights += [r ** abs(apart) * (side * apart >= 0) for r in rates for side in (1, -1)]
        columns[rows] = np.column_stack([each @ v for each in weights])
    return columns


def two_way(frame):
    return np.hstack([dummies(frame, oracle.unit_keys(frame)), dummies(frame, ["t"])])


@pytest.mark.parametrize("j", [None, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_robust_ols_equals_the_written_out_covariance(shape, j):
    frame = long_panel(shape, j=j)
    frame["y"] += frame["size"] * frame["oil"].diff().fillna(0)  # shocks with unequal loadings
    result = xp.fit("y ~ x + z | entity + time", frame, method="ols", cov="robust", **roles(frame))
    assert_robust(result, regression(frame, frame.y, [frame.x, frame.z], [two_way(frame)]))


def test_robust_dols_equals_the_written_out_covariance():
    frame = long_panel("gaps")
    short_run = [dummies(frame, ["i"], each) for each in oracle.differences(frame, "x", 1, 1)]
    result = xp.fit("y ~ x + leads_lags(1) | entity", frame, cov="robust")
    assert_robust(result, regression(frame, frame.y, [frame.x], [dummies(frame, "i"), *short_run]))


@pytest.mark.parametrize("j", [None, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_smooth_dols_is_the_dummy_regression(shape, j):
    frame = long_panel(shape, j=j).dropna()
    effects = two_way(frame)
    controls = [smooth_controls(frame, name, effects) for name in "xz"]
    expected = regression(
        frame, frame.y, [frame.x, frame.x**2, frame.z, frame.s], [effects, *controls]
    )
    formula = "y ~ x + x**2 + z + stationary(s) + leads_lags(3) | entity + time"
    result = xp.fit(formula, frame, method="sdols", **roles(frame))
    assert_robust(result, expected)
    assert (result.nobs, result.df_resid) == (len(frame), expected.df)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_spatial_smooth_dols_is_two_stage_least_squares():
    frame = long_panel()
    weights, effects = random_weights(sorted(set(frame.i))), two_way(frame)
    wy, wx = (oracle.spatial_lag(frame, frame[name], weights) for name in "yx")
    nuisance = [effects, smooth_controls(frame, "x", effects)]
    expected = regression(frame, frame.y, [frame.x, wy], nuisance, [frame.x, wx])
    formula = "y ~ x + spatial(W) | entity + time"
    result = xp.fit(formula, frame, method="sdols", context={"W": weights})
    assert_robust(result, expected)
    assert (result.impacts()["df"] >= 2).all()


def test_smooth_dols_with_averages_is_the_dummy_regression():
    frame = long_panel(n=12)
    effects, means = two_way(frame), frame.groupby("t")[["y", "x"]].transform("mean")
    nuisance = [effects, smooth_controls(frame, "x", effects)]
    nuisance += [dummies(frame, "i", means[name]) for name in "yx"]
    result = xp.fit("y ~ x + csa()", frame, method="sdols")
    assert_robust(result, regression(frame, frame.y, [frame.x], nuisance))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_mean_group_averages_the_slopes_of_one_joint_regression(shape):
    frame = long_panel(shape).dropna()
    effects = two_way(frame)
    own = list(dummies(frame, "i", frame.x).T)
    expected = regression(frame, frame.y, own, [effects, smooth_controls(frame, "x", effects)])
    result = xp.fit("y ~ x | entity + time", frame, method="sdols", pooling="mean_group")
    assert_allclose(result.unit_params.squeeze(), expected.params, rtol=1e-8)
    assert_allclose(result.params, expected.params.mean(), rtol=1e-8)


@pytest.mark.parametrize(
    ("file", "keys", "relation", "smooth", "within"),
    [
        (
            "produc",
            "state",
            "log(gsp) ~ log(emp)",
            (0.902368, 0.083457, 13.929),
            (0.884452, 0.094493, 18.478),
        ),
        (
            "money_demand",
            "country",
            "m1 ~ gdp",
            (0.764061, 0.364203, 7.307),
            (0.756639, 0.367755, 6.884),
        ),
        (
            "co2_gdp",
            "country",
            "log(co2pc) ~ log(gdppc)",
            (0.450889, 0.127845, 26.323),
            (0.616664, 0.142011, 30.293),
        ),
        (
            "house_prices_us",
            "state",
            "log(price) ~ log(income)",
            (0.251267, 0.437823, 15.133),
            (1.076869, 0.406192, 24.926),
        ),
    ],
)
def test_values_of_an_independent_prototype(read, file, keys, relation, smooth, within):
    data = xp.balance(xp.as_panel(read(f"{file}.csv"), keys, "year"))
    for method, expected in {"sdols": smooth, "ols": within}.items():
        found = xp.fit(f"{relation} | entity + time", data, method=method, cov="robust").tidy()
        assert_allclose(found[["estimate", "std_error"]].iloc[0], expected[:2], atol=1e-6)
        assert_allclose(found["df"], expected[2], atol=1e-3)


def test_smooth_dols_removes_the_bias_of_persistent_endogenous_errors():
    def design(**options):
        return simulate.dejong_wagner(50, 50, 0.8, **options)

    calls = {"fmols": {}, "sdols": {"method": "sdols"}}
    table = simulate.monte_carlo(design, calls, replications=100, progress=False).sel(term="x")
    assert table["size"].sel(estimator="fmols") > 0.8
    assert table["size"].sel(estimator="sdols") < 0.12
    assert table["rmse"].sel(estimator="sdols") < 0.5 * table["rmse"].sel(estimator="fmols")


@pytest.mark.parametrize("keys", [("entity", "time"), ("i", "j")])
def test_two_way_clusters_and_hetero_match_statsmodels(keys):
    frame = long_panel("gaps", n=9, j=8).dropna()
    design = sm.OLS(frame.y, sm.add_constant(frame[["x", "z"]]))
    groups = {"entity": oracle.unit_ids(frame), "time": frame.t, "i": frame.i, "j": frame.j}
    codes = np.column_stack([pd.factorize(groups[key])[0] for key in keys])
    options = {"method": "ols", **roles(frame)}
    found = xp.fit("y ~ x + z", frame, cluster=list(keys), **options)
    expected = design.fit(cov_type="cluster", cov_kwds={"groups": codes}, use_t=True)
    assert_allclose(found.cov, expected.cov_params(), rtol=1e-8)
    assert_allclose(found.pvalues, expected.pvalues, rtol=1e-6)
    hetero = xp.fit("y ~ x + z", frame, cov="hetero", **options)
    assert_allclose(hetero.cov, design.fit(cov_type="HC1").cov_params(), rtol=1e-8)


CALLS = [
    ("y ~ x + x**2 + z | entity + time", {"method": "sdols"}),
    ("y ~ x + z | entity[time]", {"method": "sdols", "pooling": "mean_group"}),
    ("y ~ x + csa()", {"method": "sdols"}),
    ("y ~ x + z | entity", {"method": "fmols", "cov": "robust"}),
    ("y ~ x + csa(within=True)", {"cov": "robust"}),
    ("y ~ x + z | entity", {"method": "ols", "cluster": ["entity", "time"]}),
]


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize(("formula", "options"), CALLS)
def test_batches_and_chunks_change_nothing(formula, options):
    data = xp.as_panel(long_panel("ragged", n=12))[["y", "x", "z"]]
    data = xr.concat([data, data.assign(y=data.y + data.z**2 / 9)], pd.Index([0, 1], name="kind"))
    batch = xp.fit(formula, data, **options).tidy()
    single = data.isel(kind=1)
    for each in (single, single.chunk(i=5)):
        assert_allclose(
            xp.fit(formula, each, **options).tidy(), batch.xs(1, level="kind"), rtol=1e-6
        )


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@given(st.sampled_from(CALLS[:3]), st.integers(0, 99), st.floats(-6, 6))
def test_order_labels_units_and_levels_change_no_test(call, seed, power):
    (formula, options), frame = call, long_panel("gaps", n=12, seed=seed)
    changed = frame.assign(y=10**power * (frame.y + frame["size"]), x=3 * frame.x, z=frame.z + 50)
    changed = changed.assign(i=changed.i.str[::-1]).sample(frac=1, random_state=seed)
    found, expected = (xp.fit(formula, each, **options).tidy() for each in (changed, frame))
    assert_allclose(found[["tstat", "df"]], expected[["tstat", "df"]], rtol=1e-6)


def test_derived_tests_use_the_t_law_in_any_parametrisation():
    frame = long_panel(n=9).assign(both=lambda f: f.x + f.z)
    plain, other = (
        xp.fit(f"y ~ {terms} | entity", frame, method="sdols") for terms in ("x + z", "both + z")
    )
    expected = other.tidy().loc["z"]
    assert_allclose(plain.wald("z - x = 0").pvalue, expected["pvalue"], rtol=1e-7)
    gap = plain.delta(lambda b: b["z"] - b["x"])
    assert_allclose([gap["df"], gap["upper"]], expected[["df", "upper"]], rtol=1e-6)
    joint = plain.wald("x = 1, z = 1"), other.wald("both = 1, z = 0")
    assert_allclose(joint[0].pvalue, joint[1].pvalue, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + lag(x) | entity", "cannot tell"),
        ("y ~ x + stationary(lag(y)) | entity", "cannot take"),
        ("y ~ stationary(s) | entity", r"No regressor is I\(1\)"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(formula, long_panel(), method="sdols")


def test_a_dummy_that_changes_in_one_unit_is_not_trusted(produc):
    policy = 1.0 * (produc.state == "ALABAMA") * (produc.year > 1980)
    formula = "log(gsp) ~ log(emp) + policy | entity + time"
    with pytest.warns(xp.PanelWarning, match="rests on 'ALABAMA' alone"):
        result = xp.fit(formula, produc.assign(policy=policy), method="sdols")
    with pytest.warns(xp.PanelWarning, match="rests on"):
        assert not result.check().trusted


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_checks_of_rival_fits_do_not_send_the_user_in_a_circle():
    world = xp.datasets.load("co2")
    formula = "log(co2pc) ~ log(gdppc) + log(gdppc)**2 | entity + time"
    for method in ("fmols", "sdols", "dgls"):
        result = xp.fit(formula, world, method=method)
        verdict = result.check().verdict
        assert "report both" in verdict
        assert "Report dynamic GLS" not in verdict
    assert "in doubt" in result.summary()


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_the_order_of_the_effects_does_not_matter_to_a_mean_group_of_polynomials(produc):
    model = "log(gsp) ~ log(emp) + log(emp)**2 | {}"
    first, second = (
        xp.fit(model.format(effects), produc, method="sdols", pooling="mean_group")
        for effects in ("entity + time", "time + entity")
    )
    assert_allclose(second.params, first.params)
    assert_allclose(second.predict(produc), first.predict(produc))
