"""split= and subset= against separate fits on the rows alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xpanel as xp

from panels import long_panel, random_weights, roles

MODELS = [
    ("y ~ x + lag(oil) + time + size", {"method": "ols"}),
    ("y ~ scale(x) + C(sign) | entity + time", {"method": "ols", "cov": "driscoll_kraay"}),
    ("y ~ x + x**2 | entity + time", {}),
    ("y ~ x + oil | entity[time]", {"pooling": "mean_group"}),
    ("y ~ x + leads_lags('bic') | entity + g^time", {"weights": "size"}),
    ("y ~ x + z | entity + time", {"method": "sdols", "weights": "exp(s)"}),
    ("y ~ x | entity + time", {"method": "dgls"}),
    ("y ~ x | entity", {"method": "amg"}),
    ("y ~ x | entity", {"method": "mmqr"}),
    ("y ~ x + csa(lags=1)", {}),
    ("y ~ x + ardl(1, 1)", {}),
    ("y ~ x + ardl(1, 1) + csa()", {"pooling": "mean_group"}),
    ("y ~ x + factors(1)", {}),
    ("y ~ x + factors(1)", {"method": "ife"}),
    ("y ~ x + factors(1, integrated=True)", {}),
]


def grouped_panel(shape="balanced", **options):
    frame = long_panel(shape, **{"n": 16, "periods": 50} | options)
    return frame.assign(
        rich=frame["i"] < "u07",
        era=np.where(frame["t"] < 2004, "early", "late"),
        sign=np.where(frame["s"] > 0, "up", "down"),
    )


def assert_slices_are_fits(formula, frame, split, data=None, **options):
    options |= roles(frame)
    result = xp.fit(formula, frame if data is None else data, split=split, **options)
    assert result.params[split].values.tolist() == sorted(set(frame[split].dropna()))
    for label, rows in frame.groupby(split):
        alone = xp.fit(formula, rows, **options)
        assert_allclose(result.params.sel({split: label}), alone.params, rtol=1e-6)
        assert_allclose(result.std_errors.sel({split: label}), alone.std_errors, rtol=1e-6)
        ours, theirs = (each.select_dtypes("number") for each in (result.glance(), alone.glance()))
        ours = ours[ours.index.get_level_values(split) == label]
        assert_allclose(ours[theirs.columns].to_numpy(float), theirs.to_numpy(float), rtol=1e-6)
        resids = result.resids.sel({split: label}, drop=True).reindex_like(alone.resids)
        assert_allclose(resids, alone.resids, atol=1e-6)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize("split", ["rich", "era"])
@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_each_slice_is_the_fit_on_its_own_rows(formula, options, split):
    frame = grouped_panel("balanced" if "factors" in formula else "ragged")
    assert_slices_are_fits(formula, frame, split, **options)


@given(seed=st.integers(0, 1_000), j=st.sampled_from([None, 2]), as_dataset=st.booleans())
def test_groups_may_change_over_time_within_units(seed, j, as_dataset):
    frame = grouped_panel("gaps", n=6, seed=seed, j=j)
    data = xp.as_panel(frame, **roles(frame)) if as_dataset else None
    assert_slices_are_fits("y ~ x + lag(z) | entity", frame, "sign", data, method="ols")


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_a_spatial_model_is_split_by_periods_only():
    frame, formula = grouped_panel(), "y ~ spatial(W) + x + leads_lags(1) | entity"
    context = {"W": random_weights(frame["i"].unique())}
    assert_slices_are_fits(formula, frame, "era", context=context)
    with pytest.raises(xp.PanelError, match="neighbour"):
        xp.fit(formula, frame, split="rich", context=context)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
def test_each_group_has_its_own_break_dates():
    frame = grouped_panel()
    frame["y"] += 3 * frame["x"] * (frame["t"] >= np.where(frame["rich"], 1995, 2012))
    formula = "y ~ x + breaks('bic', max=1) | entity"
    for options, rows in (
        ({"split": "rich"}, frame[~frame["rich"]]),
        ({"subset": "t > 1999"}, frame[frame["t"] > 1999]),
    ):
        result = xp.fit(formula, frame, method="ols", **options)
        alone = xp.fit(formula, rows, method="ols")
        assert_allclose(np.atleast_2d(result.params)[0], alone.params)


def test_a_subset_is_the_fit_on_its_rows_down_to_the_summary():
    frame, formula = grouped_panel(), "y ~ x + oil + leads_lags(1) | entity"
    result = xp.fit(formula, frame, subset="(t >= 1990) & (g != 'west')")
    alone = xp.fit(formula, frame[(frame["t"] >= 1990) & (frame["g"] != "west")])
    lines = [
        line for line in result.summary(verbose=True).splitlines() if not line.startswith("Subset")
    ]
    assert lines == alone.summary(verbose=True).splitlines()
    assert "(t >= 1990) & (g != 'west')" in result.summary()
    assert_allclose(result.check().table["estimate"], alone.check().table["estimate"], rtol=1e-6)


def test_a_split_joins_a_batch_a_subset_and_windows():
    frames = [grouped_panel(seed=seed) for seed in (0, 1)]
    data = xp.as_panel(frames[0])
    data["y"] = xr.concat([xp.as_panel(frame)["y"] for frame in frames], "draw")
    options = {"method": "ols", "split": "g", "subset": "t > 1985"}
    result = pickle.loads(pickle.dumps(xp.fit("y ~ x | entity", data, **options)))
    rows = frames[0].assign(y=frames[1]["y"]).query("g == 'south' and t > 1985")
    alone = xp.fit("y ~ x | entity", rows, method="ols")
    assert_allclose(result.tidy().xs((1, "south"), level=("draw", "g")), alone.tidy())
    assert "draw=0, g='north'" in result.summary()
    ours = result.check().calibrated.params.sel(draw=1, g="south")
    assert_allclose(ours, alone.check().calibrated.params)

    path = xp.rolling("y ~ x | entity", data, 40, **options)
    window = xp.fit("y ~ x | entity", rows[rows["t"] >= 1990], method="ols")
    assert_allclose(path.params.sel(draw=1, g="south", window=2029), window.params)


def test_a_condition_splits_too():
    frame = grouped_panel()
    by_text = xp.fit("y ~ x | entity", frame, split="t >= 2004")
    assert_allclose(by_text.params, xp.fit("y ~ x | entity", frame, split="era").params)


def test_rows_without_a_group_are_named():
    frame = grouped_panel()
    frame["g"] = frame["g"].mask(frame["i"] == "u02")
    with pytest.warns(xp.PanelWarning, match="unassigned_rows: g is missing for 'u02' in 1980"):
        assert_slices_are_fits("y ~ x | entity", frame, "g")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"split": "i"}, "a dim that the result already has"),
        ({"split": "~g"}, "Pass split='g'"),
        ({"split": ["g", "era"]}, "split= is text"),
        ({"split": "eraa"}, "Did you mean 'era'"),
        ({"subset": "~rich"}, "could mean two things"),
        ({"subset": "t"}, "not true or false"),
        ({"subset": "t > 3000"}, "holds for no row"),
        ({"subset": "t > 1990 & rich"}, "brackets"),
        ({"subset": pd.Series([True])}, "as in subset='year >= 1990'"),
    ],
)
def test_bad_parts_are_refused(options, said):
    with pytest.raises(xp.XPanelError, match=said):
        xp.fit("y ~ x | entity", grouped_panel(), **options)
