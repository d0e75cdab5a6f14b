import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

MODEL = "log(gsp) ~ log(emp) + spatial(W) + leads_lags(1) | entity"
RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)
CODES = ["01001", "01003", "01005", "10001"]


def by_hand(produc):
    links = produc.W.to_pandas().drop(index="TEXAS", columns="TEXAS")
    return links.div(links.sum(axis=1), axis=0)


def test_dropping_a_state_standardises_the_rows_again(produc):
    weights = xp.Weights.of(produc.W)
    assert_allclose(weights.drop("TEXAS").to_pandas(), by_hand(produc), rtol=1e-12)
    kept = produc.state.drop_sel(state="TEXAS")
    assert_allclose(weights.select(kept).to_pandas(), by_hand(produc), rtol=1e-12)
    assert_allclose(weights.to_pandas(), produc.W)


def test_a_dataset_loses_the_unit_in_its_data_and_weights_whatever_their_order(produc):
    shuffled = produc.isel(neighbor=slice(None, None, -1)).transpose("neighbor", ...)
    rest = produc.drop_vars("W").drop_sel(state="TEXAS")
    expected = xp.fit(MODEL, rest, context={"W": by_hand(produc)}).params
    for data in (shuffled.xpanel.drop_units(["TEXAS"]), produc.xpanel.select_units(rest.state)):
        assert_allclose(xp.fit(MODEL, data).params, expected, rtol=1e-10)


def test_other_weights_keep_their_scale_and_codes_match_without_their_zeros():
    weights = xp.Weights(RING, CODES)
    assert_allclose(weights.drop(1001).to_pandas(), RING[1:, 1:])
    assert_allclose(weights.drop([1001], standardize=True).matrix.sum(axis=1), 1)
    assert list(weights.select([10001, 1001]).labels) == ["10001", "01001"]


def test_pairs_are_labels():
    weights = xp.Weights(RING, pd.MultiIndex.from_product([list("ab"), list("xy")]))
    assert list(weights.drop(("a", "x")).labels) == [("a", "y"), ("b", "x"), ("b", "y")]


def test_rounded_rows_are_standardised_with_a_warning():
    with pytest.warns(xp.PanelWarning, match="^rounded_row_sums"):
        weights = xp.Weights(0.33 * (1 - np.eye(4)), CODES).drop("01001")
    assert_allclose(weights.matrix.sum(axis=1), 1)


def test_a_unit_left_without_neighbours_is_named(produc):
    for drop in (xp.Weights.of(produc.W).drop, produc.xpanel.drop_units):
        with pytest.warns(xp.PanelWarning, match="^neighbours_lost: .*'MAINE'"):
            drop("NEW_HAMPSHIRE")


@pytest.mark.parametrize(
    ("units", "said"),
    [("01004", "not in the weights: '01004'. Did you"), (CODES, "no unit"), ([True], "labels")],
)
def test_bad_labels_are_refused(units, said):
    with pytest.raises(xp.PanelError, match=said):
        xp.Weights(RING, CODES).drop(units)


def test_errors_name_the_step(produc):
    step = r"W.drop\(\['TEXAS'\]\).*data.xpanel.drop_units\(\['TEXAS'\]\)"
    fewer = produc.drop_sel(state="TEXAS")
    holed = produc.assign(gsp=produc.gsp.where((produc.state != "TEXAS") | (produc.year != 1980)))
    for data, context in [(fewer, {}), (fewer.drop_vars("W"), {"W": produc.W}), (holed, {})]:
        with pytest.raises(xp.PanelError, match=step):
            xp.fit(MODEL, data, context=context)
