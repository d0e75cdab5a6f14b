import pickle
from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel import simulate
from xpanel.estimators.cointegration import dgls as dgls_iteration

from panels import long_panel


def written_out(y, z, h, dx, p, time_effects, trend):
    """Dynamic GLS on a balanced panel, step by step on the data. Arrays are (unit, time, ...)."""
    n_units, length, k = z.shape
    if time_effects:
        y, z, h, dx = (each - each.mean(axis=0) for each in (y, z, h, dx))
    else:
        dx = dx - dx.mean(axis=(0, 1))
    if trend:
        dx = dx - dx.mean(axis=1, keepdims=True)
    n, free = length - p, n_units - time_effects
    own = np.vander(np.arange(n), 1 + trend)
    hat = own @ np.linalg.pinv(own)
    df = free * (n - 1 - trend) - dx.shape[-1] * (2 * p + 1) - k - p

    def lags(v):
        return np.stack([v[:, p - j : length - j] for j in range(p + 1)], axis=-1)

    def within(v):
        return np.einsum("st,it...->is...", np.eye(n) - hat, v).reshape(n_units * n, -1)

    def fit_on(instruments, regressors):
        return instruments @ np.linalg.lstsq(instruments, regressors)[0]

    beta = np.linalg.lstsq(fit_on(within(h[:, p:]), within(z[:, p:])), within(y[:, p:]))[0][:, 0]
    a = np.zeros(p)
    for _ in range(3):
        g = np.concatenate([dx, np.zeros_like(dx[:, :p])], axis=1)
        for t in reversed(range(length)):
            g[:, t] += sum(a[j] * g[:, t + j + 1] for j in range(p))
        controls = np.hstack(
            [within(lags(dx)), *(within(g[:, p + j : length + j]) for j in range(1, p + 1))]
        )
        clean = lambda v, c=controls: within(v) - fit_on(c, within(v))  # noqa: E731
        for _ in range(300):
            u, psi = clean(lags(y - z @ beta)), [0.0] * p + [1.0]
            for _ in range(n):
                psi.append(a @ psi[: -p - 1 : -1])
            b = np.array(
                [sum(psi[p + m] * np.trace(hat, j + m) for m in range(n)) for j in range(1, p + 1)]
            )
            b, e = b * free / df, u @ np.r_[1, -a]
            a = np.linalg.solve(u[:, 1:].T @ u[:, 1:], u[:, 1:].T @ u[:, 0] + b * (e @ e))
            fy, fz, fh = (clean(lags(v) @ np.r_[1, -a]) for v in (y, z, h))
            before, beta = beta, np.linalg.lstsq(fit_on(fh, fz), fy)[0][:, 0]
            if np.abs(beta - before).max() < 1e-13:
                break
    v, x = np.hstack([fit_on(fh, fz), u[:, 1:]]), np.hstack([fz, u[:, 1:]])
    scores = v * e[:, None] + np.r_[np.zeros(k), b] * e[:, None] ** 2
    scores = ((scores - scores.mean(axis=0)) @ np.linalg.inv(v.T @ x).T)[:, :k].reshape(
        n_units, n, k
    )
    by_unit, by_period = scores.sum(axis=1), scores.sum(axis=0)
    covs = [by_unit.T @ by_unit * n_units / (n_units - 1), by_period.T @ by_period]
    return beta, np.array(covs) * n_units * n / df


@pytest.mark.parametrize("effects", ["entity", "entity + time", "entity[time] + time"])
@pytest.mark.parametrize("spatial", [False, True])
def test_equals_the_written_out_algorithm(effects, spatial, monkeypatch):
    monkeypatch.setattr(dgls_iteration, "TOLERANCE", 1e-12)
    data = simulate.spatial_polynomial(10, 40, 0.5).squeeze()
    data["y"] = data.y - 0.4 * xp.transforms.spatial_lag(data.y, data.W) * (not spatial)
    y, x, w = data.y.values, data.x.values, data.W.values
    z = np.stack([x, x**2, *[w @ y] * spatial], axis=-1)[:, 1:]
    h = np.stack([x, x**2, *[w @ x, w @ x**2] * spatial], axis=-1)[:, 1:]
    beta, covs = written_out(
        y[:, 1:], z, h, np.diff(x)[..., None], 2, "+" in effects, "[" in effects
    )

    formula = f"y ~ x + x**2 {'+ spatial(W)' * spatial} | {effects}"
    result = xp.fit(formula, data, method="dgls", ar_order=2, all_powers=False)

    assert_allclose(result.params, beta, rtol=1e-8)
    assert_allclose(result.std_errors**2, np.diagonal(covs, 0, 1, 2).max(axis=0), rtol=1e-7)
    assert result.wald("x = 0").stat == pytest.approx(result.tstats[0].item() ** 2)
    joint = result.wald("x = x**2 = 0").stat
    assert joint <= min(beta[:2] @ np.linalg.solve(cov[:2, :2], beta[:2]) for cov in covs) * (
        1 + 1e-7
    )


def with_holes(replications, seed):
    data = simulate.dejong_wagner(30, 50, 0.6, replications=replications, seed=seed)
    rng = np.random.default_rng([seed, replications.start])
    kept = (rng.random(data.y.shape) > 0.05) & (data.t.values > rng.integers(15, size=(30, 1)))
    return data.assign(y=data.y.where(kept), x=data.x.where(kept))


@pytest.mark.parametrize("design", [partial(simulate.dejong_wagner, 30, 50, 0.8), with_holes])
def test_keeps_its_size_where_fm_ols_does_not(design):
    estimators = {"dgls": {"method": "dgls"}, "fmols": {}}
    found = simulate.monte_carlo(design, estimators, replications=400, progress=False)
    assert (abs(found["size"][0] - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / 400)).all()
    assert found["size"][1, 0] > 0.25
    assert found["rmse"][0, 0] < found["rmse"][1, 0]


def test_ignores_leads_and_lags_and_says_so():
    data = simulate.spatial_polynomial().squeeze()
    result = xp.fit(data.attrs["formula"], data, method="dgls")
    plain = xp.fit("y ~ x + x**2 + spatial(W) | entity + time", data, method="dgls")
    xr.testing.assert_identical(result.cov, plain.cov)
    ignored = [note.values["variable"] for note in result.notes if note.code == "ignored_dynamics"]
    assert ignored == ["leads_lags"]


def test_grows_only_on_evidence():
    data = simulate.dejong_wagner(50, 60, 0.3).squeeze()
    formula = data.attrs["formula"]
    usual = xp.fit(formula, data, method="dgls")
    assert usual.glance()["ar_order"].item() == 3
    assert "differences of x\n" in usual.summary(verbose=True)

    curve = 5 * data.x - 3 * data.x**2 + 0.3 * data.x**3
    error = data.y - curve
    moving = data.assign(y=data.y + 0.9 * error.shift(t=1))
    assert xp.fit(formula, moving, method="dgls").glance()["ar_order"].item() > 3
    slow = xp.fit(formula, data.assign(y=data.y - 0.2 * curve.diff("t")), method="dgls")
    assert "differences of x, x**2, x**3" in slow.summary(verbose=True)
    assert (abs(slow.params - data["truth"]) < 3 * slow.std_errors).all()


def test_warns_without_cointegration():
    frame = long_panel(n=20)
    frame["y"] = frame.groupby("i")["z"].cumsum()
    with pytest.warns(xp.PanelWarning, match="filter_near_unit_root: .*errors may be integrated"):
        assert not xp.fit("y ~ x | entity", frame, method="dgls").converged


@pytest.mark.parametrize("effects", ["entity[oil]", "entity[[t]]", "entity[t^2]", "entity^late"])
def test_effects_that_a_filter_does_not_preserve_are_refused(effects):
    frame = long_panel().assign(late=lambda f: f.t > 2000)
    with pytest.raises(xp.FormulaError, match="takes effects of units, groups and periods"):
        xp.fit(f"y ~ x | {effects}", frame, method="dgls")


@pytest.mark.parametrize(("rho", "trusted"), [(0.0, True), (0.8, False)])
def test_caution_and_check(rho, trusted):
    data = simulate.dejong_wagner(100, 50, rho).squeeze()
    expected = xp.fit(data.attrs["formula"], data, method="sdols")
    result = xp.fit(data.attrs["formula"], data)
    data["y"][:] = 0  # the result has its own copy

    check = pickle.loads(pickle.dumps(result)).check()

    xr.testing.assert_allclose(check.calibrated.cov, expected.cov)
    assert check.trusted is trusted
    assert ("should not be trusted" in repr(check)) is not trusted
    cautions = [line for line in result.summary().splitlines() if line.startswith("Caution")]
    assert [line.endswith("Run result.check().") for line in cautions] == [True] * (not trusted)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_check_replays_weights_categories_and_batches(produc):
    formula = "log(gsp) ~ log(emp) + C(region):scale(unemp) + spatial(W) + leads_lags(1) | i + t"
    data = produc.rename(state="i", year="t").assign(gsp=lambda d: xr.concat([d.gsp, d.pc], "kind"))
    formula = formula.replace("scale(unemp)", "stationary(scale(unemp))")
    check = xp.fit(formula, data).check()
    xr.testing.assert_allclose(check.calibrated.cov, xp.fit(formula, data, method="sdols").cov)
    gls = xp.fit(formula, data, method="dgls")
    assert_allclose(check.table["estimate"].sel(fit="dgls"), gls.params)
    assert check.trusted.dims == ("kind",)


@pytest.mark.filterwarnings("ignore:bootstrap_over_rejects")
def test_the_sieve_bootstrap_is_seeded_and_finds_the_bias(capsys):
    data = simulate.dejong_wagner(60, 50, 0.8).squeeze()
    result = xp.fit(data.attrs["formula"], data)
    found = result.bootstrap(99, seed=1, null={"x": 5}).sel(term="x")
    assert result.conf_int().sel(term="x", bound="lower") > 5
    assert found["lower"] < 5 < found["upper"]
    assert found["pvalue"] > 0.05
    assert found["bias"] == pytest.approx(0.10, abs=0.03)  # as in de Jong and Wagner's Table 1
    assert not capsys.readouterr().err  # no progress bar in redirected output
    again = [result.bootstrap(39, seed=seed, progress=False)["lower"] for seed in (1, 1, 2)]
    assert again[0].equals(again[1])
    assert not again[0].equals(again[2])


@pytest.mark.filterwarnings("ignore:unbalanced_averages")
@pytest.mark.parametrize("formula", ["y ~ x + z | entity", "y ~ x + z + csa()"])
def test_the_unit_bootstrap_agrees_with_the_dispersion_of_slopes(formula):
    result = xp.fit(formula, long_panel("gaps", n=40), pooling="mean_group")
    found = result.bootstrap(399, progress=False)
    assert found.attrs["kind"] == "unit"
    assert_allclose(found["bootstrap_std_error"], result.std_errors, rtol=0.25)
    assert ((found["lower"] < result.params) & (result.params < found["upper"])).all()


def test_unit_trends_absorb_drifts_in_the_regressor():
    frame = long_panel("ragged", n=12)
    drifting = frame.assign(x=frame.x + frame["size"] * (frame.t - 1990))
    fits = [xp.fit("y ~ x + z | entity[t] + t", each, method="dgls") for each in (frame, drifting)]
    assert_allclose(fits[0].tstats, fits[1].tstats, rtol=0.02)


@pytest.mark.parametrize("term", ["lag(x)", "stationary(diff(x))"])
def test_a_regressor_that_the_controls_duplicate_is_named(term):
    with pytest.raises(xp.PanelError, match=r"\) is collinear with the other regressors"):
        xp.fit(f"y ~ x + {term} | entity", long_panel(), method="dgls")


def test_check_distrusts_errors_that_ignore_persistence():
    data = simulate.dejong_wagner(30, 50, 0.8).squeeze()
    assert not xp.fit(data.attrs["formula"], data, method="ols", cov="iid").check().trusted


def test_the_unit_bootstrap_refuses_what_it_cannot_resample():
    data = xp.as_panel(long_panel())
    result = xp.fit("y ~ w + csa()", data, context={"w": data.x})
    with pytest.raises(xp.XPanelError, match="'w' must be a variable of its own"):
        result.bootstrap(39, context={"w": data.x})


@pytest.mark.parametrize("shape", ["ragged", "gaps"])
@pytest.mark.parametrize("timed", [False, True])
def test_unbalanced_estimate_solves_the_filtered_dummy_regression(shape, timed, monkeypatch):
    monkeypatch.setattr(dgls_iteration, "TOLERANCE", 1e-13)
    monkeypatch.setattr("xpanel._utils.tuning.DGLS_ROUNDS", 25)
    data = xp.as_panel(long_panel(shape, n=12, periods=45))
    data = data.reindex(t=np.arange(data.t.min(), data.t.max() + 1))
    result = xp.fit("y ~ x | entity" + " + time" * timed, data, method="dgls", ar_order=1)
    a = result.glance()["ar_sum"].item()

    y, x = data.y.to_pandas(), data.x.to_pandas()
    v = x.interpolate(axis=1, limit_area="inside").diff(axis=1)
    v = (v - (v.mean() if timed else np.nanmean(v))).fillna(0).to_numpy()
    lead = np.zeros(v.shape)
    for t in reversed(range(v.shape[1] - 1)):
        lead[:, t] = v[:, t + 1] + a * lead[:, t + 1]
    dx = x.diff(axis=1)
    columns = np.stack([y, y.shift(axis=1), x, x.shift(axis=1), dx, dx.shift(axis=1), lead], -1)
    units, periods = np.nonzero(np.isfinite(columns).all(axis=-1))
    rows = columns[units, periods]
    effects = [each[:, None] == np.unique(each) for each in (units, periods)[: 1 + timed]]
    effects = np.hstack(effects).astype(float)
    fy, fx = (rows[:, at] - a * rows[:, at + 1] for at in (0, 2))
    slope = np.linalg.lstsq(np.column_stack([fx, rows[:, 4:], effects]), fy)[0][0]
    assert result.nobs == len(rows)
    assert_allclose(result.params, slope, rtol=1e-8)

    if not timed:  # with unit effects alone, the root's bias correction is exact
        nuisance = np.column_stack([rows[:, 4:], effects])
        u = rows[:, :2] - slope * rows[:, 2:4]
        u -= nuisance @ np.linalg.lstsq(nuisance, u)[0]
        e, apart = u @ [1, -a], periods[:, None] - periods
        weights = np.where(apart > 0, a ** np.maximum(apart - 1, 0), 0)
        bias = (effects @ np.linalg.pinv(effects) * weights).sum() / result.df_resid
        assert_allclose(u[:, 1] @ e, -bias * (e @ e), rtol=1e-7)


@pytest.mark.parametrize("term", ["stationary(lag(y))", "stationary(diff(lag(y)))"])
def test_a_lagged_response_is_refused_however_it_is_marked(term):
    result = xp.fit(f"y ~ x + {term} | entity", long_panel(), method="ols")
    for call in (result.check, result.bootstrap):
        with pytest.raises(xp.FormulaError, match="already has the response's lags"):
            call()


def test_a_response_may_share_its_name_with_a_function():
    frame = long_panel().assign(C=lambda frame: frame.y)
    fits = [xp.fit(f"{name} ~ x + C(g) | time", frame, method="dgls") for name in "Cy"]
    assert_allclose(fits[0].params, fits[1].params)


def test_a_category_of_the_first_periods_is_refused():
    with pytest.raises(xp.PanelError, match="uses as lags alone"):
        xp.fit("y ~ x + C(t) | entity", long_panel(), method="dgls")


@pytest.mark.parametrize("pooling", ["pooled", "mean_group"])
def test_every_bootstrap_draw_keeps_the_basis_of_the_fit(pooling):
    frame = long_panel(n=12)
    raw, orthogonal = (
        xp.fit(f"y ~ {curve} + z | entity", frame, method="ols", pooling=pooling, cov=cov)
        .bootstrap(39, progress=False)
        .isel(term=1)
        for curve in ("x + x**2", "poly(x, 2)")
        for cov in ["iid" if pooling == "pooled" else None]
    )
    # The highest power's coefficient differs only by a constant factor.
    ratios = [each["bootstrap_std_error"] / each["estimate"] for each in (raw, orthogonal)]
    assert_allclose(*ratios, rtol=1e-4)
