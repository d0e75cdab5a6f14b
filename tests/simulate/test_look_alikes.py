"""`xp.simulate.like`, `Result.trial`, and what summaries and checks say of doubtful tests."""

import pickle
from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xpanel as xp
from xpanel import simulate

from panels import long_panel, random_weights, roles

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

WORLDS = ["mimic", "spread", "trends", "swap"]


def panel(**variables):
    return xr.Dataset({name: (("i", "t"), values) for name, values in variables.items()})


def endogenous(n, t, root, seed=0):
    v, e = np.random.default_rng(seed).normal(size=(2, n, t + 30))
    x = v[:, 30:].cumsum(axis=1)
    return panel(x=x, y=x + lfilter([1], [1, -root], v + e)[:, 30:])


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.parametrize("j", [None, 3])
def test_labels_missing_cells_and_controls_are_kept(world, j):
    frame = long_panel("gaps", j=j)
    data = xp.as_panel(frame, **roles(frame))
    result = xp.fit("y ~ x + stationary(s) + size:oil | entity + time", data, method="ols")
    drawn = simulate.like(result, world, replications=range(3, 6), seed=1)
    for name in "yxs":
        assert (drawn[name].isnull() == data[name].isnull()).all()
    xr.testing.assert_equal(drawn.s, data.s)
    assert "replication" not in drawn.s.dims
    assert ("replication" in drawn.x.dims) == (world != "swap")
    assert_allclose(drawn["truth"], result.params)
    alone = simulate.like(result, world, replications=range(4, 5), seed=1)
    xr.testing.assert_allclose(alone, drawn.sel(replication=[4]))
    assert (xp.fit(drawn.attrs["formula"], drawn, method="ols").nobs == result.nobs).all()


@pytest.mark.parametrize(
    "formula",
    [
        "log(a / c) ~ log(b / c) + log(c) | entity",
        "y ~ x + x**2 + C(g):stationary(s) | entity[time]",
        "y ~ poly(x, 2) + scale(z) | entity",
        "y ~ x + spatial(W) | entity + time",
        "diff(y) ~ diff(x) | entity",
        "y ~ x + z",
    ],
)
def test_the_estimates_are_the_truth_in_the_users_own_variables(formula):
    frame = long_panel(n=8, periods=120)
    frame = frame.assign(a=np.exp(frame.y / 9), b=np.exp(frame.x / 9), c=np.exp(frame.z / 9))
    options = {"method": "2sls" if "spatial" in formula else "ols"}
    context = {"W": random_weights(sorted(set(frame.i)))}
    result = xp.fit(formula, frame, context=context, **options)
    design = partial(simulate.like, result)
    table = simulate.monte_carlo(design, {"own": options}, replications=40, progress=False)
    assert (abs(table["bias"]) < 2 * table["sd"]).all()
    assert (table["sd"] < 10 * result.std_errors).all()


def test_a_dynamic_model_is_solved_period_by_period():
    x, e = np.random.default_rng(0).normal(size=(2, 8, 200))
    result = xp.fit(
        "y ~ lag(y) + x | entity", panel(x=x, y=lfilter([1], [1, -0.6], x + e)), method="ols"
    )
    again = xp.fit(result.formula, simulate.like(result, replications=30), method="ols")
    assert_allclose(again.params.mean("replication"), result.params, atol=0.03)


def test_mimic_keeps_each_units_root_and_the_correlation_of_shocks():
    rng, roots = np.random.default_rng(0), np.array([0.0, 0.4, 0.8])
    shocks = rng.normal(size=(3, 2000)) + rng.normal(size=2000)
    errors = np.array([lfilter([1], [1, -r], e) for r, e in zip(roots, shocks, strict=True)])
    x = rng.normal(0.5, 1, size=(3, 2000)).cumsum(axis=1)
    result = xp.fit("y ~ x | entity", panel(x=x, y=x + errors), method="ols")
    drawn = simulate.like(result).squeeze()
    u = (drawn.y - drawn["truth"] * drawn.x).values
    assert_allclose([np.corrcoef(each[1:], each[:-1])[0, 1] for each in u], roots, atol=0.08)
    new = u[:, 1:] - roots[:, None] * u[:, :-1]
    assert_allclose(np.corrcoef(new)[np.triu_indices(3, 1)], 0.5, atol=0.08)
    assert_allclose(drawn.x.diff("t").mean("t"), 0.5, atol=0.12)
    assert_allclose(drawn.x[:, 0], x[:, 0])


def test_what_cannot_be_redrawn_is_named():
    frame = long_panel()
    with pytest.warns(xp.PanelWarning, match=r"scale\(x\) keeps its real values"):
        simulate.like(xp.fit("y ~ scale(x) | entity", frame))
    with pytest.raises(xp.FormulaError, match=r"abs\(y\) cannot be turned"):
        simulate.like(xp.fit("abs(y) ~ x | entity", frame))
    with pytest.raises(xp.XPanelError, match="Did you mean 'mimic'"):
        simulate.like(xp.fit("y ~ x | entity", frame), "mimick")


def test_a_trial_is_the_monte_carlo_of_its_look_alikes():
    result = xp.fit("y ~ x | entity + time", endogenous(30, 30, 0.8))
    trial = result.trial(60, seed=2, progress=False)
    calls = {"yours": {}, "sdols": {"method": "sdols"}, "dgls": {"method": "dgls"}}
    design = partial(simulate.like, result)
    expected = simulate.monte_carlo(design, calls, replications=60, seed=2, progress=False)
    for name in ("size", "bias", "rmse", "length", "size_se"):
        assert_allclose(trial.table[name], expected[name], rtol=1e-6)
    assert "do not rely on its p-values" in trial.verdict
    assert trial.tidy().index.names == ["estimator", "term"]


def test_a_trial_exports_and_keeps_text_as_text(tmp_path):
    data = endogenous(10, 30, 0).rename(x="<b>&x")
    trial = xp.fit("y ~ `<b>&x` | entity", data, method="sdols").trial(20, progress=False)
    assert list(trial.table["estimator"].values) == ["yours", "dgls"]
    assert "<b>&x = " in repr(trial)
    assert "&lt;b&gt;&amp;x" in trial.to_html()
    assert r"\textless{}b\textgreater{}\&x" in trial.to_latex()
    trial.to_docx(tmp_path / "trial.docx")
    assert repr(pickle.loads(pickle.dumps(trial))) == repr(trial)


def test_a_trial_says_why_a_rival_is_missing():
    result = xp.fit("y ~ stationary(s) | entity", long_panel(), method="ols")
    notes = " ".join(repr(result.trial(20, progress=False)).split())
    assert "Smooth DOLS is left out. No regressor is I(1)" in notes


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | entity + time", {}),
        ("y ~ x | entity + time", {"method": "ols"}),
        ("y ~ x + leads_lags(1) | entity + time", {"pooling": "mean_group"}),
        ("y ~ x + csa()", {}),
        ("y ~ x + csa()", {"pooling": "mean_group"}),
    ],
)
def test_a_doubtful_summary_shows_smooth_dols(formula, options, monkeypatch):
    data = endogenous(30, 40, 0.8)
    result = xp.fit(formula, data, **options)
    smooth = xp.fit(formula, data, **options | {"method": "sdols"})
    assert f"{smooth.params.item():.4f}" in result.summary().partition("in doubt")[2]
    assert "likely over-reject" in xp.compare([result]).to_latex()
    xr.testing.assert_allclose(result.check().calibrated.pvalues, smooth.pvalues)
    sound = data.assign(y=data.x + np.random.default_rng(1).normal(size=(30, 40)))
    assert "in doubt" not in xp.fit(formula, sound, **options).summary()
    monkeypatch.setattr("xpanel.advice.check.MAX_OBSERVATIONS", 1000)
    assert "in doubt" not in result.summary()
    assert "Run result.check()" in result.summary()


def test_ols_on_stationary_data_is_left_alone():
    x, e = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(2, 40, 40)))
    result = xp.fit("y ~ x | entity", panel(x=x, y=x + e), method="ols")
    assert "Caution" not in result.summary()
    assert "smooth" not in result.summary() + repr(result.check())
    assert result.check().trusted
    assert abs(result.bootstrap(99, progress=False)["bias"]) < 0.3 * result.std_errors


def test_a_shared_trend_in_the_residuals_asks_for_time_effects():
    data = endogenous(30, 40, 0)
    data["y"] = data.y + np.random.default_rng(1).normal(size=40).cumsum()
    result = xp.fit("y ~ x | entity", data, method="sdols")
    assert "Add time effects" in " ".join(result.summary().split())
    assert not result.check().trusted
    assert "Caution" not in xp.fit("y ~ x | entity + time", data, method="sdols").summary()


def test_check_brings_in_dynamic_gls_for_many_short_series():
    wide = xp.fit("y ~ x | entity", endogenous(200, 30, 0.85), method="sdols").check()
    assert not wide.trusted
    assert "Report dynamic GLS" in wide.verdict
    assert "dgls" not in repr(xp.fit("y ~ x | entity", endogenous(10, 100, 0.5)).check())


def test_check_does_not_recommend_a_negative_income_elasticity(read):
    data = xp.as_panel(read("house_prices_us.csv"), "state", "year")
    check = xp.fit("log(price) ~ log(income) | entity + time", data).check()
    assert "Report smooth DOLS (method='sdols'), which is less precise" in check.verdict
    assert "-1.19" not in repr(check)
