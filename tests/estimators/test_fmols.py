import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel import simulate
from xpanel.estimators.cointegration import modified_ols as polynomial_moments

from oracle import by_row, dummies, lagged, regression, unit_ids
from panels import SHAPES, long_panel, roles
from references import assert_matches


def one_sided(w, t, bandwidth):
    """Delta and Omega of one unit, by the Bartlett kernel in calendar distance."""
    if bandwidth is None:
        scaled, pairs = w / np.sqrt((w**2).mean(axis=0)), np.flatnonzero(np.diff(t) == 1)
        now, before = scaled[pairs + 1], scaled[pairs]
        r = (now * before).sum(axis=0) / (before**2).sum(axis=0)
        s = ((now - r * before) ** 2).sum(axis=0)
        alpha = (4 * r**2 * s**2 / (1 - r) ** 6 / (1 + r) ** 2).sum() / (s**2 / (1 - r) ** 4).sum()
        bandwidth = np.clip(np.ceil(1.1447 * (alpha * len(t)) ** (1 / 3)), 1, len(t) - 1)
    ahead = t - t[:, None]
    delta = w.T @ (np.maximum(1 - ahead / bandwidth, 0) * (ahead >= 0)) @ w / len(t)
    return delta, delta + delta.T - w.T @ w / len(t)


def written_out(
    frame, effects, bandwidth=None, weighted=False, demean=False, absorbed=(), rounds=1, cross=False
):
    """FM-OLS of y on x, x**2 (or x z) and z, with dummies and a loop over units."""
    v = np.column_stack([frame[name] - lagged(frame, frame[name], 1) for name in "xz"])
    y = frame.y.where(np.isfinite(v).all(axis=1))
    columns = [frame.x, frame.x * (frame.z if cross else frame.x), frame.z]
    fit = regression(frame, y, columns, effects)
    keep, rows, units = fit.keep, fit.frame, unit_ids(fit.frame)
    v, X = v[keep], np.column_stack(columns)[keep]
    if absorbed:
        drifts = np.column_stack(absorbed)[keep]
        v = v - drifts @ np.linalg.lstsq(drifts, v, rcond=None)[0]
    params, weights, nuisance = fit.params, np.ones(len(frame)), np.column_stack(effects)[keep]
    for _ in range(rounds):
        root, u = np.sqrt(weights[keep]), y.to_numpy()[keep] - X @ params
        u = u - nuisance @ np.linalg.lstsq(nuisance * root[:, None], u * root, rcond=None)[0]
        deltas, omegas = [], []
        for unit in range(units.max() + 1):
            own = units == unit
            w = np.column_stack([u[own], v[own] - demean * v[own].mean(axis=0)])
            delta, omega = one_sided(w, rows.t.to_numpy()[own], bandwidth)
            deltas.append(delta)
            omegas.append(omega)
        c = np.array([1 / np.linalg.inv(omega)[0, 0] for omega in omegas])[units]
        delta, omega = np.array(deltas)[units], np.array(omegas)[units]
        if weighted:
            weights[keep] = 1 / c
            fit = regression(frame, y, columns, effects, weights=weights)
        else:
            delta, omega = (np.broadcast_to(m.mean(axis=0), m.shape) for m in (delta, omega))
        rho = np.linalg.solve(omega[:, 1:, 1:], omega[:, 1:, :1])
        plus, w = (delta[:, 1:, :1] - delta[:, 1:, 1:] @ rho)[..., 0], weights[keep]
        middle = rows.z * plus[:, 0] + rows.x * plus[:, 1] if cross else 2 * rows.x * plus[:, 0]
        bias, a = w @ np.column_stack([plus[:, 0], middle, plus[:, 1]]), fit.influence
        params = fit.params - a.T @ (np.sqrt(w) * (v * rho[..., 0]).sum(axis=1)) - a.T @ a @ bias
    return params, a.T @ (a * (c * w)[:, None]), fit


@pytest.mark.filterwarnings("ignore:noisy_weights")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("pooling", ["pooled", "weighted"])
@pytest.mark.parametrize(
    ("effects", "j"),
    [("entity", None), ("entity + time", None), ("entity[t]", None), ("entity + i[t] + t", 3)],
)
def test_equals_the_written_out_estimator(shape, pooling, effects, j):
    frame = long_panel(shape, j=j, periods=45)
    timed, trends = "+ t" in effects, "[t]" in effects
    nuisance = [dummies(frame, roles(frame)["entity"])] + [dummies(frame, "t")] * timed
    nuisance += [dummies(frame, "i", frame.t - 2000)] * trends
    absorbed = [dummies(frame, "t")] * timed + [dummies(frame, "i")] * trends
    rounds = 4 if effects == "entity[t]" else 1
    for bandwidth in (None, 4):
        params, cov, fit = written_out(
            frame, nuisance, bandwidth, pooling == "weighted", trends, absorbed, rounds
        )
        result = xp.fit(
            f"y ~ x + x**2 + z | {effects}", frame, pooling=pooling, bandwidth=bandwidth
        )
        assert (result.method, result.nobs) == ("fmols", fit.nobs)
        assert_allclose(result.params, params, rtol=1e-8)
        assert_allclose(result.cov, cov, rtol=1e-7)
    assert_allclose(by_row(result.predict(frame), fit.frame), by_row(result.fitted, fit.frame))


@pytest.mark.filterwarnings("ignore:absorbed_drift")
def test_the_papers_two_way_estimator_takes_the_differences_as_they_are():
    frame = long_panel("gaps", periods=45)
    params, cov, _ = written_out(frame, [dummies(frame, "i"), dummies(frame, "t")])
    result = xp.fit("y ~ x + x**2 + z | entity + time", frame, demean_differences=False)
    assert_allclose(result.params, params, rtol=1e-8)
    assert_allclose(result.cov, cov, rtol=1e-7)


def test_a_product_of_integrated_variables_is_corrected_through_both():
    frame = long_panel("ragged", periods=45)
    params, cov, _ = written_out(frame, [dummies(frame, "i")], cross=True)
    result = xp.fit("y ~ x + x:z + z | entity", frame)
    assert_allclose(result.params, params, rtol=1e-8)
    assert_allclose(result.cov, cov, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:remaining_bias")
@pytest.mark.parametrize("name", ["all97", "rich19"])
def test_mean_group_matches_its_authors_code(reference, read, name):
    panel = reference("polynomial")["panels"][name]
    data = xp.balance(read("co2_gdp.csv"), entity="country", time="year")
    data = data.sel(country=panel.get("countries", slice(None)))
    for case, expected in panel["cases"].items():
        degree, trend, kernel = case.split("/")
        effects = {"c": "entity", "ct": "entity[time]"}[trend]
        formula = f"log(co2pc) ~ poly(log(gdppc), {degree[-1]}, raw=True) | {effects}"
        for cov, key in (("sandwich", "se"), ("cross_section", "se_cross_robust")):
            result = xp.fit(
                formula, data, pooling="mean_group", kernel=kernel[:-1], bandwidth=5, cov=cov
            )
            coef, se = (dict(enumerate(expected[each])) for each in ("coef", key))
            assert_matches(result, coef, se, 1e-7 if degree[-1] == "2" else 5e-6)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": "standard"},
        {"cov": "cluster"},
        {"cov": "model"},
        {"method": "mols"},
        {"pooling": "weighted"},
        {"pooling": "mean_group"},
        {"prewhiten": True, "kernel": "qs"},
        {"method": "ols"},
    ],
    ids=str,
)
@pytest.mark.parametrize(("shift", "scale"), [(30, 1), (-2e4, 1e-6), (1e5, -1e5)])
def test_equivariant_to_shifting_and_rescaling_the_regressor(options, shift, scale):
    data = simulate.dejong_wagner(15, 40, 0.3).squeeze()
    formula = data.attrs["formula"]
    before = xp.fit(formula, data, **options)
    after = xp.fit(formula, data.assign(x=scale * (data.x + shift), y=1e3 * data.y), **options)
    assert_allclose(after.tstats[-1] * np.sign(scale), before.tstats[-1], rtol=1e-8)
    assert_allclose(after.resids / 1e3, before.resids, atol=1e-6)
    moved, points = (each.turning_points("x") for each in (after, before))
    order = slice(None, None, int(np.sign(scale)))
    assert_allclose(moved["estimate"][order] / scale - shift, points["estimate"], atol=1e-5)
    assert_allclose(moved["std_error"][order] / abs(scale), points["std_error"], rtol=1e-5)
    assert after.wald("x**2 = x**3 = 0").stat == pytest.approx(before.wald("x**2 = x**3 = 0").stat)


def test_the_discriminating_cell_of_de_jong_and_wagner():
    paper = {"start": 0, "bandwidth": "andrews_unscaled", "demean_differences": False}
    estimators = {
        "within": {"method": "ols"},
        "modified": {"method": "mols", "cov": "model_published", **paper},
        "sandwich": {"cov": "model", **paper},
        "standard": {"cov": "standard", **paper},
    }
    found = simulate.monte_carlo(
        simulate.dejong_wagner, estimators, replications=500, progress=False
    )
    first = found.sel(term="x")
    assert (abs(first["bias"] - [0.065, 0.025, 0.026, 0.026]) < 0.0005 + 3 * first["bias_se"]).all()
    assert (abs(first["size"][1:] - [0.462, 0.591, 0.537]) < 3 * first["size_se"][1:]).all()


def test_limit_constants_match_simulated_brownian_motion():
    steps = np.random.default_rng(0).normal(size=(40_000, 200)) / np.sqrt(200)
    powers = (steps.cumsum(axis=1) - steps / 2)[..., None] ** np.array([1, 2, 3])
    demeaned = powers - powers.mean(axis=1, keepdims=True)
    mean = demeaned.mean(axis=0)
    flat = demeaned.reshape(-1, 3)
    assert_allclose(flat.T @ flat / len(flat), polynomial_moments.M[:3, :3], rtol=0.06, atol=0.03)
    assert_allclose(mean.T @ mean / 200, polynomial_moments.K[:3, :3], atol=0.005)


def test_a_trend_in_the_regressor_changes_nothing_when_the_model_has_trends():
    frame = long_panel("ragged")
    trend = frame["size"] * (frame.t - 1990)
    before = xp.fit("y ~ x + z | entity[time]", frame)
    after = xp.fit("y ~ x + z | entity[time]", frame.assign(x=frame.x + trend))
    assert_allclose(after.params, before.params, rtol=1e-9)


@pytest.mark.parametrize("options", [{"method": "mols"}, {"cov": "model"}])
def test_methods_that_drift_invalidates_warn_of_it(options):
    data = simulate.dejong_wagner(25, 50, 0.3, replications=50)
    xp.fit(data.attrs["formula"], data, **options)
    one = data.sel(replication=0)
    for drift in (0.3, 0.8 * (-1) ** one.i):
        with pytest.warns(xp.PanelWarning, match="drifting_regressor: x drifts"):
            xp.fit(data.attrs["formula"], one.assign(x=one.x + drift * one.t), **options)


def controlled(replications, seed):
    """The control is correlated with the regressor's change, and the error with that change too."""
    rng = np.random.default_rng([seed, replications.start])
    v, a, e = rng.normal(size=(3, len(replications), 20, 100))
    z = 3 + 0.6 * v + 0.6 * a
    u = v - a + 0.3 * e
    data = simulate.bai_kao(20, 100, replications=replications).drop_dims("term")
    x, dims = v.cumsum(axis=-1), data.y.dims
    truth = {"truth": ("term", [1, 0.5]), "term": ["x", "stationary(z)"]}
    return data.assign(y=(dims, x + 0.5 * z + u), x=(dims, x), z=(dims, z), **truth)


def test_a_stationary_control_is_unbiased_and_its_test_has_the_right_size():
    formula = "y ~ x + stationary(z) | entity"
    options = [{}, {"cov": "cluster"}, {"cov": "driscoll_kraay"}, {"pooling": "mean_group"}]
    estimators = {str(each): {"formula": formula, **each} for each in options}
    found = simulate.monte_carlo(controlled, estimators, replications=400, progress=False)
    control = found.sel(term="stationary(z)")
    assert (abs(control["bias"]) < 0.02).all()
    assert ((control["size"] > 0.02) & (control["size"] < 0.11)).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + exp(x / 9) | entity", {}, r"which exp\(x / 9\) is not.*leads_lags"),
        ("y ~ x + z + I(x / (z + 99)) | entity", {}, "whole powers"),
        ("y ~ bs(x, df=4) | entity", {}, "whole powers"),
        ("y ~ x + lag(y) | entity", {}, "lag or lead of the response"),
        ("y ~ x + z | entity", {"method": "mols"}, "single I\\(1\\) regressor"),
        ("y ~ x + x**3 | entity", {"cov": "model"}, "powers 1 to p"),
        ("y ~ x | entity[t]", {"method": "mols"}, "only for '\\| entity'"),
        ("y ~ x | entity", {"method": "mols"}, r"'u00' in 19.*xp\.balance"),
        ("y ~ x | entity", {"start": {"q": 0}}, "no I\\(1\\) regressor"),
        ("y ~ x | entity", {"start": np.nan}, "start must be a number"),
        ("y ~ x | entity", {"start": {"x": "low"}}, "start must be a number"),
        ("y ~ x + z | entity", {"start": {"x": 0}}, "one for each of x, z"),
        ("y ~ x | entity", {"method": "ols", "start": 0}, "belongs to 'fmols'"),
    ],
)
def test_what_has_no_theory_is_refused(formula, options, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(formula, long_panel("ragged"), **options)


def test_a_common_trend_that_time_effects_absorb():
    data = simulate.dejong_wagner(40, 50, 0.3).squeeze()
    moved = data.assign(
        x=data.x + 2 * simulate.bai_kao(2, 50).x.isel(i=0, replication=0, drop=True)
    )
    for each in (moved, data.assign(x=data.x + data.t)):
        with pytest.warns(xp.PanelWarning, match="that the model absorbs.*demean_differences"):
            xp.fit("y ~ x | entity + time", each, demean_differences=False)
    fits = [xp.fit("y ~ x | entity + time", each) for each in (data, moved)]
    assert_allclose(fits[0].tstats, fits[1].tstats, rtol=1e-9)


def test_model_covariances_refuse_a_common_regressor():
    for formula, method in (("y ~ oil | entity", "mols"), ("y ~ x + oil + factors(1)", "cupfm")):
        with pytest.raises(xp.FormulaError, match="oil is common to all"):
            xp.fit(formula, long_panel(), method=method)


@pytest.mark.parametrize("shape", SHAPES)
def test_mean_group_averages_the_written_out_estimator_of_each_unit(shape):
    frame = long_panel(shape, periods=45)
    result = xp.fit("y ~ x + x**2 + z | entity", frame, pooling="mean_group", bandwidth=4)
    own = [rows.reset_index(drop=True) for _, rows in frame.groupby("i")]
    params = [written_out(rows, [dummies(rows, "i")], 4, demean=True)[0] for rows in own]
    assert_allclose(result.unit_params, params, rtol=1e-7)
    assert_allclose(result.params, np.mean(params, axis=0), rtol=1e-7)
    assert_allclose(result.cov, np.cov(np.transpose(params)) / len(own), rtol=1e-6)


def test_a_known_start_precedes_the_first_period_that_has_data():
    data = xp.as_panel(long_panel()[["i", "t", "y", "x"]])
    empty, absent = (
        xp.fit("y ~ x | entity", data.where(data.t > 1982, drop=drop), start=0)
        for drop in (False, True)
    )
    assert empty.nobs == absent.nobs == 7 * 33
    assert_allclose(empty.params, absent.params, rtol=1e-10)


@pytest.mark.parametrize("off", [0, np.False_])
def test_a_switch_is_off_for_any_false_value(off):
    fits = [xp.fit("y ~ x | entity", long_panel(), small_sample=each) for each in (off, False)]
    assert_allclose(fits[0].cov, fits[1].cov, rtol=1e-12)
