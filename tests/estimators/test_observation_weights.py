"""weights= against weighted least squares with every dummy written out."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.transforms import blocks, shared_effects

import oracle
from panels import SHAPES, long_panel, random_weights, roles, unit_keys

pytestmark = pytest.mark.filterwarnings("ignore:changing_weights|few_effective_units")

KINDS = ["by_unit", "by_period", "by_cell"]


def weighted_panel(shape="ragged", seed=0, **options):
    frame = long_panel(shape, seed=seed, **options)
    rng = np.random.default_rng(seed + 1)
    by_period = rng.uniform(0.5, 3, 200)[frame["t"] - 1980]
    by_cell = rng.lognormal(size=len(frame))
    return frame.assign(by_unit=frame["size"], by_period=by_period, by_cell=by_cell)


def fit(formula, frame, **options):
    return xp.fit(formula, frame, **roles(frame), **options)


def assert_same(result, frame, w, kind, regressors, nuisance, instruments=None):
    """The oracle's residuals are those of the scaled regression."""
    w = np.asarray(w, float)
    expected = oracle.regression(frame, frame["y"], regressors, nuisance, instruments, w)
    assert_allclose(result.params, expected.params, rtol=1e-8)
    assert (result.nobs, result.df_resid) == (expected.nobs, expected.df)
    if kind == "hetero":
        scores = expected.influence * expected.resids[:, None]
        cov = scores.T @ scores * expected.nobs / expected.df
    else:
        cov = oracle.covariance(expected, kind)
    assert_allclose(result.std_errors, np.sqrt(np.diag(cov)), rtol=1e-8)
    resids = expected.resids / np.sqrt(w[expected.keep])
    assert_allclose(oracle.by_row(result.resids, expected.frame), resids, atol=1e-8)


def effects_of(frame, text):
    unit, trend = unit_keys(frame), frame["t"] - 1990
    columns = {
        "entity": lambda: [oracle.dummies(frame, unit)],
        "entity[time]": lambda: [oracle.dummies(frame, unit, s) for s in (None, trend)],
        "time": lambda: [oracle.dummies(frame, ["t"])],
        "g[time]": lambda: [oracle.dummies(frame, ["g"], s) for s in (None, trend)],
        "g^time": lambda: [oracle.dummies(frame, ["g", "t"])],
        "i^t": lambda: [oracle.dummies(frame, ["i", "t"])],
        "j^t": lambda: [oracle.dummies(frame, ["j", "t"])],
    }
    return [each for name in text.split(" + ") for each in columns[name]()]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weights", KINDS)
@pytest.mark.parametrize(
    "effects", ["entity", "time", "entity[time] + time", "entity + time + g[time]", "g^time"]
)
def test_ols_is_weighted_least_squares_on_dummies(shape, weights, effects):
    frame = weighted_panel(shape)
    for kind in ("iid", "hetero", "cluster"):
        result = fit(f"y ~ x + z | {effects}", frame, method="ols", cov=kind, weights=weights)
        nuisance = effects_of(frame, effects)
        assert_same(result, frame, frame[weights], kind, [frame["x"], frame["z"]], nuisance)


@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize("weights", KINDS)
def test_three_way_effects_are_weighted(weights, iterates, monkeypatch):
    monkeypatch.setattr(shared_effects, "FEWEST_LEVELS", 1 if iterates else 10**9)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 600)
    frame, effects = weighted_panel(n=5, j=4, periods=16), "entity + i^t + j^t"
    result = fit(f"y ~ x | {effects}", frame, method="ols", weights=weights)
    assert_same(result, frame, frame[weights], "cluster", [frame["x"]], effects_of(frame, effects))


@pytest.mark.parametrize("weights", ["by_unit", "by_cell"])
@pytest.mark.parametrize("kind", ["sandwich", "cluster", "driscoll_kraay"])
@pytest.mark.parametrize("common", [False, True])
@pytest.mark.parametrize("effects", ["entity", "entity + time"])
def test_dols_weights_its_leads_and_lags(weights, kind, common, effects):
    frame = weighted_panel("gaps")
    formula = f"y ~ x + leads_lags(1, common={common}) | {effects}"
    result = fit(formula, frame, cov=kind, weights=weights)
    changes = oracle.differences(frame, "x", 1, 1)
    short_run = changes if common else [oracle.dummies(frame, ["i"], each) for each in changes]
    nuisance = [*effects_of(frame, effects), *short_run]
    assert_same(result, frame, frame[weights], kind, [frame["x"]], nuisance)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize("weights", KINDS)
def test_two_stage_least_squares_is_weighted_in_both_stages(weights):
    frame = weighted_panel("balanced")
    W = random_weights(frame["i"].unique())
    result = fit("y ~ spatial(W) + x | entity + time", frame, context={"W": W}, weights=weights)
    Wy, Wx = (oracle.spatial_lag(frame, frame[name], W) for name in "yx")
    nuisance = effects_of(frame, "entity + time")
    x = frame["x"]
    assert_same(result, frame, frame[weights], "sandwich", [Wy, x], nuisance, [Wx, x])


@pytest.mark.parametrize("weights", KINDS)
def test_pooled_cce_is_weighted_beside_plain_averages(weights):
    frame = weighted_panel("balanced", n=12)
    means = [frame.groupby("t")[name].transform("mean") for name in "yx"]
    nuisance = [oracle.dummies(frame, ["i"], each) for each in (None, *means)]
    result = fit("y ~ x + csa()", frame, cov="cluster", weights=weights)
    assert_same(result, frame, frame[weights], "cluster", [frame["x"]], nuisance)

    # Pesaran (2006), with the weights in each unit's moments.
    own, sizes = [], []
    for _, rows in frame.assign(a=means[0], b=means[1]).groupby("i"):
        unit = sm.WLS(rows["y"], sm.add_constant(rows[["x", "a", "b"]]), rows[weights]).fit()
        own.append(unit.params["x"])
        sizes.append(1 / unit.normalized_cov_params.loc["x", "x"])
    scores = np.array(sizes) * (own - np.mean(own)) / sum(sizes)
    default = fit("y ~ x + csa()", frame, weights=weights)
    assert_allclose(default.cov, scores @ scores * 12 / 11, rtol=1e-8)
    xr.testing.assert_allclose(default.resids, result.resids)


@pytest.mark.parametrize("weights", KINDS)
def test_the_fit_and_its_r_squared_are_those_of_statsmodels(weights):
    frame = weighted_panel("gaps").dropna()
    w = frame[weights] / frame[weights].mean()
    effects = np.column_stack(effects_of(frame, "entity + time"))[:, :-1]
    x = np.column_stack([frame["x"], frame["x"] ** 2, effects])
    full, bare = (sm.WLS(frame["y"], each, w, hasconst=True).fit() for each in (x, effects))
    result = fit("y ~ x + x**2 | entity + time", frame, method="ols", cov="iid", weights=weights)
    assert_allclose(result.std_errors, full.bse[:2], rtol=1e-8)
    assert_allclose(oracle.by_row(result.predict(frame), frame), full.fittedvalues, atol=1e-8)
    expected = [full.rsquared, 1 - full.ssr / bare.ssr, np.sqrt(full.scale)]
    assert_allclose(result.glance()[["r2", "r2_within", "sigma"]].iloc[0], expected, rtol=1e-9)


@pytest.mark.parametrize("weights", KINDS)
def test_pyfixest_agrees(weights):
    pf = pytest.importorskip("pyfixest")
    frame = weighted_panel("gaps").dropna()
    for cov, vcov in {"iid": "iid", "hetero": "hetero", "cluster": {"CRV1": "i"}}.items():
        ssc = pf.ssc(k_fixef="none") if cov == "cluster" else pf.ssc()
        theirs = pf.feols(
            "y ~ x + z | i + t", frame, vcov, weights=weights, ssc=ssc, fixef_rm="none"
        )
        ours = fit("y ~ x + z | entity + time", frame, method="ols", cov=cov, weights=weights)
        assert_allclose(ours.params, theirs.coef(), rtol=1e-6)
        assert_allclose(ours.std_errors, theirs.se(), rtol=1e-6)


def test_the_robust_covariance_is_at_least_the_weighted_jackknife():
    frame = weighted_panel(n=9)
    options = {"method": "ols", "weights": "by_cell"}
    result = fit("y ~ x | entity", frame, cov="robust", **options)
    without = [fit("y ~ x | entity", frame[frame["i"] != i], **options) for i in set(frame["i"])]
    changes = np.array([each.params.item() for each in without]) - result.params.item()
    assert_allclose(result.cov.item(), changes @ changes * 8 / 9, rtol=0.2)
    assert result.cov.item() >= changes @ changes * 8 / 9 * (1 - 1e-9)


@pytest.mark.parametrize(
    ("formula", "method", "shape"),
    [
        ("y ~ x + x**2 | entity + time", "fmols", "ragged"),
        ("y ~ x + stationary(s) | entity[time]", "fmols", "ragged"),
        ("y ~ x + z | entity + time", "sdols", "balanced"),
    ],
)
def test_a_whole_weight_counts_as_that_many_copies_of_a_unit(formula, method, shape):
    frame = long_panel(shape)
    frame["n"] = oracle.unit_ids(frame) % 3 + 1
    copies = [frame[frame["n"] > k].assign(i=lambda f, k=k: f["i"] + str(k)) for k in range(3)]
    weighted = fit(formula, frame, method=method, weights="n")
    copied = fit(formula, pd.concat(copies), method=method)
    assert_allclose(weighted.params, copied.params, rtol=1e-8)
    names = ["r2", "r2_within"]
    assert_allclose(weighted.glance()[names], copied.glance()[names], rtol=1e-8)


MODELS = [
    ("y ~ x | entity + time", "ols", "by_cell"),
    ("y ~ x + leads_lags('bic') | entity", "dols", "by_cell"),
    ("y ~ x + x**2 | entity + time", "sdols", "by_cell"),
    ("y ~ x + csa(within=True)", "cce", "by_period"),
    ("y ~ x + csa(within=True) + leads_lags(lags=1, leads=0)", "csdl", "by_cell"),
    ("y ~ x + breaks(1995) | entity", "sdols", "by_unit"),
    ("y ~ x | entity + time", "fmols", "by_unit"),
]


@pytest.mark.parametrize(("formula", "method", "weights"), MODELS)
@given(power=st.integers(-100, 100), cov=st.sampled_from(["robust", "standard", "iid", "cluster"]))
def test_rescaled_weights_change_nothing_and_equal_ones_are_none(
    formula, method, weights, power, cov
):
    frame = weighted_panel().assign(k=3 * 10.0**power)
    for first, second in ((weights, f"k * {weights}"), (None, "k")):
        a, b = (fit(formula, frame, method=method, cov=cov, weights=w) for w in (first, second))
        assert_allclose(a.params, b.params, rtol=1e-8)
        assert_allclose(a.std_errors, b.std_errors, rtol=1e-8)
        pd.testing.assert_frame_equal(a.glance(), b.glance(), rtol=1e-8)


@given(seed=st.integers(0, 1_000), spread=st.floats(0, 9.9), by_cell=st.booleans())
def test_very_unequal_weights_keep_their_digits(seed, spread, by_cell):
    frame = long_panel("gaps", periods=16, seed=seed)
    draws = np.random.default_rng(seed).random(len(frame))
    frame["w"] = 10 ** (spread * (draws if by_cell else draws[oracle.unit_ids(frame)]))
    effects = "entity + time + g[time]"
    result = fit(f"y ~ x | {effects}", frame, method="ols", cov="iid", weights="w")
    nuisance, w = effects_of(frame, effects), frame["w"].to_numpy()
    expected = oracle.regression(frame, frame["y"], [frame["x"]], nuisance, weights=w)
    assert result.df_resid == expected.df
    assert abs(result.params - expected.params) < 1e-5 * result.std_errors


def test_a_zero_weight_leaves_a_row_out_but_keeps_it_as_a_lag():
    frame = weighted_panel()
    frame["w"] = frame["by_cell"] * (frame["t"] >= 1990) * (frame["i"] != "u03")
    with pytest.warns(xp.PanelWarning, match="a positive weight: 'u03'"):
        result = fit("y ~ lag(x) | entity", frame, method="ols", weights="w")
    lagged = np.where(frame["w"] > 0, oracle.lagged(frame, frame["x"], 1), np.nan)
    assert_same(result, frame, frame["w"], "cluster", [lagged], effects_of(frame, "entity"))
    assert "observations, left out" in " ".join(result.summary().split())


@pytest.mark.parametrize("weights", ["by_unit", "by_cell"])
@pytest.mark.parametrize("chunks", [None, {"i": 3}, {"draw": 1}])
def test_batches_and_chunks_are_weighted(weights, chunks):
    frames = [weighted_panel("balanced", seed=seed).drop(columns="g") for seed in (0, 1)]
    data = xr.concat(
        [xp.as_panel(each, "i", "t") for each in frames], pd.Index([0, 1], name="draw")
    )
    formula, options = "y ~ x | entity + time", {"method": "sdols", "weights": weights}
    result = xp.fit(formula, data.chunk(chunks) if chunks else data, **options)
    for draw, frame in enumerate(frames):
        alone = fit(formula, frame, **options)
        assert_allclose(result.tidy().xs(draw, level="draw"), alone.tidy(), rtol=1e-8)
        assert_allclose(result.resids[draw], alone.resids, atol=1e-9)
        assert result.glance()["r2"][draw] == pytest.approx(alone.glance()["r2"].item())


def test_later_fits_keep_the_weights():
    frame = weighted_panel().rename(columns={"by_cell": "pop (m)"})
    formula, options = "y ~ x | entity + time", {"weights": "pop (m)"}
    result = pickle.loads(pickle.dumps(fit(formula, frame, method="ols", **options)))
    check, smooth = result.check(), fit(formula, frame, method="sdols", **options)
    assert_allclose(check.calibrated.params, smooth.params)
    assert check.table["fit"].values.tolist() == ["ols", "sdols"]
    assert result._record.options["weights"] == result.to_dataset().attrs["weights"] == "pop (m)"
    assert "pop (m), as analytic weights" in result.summary()

    path = xp.rolling(formula, frame, 25, method="ols", **roles(frame), **options)
    window = fit(formula, frame[frame["t"].between(1986, 2010)], method="ols", **options)
    assert_allclose(path.params.sel(window=2010), window.params)

    for refused in (result.trial, result.bootstrap, lambda: xp.simulate.like(result)):
        with pytest.raises(xp.XPanelError, match="cannot allow for this fit's weights='pop"):
            refused()


def test_a_result_stored_in_format_3_keeps_its_weights():
    stored = Path(__file__).parents[1] / "stored" / "result_format_3.pickle"
    result = pickle.loads(stored.read_bytes())
    frame = long_panel(n=5, periods=14)
    expected = fit("y ~ x | entity", frame, method="ols", cov="iid", weights="size")
    assert_allclose(result.check().table["estimate"], expected.check().table["estimate"])


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ x | entity", {"method": "dgls"}, "Dynamic GLS cannot take weights=.*'sdols'"),
        ("y ~ x | entity", {"method": "mmqr"}, "cannot take weights="),
        ("y ~ x + ardl(1, 1)", {}, "cannot take weights="),
        ("y ~ x + factors(1)", {}, r"use csa\(\)"),
        ("y ~ x | entity", {"pooling": "mean_group"}, "in its own way"),
        ("y ~ x | entity", {"pooling": "weighted"}, "in its own way"),
        ("y ~ x | entity", {"cov": "model"}, "derived for equal weights"),
        ("y ~ x + breaks('bic') | entity", {}, "search for break dates"),
        ("y ~ spatial(W) + x + size | time", {}, "time-invariant size"),
        ("y ~ x | entity", {"weights": "by_cell"}, "change over time.*method='sdols'"),
        ("y ~ x | entity", {"weights": "s"}, "s is negative for 'u00' in 198"),
        ("y ~ x | entity", {"weights": "lag(size)"}, "is missing for 'u00' in 1980"),
        ("y ~ x | entity", {"weights": "endless"}, "infinite"),
        ("y ~ x | entity", {"weights": "0 * size"}, "zero throughout"),
        ("y ~ x | entity", {"weights": "exp(40 * size)"}, "rounding would swamp"),
        ("y ~ x | entity", {"weights": "g"}, "text or categories"),
        ("y ~ x | entity", {"weights": "sise"}, "Did you mean 'size'"),
        ("y ~ x | entity", {"weights": "~size"}, "Pass weights='size'"),
        ("y ~ x | entity", {"weights": "W"}, r"add spatial\(W\)"),
        ("y ~ x | entity", {"weights": np.eye(7)}, r"add spatial\(W\)"),
        ("y ~ x | entity", {"weights": np.ones(7)}, "Add the weights to the data"),
    ],
)
def test_what_cannot_be_weighted_is_refused(formula, options, said):
    frame = weighted_panel("balanced").assign(endless=np.inf)
    context = {"W": random_weights(frame["i"].unique())}
    with pytest.raises(xp.XPanelError, match=said):
        fit(formula, frame, context=context, **{"weights": "size"} | options)


def test_a_matrix_in_the_data_is_not_taken_for_a_batch_of_weights(produc):
    with pytest.raises(xp.XPanelError, match=r"add spatial\(W\)"):
        xp.fit("log(gsp) ~ log(emp) | entity", produc, weights="W")


def test_weights_that_strain_a_covariance_give_a_warning():
    frame = weighted_panel(n=30)
    with pytest.warns(xp.PanelWarning, match="vary by .* within units"):
        fit("y ~ x + leads_lags(1) | entity", frame, weights="by_cell")
    with pytest.warns(xp.PanelWarning, match="30 units count as"):
        fit("y ~ x | entity", frame, method="ols", weights="exp(4 * size)")
