"""`Result.notes`, and the facts about a fit on which cautions rest."""

import pickle

import numpy as np
import pytest
import xarray as xr

import xpanel as xp

from panels import long_panel

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


def test_notes_have_codes_and_outlast_a_pickle(produc):
    result = xp.fit("log(gsp) ~ log(emp) | entity + time", produc)

    assert "persistent_errors" in [note.code for note in result.notes]
    assert pickle.loads(pickle.dumps(result)).notes == result.notes


def test_a_note_in_a_batch_names_its_slice():
    panel = xp.as_panel(long_panel())
    panel["y"] = panel.y * xr.DataArray([1, np.nan], {"case": ["full", "empty"]})

    notes = xp.fit("y ~ x | entity", panel, method="ols").notes

    assert [note.slice for note in notes if note.code == "failed_slice"] == [{"case": "empty"}]


def test_a_prediction_names_the_levels_that_it_lacks():
    frame = long_panel()
    result = xp.fit("y ~ x | entity", frame[frame["i"] != "u03"], method="ols")

    with pytest.warns(xp.PanelWarning, match="unfitted_effects") as caught:
        result.predict(frame)

    assert caught[0].message.note.values["levels"] == ["u03"]


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("| entity + time", True),
        ("| entity + t", True),
        ("| entity + time[z]", True),
        ("+ C(t) | entity", True),
        ("| entity + time[[z]]", False),
        ("| entity[time]", False),
        ("| entity", False),
    ],
)
def test_only_intercepts_by_period_are_time_effects(rest, expected):
    frame = long_panel()

    result = xp.fit(f"y ~ x {rest}", frame, method="ols")
    broken = xp.fit(f"y ~ x + breaks(1995, on=x) {rest}", frame, method="ols")

    assert result._record.has_time_effects is expected
    # A common shift in the level gets a coefficient unless time effects absorb it.
    assert ("I(time >= 1995)" in broken.params["term"].values) is not expected
