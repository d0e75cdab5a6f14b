"""Order, labels, units of measure, blocking and batching change nothing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.transforms import blocks

from panels import long_panel, random_weights

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

# A formula, its options, and the shape of panel that it is tried on.
MODELS = {
    "within": ("y ~ x + z | entity + time", {"method": "ols"}, "gaps"),
    "driscoll-kraay": ("y ~ x + z | g^time", {"method": "ols", "cov": "driscoll_kraay"}, "gaps"),
    "dols": ("y ~ x + z + leads_lags(1) | entity + g[t] + time", {}, "gaps"),
    "dols by bic": ("y ~ x + z + leads_lags('bic', max=1) | entity", {}, "ragged"),
    "weighted": ("y ~ x + z + leads_lags(1) | entity + time", {"pooling": "weighted"}, "ragged"),
    "mean group": ("y ~ x + z + leads_lags(1) | entity + time", {"pooling": "mean_group"}, "gaps"),
    "fmols": ("y ~ x + z | entity + time", {}, "gaps"),
    "weighted fmols": ("y ~ x + z | entity[t]", {"pooling": "weighted", "cov": "cluster"}, "gaps"),
    "mean-group fmols": ("y ~ x + z | entity", {"pooling": "mean_group"}, "ragged"),
    "cupfm": ("y ~ x + z + factors(1)", {}, "balanced"),
    "bcols": ("y ~ x + z + factors('ic')", {"method": "bcols"}, "balanced"),
    "pc1": ("y ~ x + z + factors(2)", {"method": "pc1"}, "balanced"),
    "cce within": ("y ~ x + z + csa(within=True)", {}, "gaps"),
    "cce": ("y ~ x + z + csa(lags=1)", {}, "gaps"),
    "dgls": ("y ~ x + z | entity + g[t] + time", {"method": "dgls"}, "gaps"),
    "d2sls": ("y ~ x + z + spatial(W) + leads_lags(1) | entity + time", {}, "balanced"),
}
every_model = pytest.mark.parametrize("name", MODELS)
seeds = st.integers(0, 10_000)
scales = st.sampled_from([1e-9, 1e-3, -1.0, 7.0, 1e9])


def data_for(name, seed):
    frame = long_panel(MODELS[name][2], n=9, periods=40, seed=seed)
    return frame, random_weights(sorted(set(frame["i"])), seed)


def fit(name, data, weights):
    formula, options, _ = MODELS[name]
    return xp.fit(formula, data, context={"W": weights}, **options)


def assert_equal_fits(found, expected, scale=1.0):
    errors = expected.std_errors.values
    assert_allclose((found.params / scale - expected.params) / errors, 0, atol=1e-7)
    assert_allclose(found.std_errors / np.abs(scale), errors, rtol=1e-7)


@every_model
@given(seed=seeds)
def test_order_and_labels(name, seed):
    frame, weights = data_for(name, seed)
    rng = np.random.default_rng(seed)
    codes = dict(zip(weights.index, rng.permutation(9).tolist(), strict=True))
    mixed = frame.sample(frac=1, random_state=seed).assign(
        i=frame["i"].map(codes), t=frame.t - 1900
    )
    panel = xp.as_panel(mixed).isel(i=rng.permutation(9), t=slice(None, None, -1)).transpose()
    relabelled = weights.rename(index=codes, columns=codes).iloc[rng.permutation(9)]
    assert_equal_fits(fit(name, panel, relabelled), fit(name, frame, weights))


@every_model
@given(seed=seeds, of_y=scales, of_x=scales, shift=st.sampled_from([0, 1e3]))
def test_units_of_measure(name, seed, of_y, of_x, shift):
    frame, weights = data_for(name, seed)
    expected = fit(name, frame, weights)
    rescaled = frame.assign(y=of_y * frame.y, x=of_x * (frame.x + shift))
    scale = np.array([of_y / of_x, of_y, 1])[: expected.params.size]
    assert_equal_fits(fit(name, rescaled, weights), expected, scale)


@every_model
@given(seed=seeds, cells=st.sampled_from([1, 400, 2000]))
def test_size_of_blocks(name, seed, cells):
    frame, weights = data_for(name, seed)
    expected = fit(name, frame, weights)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_CELLS", cells)
        found = fit(name, frame, weights)
    assert_equal_fits(found, expected)
    assert_allclose(found.resids, expected.resids, atol=1e-9)


@every_model
def test_a_batch_equals_a_loop_over_its_slices(name):
    weights = data_for(name, 0)[1]
    slices = [xp.as_panel(data_for(name, seed)[0]) for seed in range(6)]
    data = xr.concat([each[["y", "x", "z"]] for each in slices], "run", join="outer")
    data = data.assign(g=slices[0]["g"]).assign_coords(run=pd.Index(list("abcdef")))
    data["x"].loc["c"] = 1.0

    batch = fit(name, data, weights)

    assert batch.params.sel(run="c").isnull().all()
    assert batch.converged.values.tolist() == [True, True, False, True, True, True]
    for run in "abdef":
        alone = fit(name, data.sel(run=run), weights)
        assert_allclose(batch.cov.sel(run=run), alone.cov, rtol=1e-9)
        assert_allclose(batch.resids.sel(run=run), alone.resids, atol=1e-9)
        assert batch.wald("x = z").stat.sel(run=run) == pytest.approx(alone.wald("x = z").stat)
