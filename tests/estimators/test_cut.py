"""A subset, a group or a window is the fit on data that were cut by hand."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from models import ROUTES
from panels import long_panel, random_weights

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

ROLES = {"entity": "i", "time": "t"}
SPECIAL = {
    "spatial": "spatial(W)",
    "leads_lags": "leads_lags(1)",
    "ardl": "ardl(1, 1)",
    "csa": "csa(lags=1)",
    "factors": "factors(1)",
    "breaks": "breaks(2000)",
    "instruments": "[z ~ lag(z) + s]",
}


def sample(shape="balanced", seed=0, **sizes):
    """`bloc` groups the units, of which some move in 1984 and in 2020."""
    frame = long_panel(shape, seed=seed, **{"n": 12, "periods": 44} | sizes)
    unit = frame["i"].str[1:].astype(int)
    moves = (frame["t"] < 1984) | (frame["t"] >= 2020)
    return frame.assign(bloc=(unit + moves * (unit // 4)) % 3, pop=np.exp(frame["s"] / 5))


def assert_same(ours, by_hand, **where):
    for member in ("params", "std_errors"):
        assert_allclose(getattr(ours, member).sel(where), getattr(by_hand, member), rtol=1e-6)
    resids = ours.resids.sel(where, drop=True)
    assert_allclose(resids, by_hand.resids.reindex_like(resids), atol=1e-6)


def assert_cuts_agree(formula, frame, first, last, **options):
    options |= ROLES
    by_hand = xp.fit(formula, frame[frame["t"].between(first, last)], **options)
    condition = f"{first} <= t <= {last}"
    assert_same(xp.fit(formula, frame, subset=condition, **options), by_hand)
    eras = frame.assign(era=np.where(frame["t"].between(first, last), "in", "out"))
    assert_same(xp.fit(formula, eras, split="era", **options), by_hand, era="in")
    if "breaks" not in formula:
        assert_same(xp.rolling(formula, frame, last - first + 1, **options), by_hand, window=last)


def route_formula(route):
    special = SPECIAL.copy()
    if route.integrated:
        special["factors"] = "factors(1, integrated=True)"
    if route.method == "dfe":
        special["ardl"] = "ardl(1, 1, common=True)"
    return f"y ~ {' + '.join(['x', *(special[name] for name in route.directives)])} | entity"


@pytest.mark.parametrize(
    "route", ROUTES, ids=lambda each: "+".join([each.method, *each.directives])
)
def test_every_estimator_fits_a_cut_as_it_fits_data_cut_by_hand(route):
    seed = ROUTES.index(route)
    rng = np.random.default_rng(seed)
    frame = sample(seed=seed)
    pooling = str(rng.choice(list(route.covs)))
    options = {"method": route.method, "pooling": pooling}
    options["context"] = {"W": random_weights(frame["i"].unique())}
    if route.method == "mmqr":
        options["quantiles"] = 0.25
    first = 1980 + int(rng.integers(1, 4))
    assert_cuts_agree(route_formula(route), frame, first, first + 39, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + diff(price) | entity", {}),
        ("y ~ x + lag(bloc)", {"cluster": "bloc"}),
        ("y ~ x + lag(oil) | entity", {"cluster": "oil"}),
        ("y ~ x + x:lag(bloc) | entity + bloc", {}),
        ("y ~ x | entity", {"weights": "pop * (1 + rises(pop))"}),
        ("y ~ x + lag(size)", {}),
        ("y ~ x + lag(I(t >= 2000), 2) | entity", {}),
        ("y ~ x + demeaned(t)", {}),
        ("y ~ rises(x) + falls(x) + z | entity", {}),
        ("y ~ x + lag(slag(z, W)) | entity + time", {"cov": "driscoll_kraay"}),
        ("y ~ x | entity | z ~ lag(z) + lag(price)", {"method": "auto"}),
        ("y ~ x | entity + bloc^time", {"method": "fmols"}),
        ("y ~ x | entity + bloc^time", {"method": "sdols"}),
        ("y ~ x | entity + bloc^time", {"cluster": "bloc"}),
    ],
)
def test_every_input_is_cut(formula, options):
    frame = sample()
    context = {
        "price": frame.groupby("t")["z"].mean().to_xarray(),
        "W": random_weights(frame["i"].unique()),
        "demeaned": lambda v: v - v.mean("t"),
    }
    assert_cuts_agree(formula, frame, 1984, 2019, **{"method": "ols", "context": context} | options)


def test_clusters_change_neither_the_estimates_nor_the_windows():
    frame, formula = sample(), "y ~ lag(x) | entity"
    frame["firm"] = frame["g"].where(frame["t"] > 1980)
    plain = xp.rolling(formula, frame, 40, method="ols", **ROLES)
    clustered = xp.rolling(formula, frame, 40, method="ols", cluster="firm", **ROLES)
    xr.testing.assert_allclose(clustered.params, plain.params)


def test_a_refit_cuts_the_context_too():
    frame, formula = sample(), "y ~ x + lag(price) | entity"
    context = {"price": frame.groupby("t")["z"].mean().to_xarray()}
    ours = xp.fit(formula, frame, subset="t > 1990", context=context, **ROLES)
    by_hand = xp.fit(formula, frame[frame["t"] > 1990], context=context, **ROLES)
    checks = [pickle.loads(pickle.dumps(each)).check(context=context) for each in (ours, by_hand)]
    assert_same(*(each.calibrated for each in checks))


def test_the_bootstrap_of_a_subset_draws_its_units():
    frame, formula = sample("ragged"), "y ~ x + lag(oil) | name"
    frame["name"] = frame["i"]
    options = {"method": "ols", "pooling": "mean_group"} | ROLES
    ours = xp.fit(formula, frame, subset="g != 'west' and t > 1990", **options)
    by_hand = xp.fit(formula, frame.query("g != 'west' and t > 1990"), **options)
    xr.testing.assert_allclose(*(each.bootstrap(39, progress=False) for each in (ours, by_hand)))


@pytest.mark.parametrize("window", [None, 30])
def test_a_window_has_all_that_a_result_offers(window):
    """With this many units the windows are fitted in several groups."""
    frame, formula = sample("gaps", n=150), "y ~ x + t:size | entity + time"
    path = pickle.loads(pickle.dumps(xp.rolling(formula, frame, window, method="ols", **ROLES)))
    calibrated, predicted = path.check().calibrated, path.predict(frame)
    for end in (2009, 2023):
        rows = frame[frame["t"].between(end - (window or 99) + 1, end)]
        by_hand = xp.fit(formula, rows, method="ols", **ROLES)
        assert_same(path, by_hand, window=end)
        assert_same(calibrated, by_hand.check().calibrated, window=end)
        expected = by_hand.predict(rows)
        assert_allclose(predicted.sel(window=end).reindex_like(expected), expected)
        assert path.effects["time"].sel(window=end).count() == rows["t"].nunique()
        assert path.glance().loc[end, "n_periods"] == by_hand.glance()["n_periods"].item()
        assert_allclose(xp.cd_test(path).stat.sel(window=end), xp.cd_test(by_hand).stat)


def test_a_window_has_its_own_factors():
    frame, options = sample(), {"method": "ife"} | ROLES
    factors = xp.rolling("y ~ x + factors(1)", frame, 42, **options).factors.sel(window=2022)
    by_hand = xp.fit("y ~ x + factors(1)", frame[frame["t"].between(1981, 2022)], **options)
    assert_allclose(factors, by_hand.factors.reindex_like(factors), atol=1e-6)


def test_windows_take_memory_by_their_own_length():
    def sizes(periods):
        data = xp.as_panel(long_panel(n=4, periods=periods), **ROLES)
        tracemalloc.start()
        try:
            path = xp.rolling("y ~ x | entity", data, 20, method="ols")
            return np.array([tracemalloc.get_traced_memory()[1], len(pickle.dumps(path))])
        finally:
            tracemalloc.stop()

    assert (sizes(800) < 6 * sizes(200)).all()


@pytest.mark.parametrize("term", ["C(regime)", "x:C(regime)", "C(regime, Sum)"])
def test_groups_with_other_base_levels_share_no_row(term):
    frame = sample()
    frame["north"] = frame["i"] < "u06"
    other = np.where(frame["north"], *(("y", "z") if "Sum" in term else ("a", "b")))
    frame["regime"] = np.where(frame["s"] > 0, "peg", other)
    with pytest.warns(xp.PanelWarning, match="so its contrasts are not theirs"):
        result = xp.fit(f"y ~ x + {term} | entity", frame, method="ols", split="north", **ROLES)
    assert result.params.isnull().all("term").sum() == 1


def test_windows_with_another_base_level_are_not_set_beside_the_whole_sample():
    plt = pytest.importorskip("matplotlib.pyplot")
    frame = sample()
    frame["regime"] = np.where(frame["s"] > 0, "peg", np.where(frame["t"] < 1982, "crawl", "float"))
    path = xp.rolling("y ~ x + C(regime) | entity", frame, 30, method="ols", **ROLES)
    assert path.params.sel(window=[2009, 2010]).isnull().all()
    assert pd.isna(path.plot.stability("C(regime)[T.peg]").lines[-1].get_ydata()).all()
    plt.close("all")
    assert pd.notna(path.plot.stability("x").lines[-1].get_ydata()).all()
    plt.close("all")


def test_windows_share_the_whole_samples_scale_so_that_their_coefficients_compare():
    frame, options = sample(), {"method": "ols"} | ROLES
    scaled = xp.rolling("y ~ scale(x) | entity", frame, 20, **options)
    plain = xp.rolling("y ~ x | entity", frame, 20, **options)
    assert_allclose(scaled.params, plain.params * frame["x"].std())
