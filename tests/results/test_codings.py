"""Coefficients with one label but other base levels or scales are not compared in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

RNG = np.random.default_rng(0)
DATA = xr.Dataset(
    {name: (("i", "t"), RNG.normal(size=(16, 12))) for name in "xyz"},
    {"i": range(16), "t": range(2000, 2012)},
).assign(north=("i", np.arange(16) < 8))
DATA["regime"] = xr.where(DATA.z > 0, "peg", xr.where(DATA.north, "crawl", "float"))


def fit(formula, data=DATA, **options):
    return xp.fit(formula, data, method="ols", **options)


def halves(formula, other=None):
    return {"N": fit(formula, subset="north"), "S": fit(other or formula, subset="not north")}


@pytest.mark.parametrize("other", ["y ~ x + regime | i", "y ~ C(regime) + x | i"])
def test_a_table_names_the_bases_of_a_row_where_they_differ(other):
    fits = pickle.loads(pickle.dumps(halves("y ~ x + regime | i", other)))
    with pytest.warns(xp.PanelWarning, match="other_base_level"):
        table = xp.compare(fits)
    assert "'crawl' in N; 'float' in S" in table.to_markdown()


def test_the_slope_of_the_base_level_is_such_a_row():
    with pytest.warns(xp.PanelWarning, match="other_base_level"):
        xp.compare(halves("y ~ x * regime | i"), keep="x")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "keep"),
    [
        ("y ~ x + regime | i", "x"),
        ("y ~ x + C(regime, Treatment('peg'))", None),
        ("y ~ 0 + regime", None),
        ("y ~ center(x) + poly(z, 2, raw=True) | i", None),
    ],
)
def test_rows_that_mean_the_same_get_no_footnote(formula, keep):
    assert "comparable" not in xp.compare(halves(formula), keep=keep).to_text()


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 2)", "cr(x, df=3, constraints='center')"])
def test_scales_of_different_samples_are_pointed_out(term):
    formula = f"y ~ {term} | i"
    assert "own scale or knots" in xp.compare(halves(formula)).to_markdown()
    assert "other_scale" in [note.code for note in fit(formula, split="north").notes]
    same = [fit(formula), fit(f"y ~ z + {term} | i", DATA.isel(i=slice(None, None, -1)))]
    assert "own scale or knots" not in xp.compare(same).to_markdown()


def test_the_windows_of_each_group_share_that_groups_scale():
    options = {"window": 8, "method": "ols", "split": "north"}
    scaled = xp.rolling("y ~ scale(x) | i", DATA, **options)
    plain = xp.rolling("y ~ x | i", DATA, **options)
    for north in (False, True):
        spread = DATA.x.where(DATA.north == north).std(ddof=1).item()
        assert_allclose(scaled.params.sel(north=north), plain.params.sel(north=north) * spread)


def test_sectors_with_decimals_are_effects_though_a_firm_changes_its_own():
    sector = np.repeat(10 + np.arange(16)[:, None] / 10, 12, axis=1)
    sector[0, 6:] = sector[1, 0]
    data = DATA.assign(sector=(("i", "t"), sector))
    assert_allclose(fit("y ~ x | sector", data).params, fit("y ~ x | C(sector)", data).params)


def test_a_fit_of_an_earlier_release_predicts_with_its_own_reading_of_a_year():
    """That release gave this formula the dummy t <= '2001-01', and stored no codings."""
    data = DATA.assign_coords(t=pd.date_range("2000", periods=12, freq="QS"))
    old = fit("y ~ x + I(t <= '2001-01') | i", data)
    del old._record.slices[0].state["codings"]
    stored = pickle.dumps(old, protocol=0).replace(b"2001-01'", b"2001'")
    reopened = pickle.loads(stored)
    assert "'2001'" in reopened.params.term.values[1]
    assert_allclose(reopened.predict(data), old.fitted)


@pytest.mark.parametrize(
    ("subset", "advice"),
    [("i in ['1']", "without quotes"), ("regime == ['peg']", r"regime in \['peg'\]")],
)
def test_a_comparison_of_unlike_things_says_what_to_write(subset, advice):
    with pytest.raises(xp.FormulaError, match=advice):
        fit("y ~ x", subset=subset)
