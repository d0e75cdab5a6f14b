import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel import transforms

import oracle
from oracle import by_row, dummies
from panels import SHAPES, long_panel, random_weights


def test_shifts_follow_the_calendar():
    frame = long_panel("gaps")
    x = xp.as_panel(frame.rename(columns={"t": "year"}), "i", "year")["x"].transpose()
    assert transforms.lag(x).dims == x.dims
    for found, expected in [
        (transforms.lag(x, 2), oracle.lagged(frame, frame.x, 2)),
        (transforms.lead(x), oracle.lagged(frame, frame.x, -1)),
        (transforms.diff(x), frame.x - oracle.lagged(frame, frame.x, 1)),
    ]:
        assert_allclose(by_row(found.rename(year="t"), frame), expected)


def test_spatial_lag_and_cross_section_mean():
    frame = long_panel()
    W, x = random_weights(sorted(set(frame["i"]))), xp.as_panel(frame)["x"]
    found = transforms.spatial_lag(x, W.iloc[::-1])
    assert_allclose(by_row(found, frame), oracle.spatial_lag(frame, frame.x, W))
    ragged = long_panel("ragged")
    means = transforms.cross_section_mean(xp.as_panel(ragged)["x"])
    assert_allclose(means, ragged.groupby("t")["x"].mean())


@pytest.mark.parametrize("shape", SHAPES)
def test_absorb_equals_the_dummy_regression_in_every_slice(shape):
    frame = long_panel(shape, n=4, j=3)
    panel = xp.as_panel(frame)
    both = xr.concat([panel["y"], panel["x"]], "variable")
    found = transforms.absorb(
        both,
        ["entity", ("j", "time"), (panel["g"], "t")],
        slopes={"i": "time", "entity": [panel["z"]], (): panel["s"]},
    )
    nuisance = [dummies(frame, keys) for keys in ("ij", "jt", "gt")]
    nuisance += [dummies(frame, "i", frame.t - 2000), dummies(frame, "ij", frame.z)]
    for residuals, name in zip(found, "yx", strict=True):
        expected = oracle.regression(frame, frame[name], [frame.s], nuisance)
        assert_allclose(by_row(residuals, expected.frame), expected.resids, atol=1e-9)
        assert residuals.count() == expected.nobs


def test_absorb_needs_a_labelled_array():
    with pytest.raises(xp.PanelError, match="Expected a DataArray"):
        transforms.absorb(np.zeros((3, 4)), "entity")
