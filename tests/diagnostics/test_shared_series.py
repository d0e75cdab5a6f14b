import numpy as np
import pytest
import xarray as xr

import xpanel as xp

WALKS = np.random.default_rng(0).normal(size=(2, 40)).cumsum(axis=1)
UNITS = np.arange(6)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (WALKS[0 * UNITS], "All 6 units share the same series"),
        (WALKS[UNITS % 2], "share only 2 different series"),
        (WALKS[0] * (1 + UNITS[:, None]) + UNITS[:, None], "but for its level or scale"),
        (WALKS, "observed in only 2 units"),
    ],
)
def test_cips_says_why_there_is_nothing_to_compare(values, said):
    series = xr.DataArray(values, dims=("i", "t"))
    with pytest.raises(xp.PanelError, match=said) as refusal:
        xp.unit_root(series)
    assert "fewer lags" not in str(refusal.value)


def test_the_advised_test_works():
    series = xr.DataArray(WALKS[0 * UNITS], dims=("i", "t"))
    assert np.isfinite(xp.unit_root(series, test="fisher", bootstrap=0).pvalue).all()
