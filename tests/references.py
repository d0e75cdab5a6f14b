"""Reading the reference results of other software."""

from numpy.testing import assert_allclose

import xpanel as xp

PLM_PANELS = [
    *("produc", "parity", "grunfeld", "pwt_balanced", "pwt_unbalanced"),
    *("house_prices", "kuznets", "feer"),
]


def plm_panel(reference, read, name):
    """A panel's entry among plm's results, and the sample that plm was given."""
    panel = reference("plm")["panels"][name]
    frame = read(panel["file"])
    if panel["sample"] != "all rows":
        frame = frame.dropna(subset=[name for name in frame if name in panel["formula"]])
        rows = frame.groupby(panel["unit"])[panel["time"]].transform("size")
        frame = frame[rows >= (rows.max() if panel["balanced"] else 20)]
    return panel, xp.as_panel(frame, panel["unit"], panel["time"])


def assert_matches(result, coef, se, rtol):
    assert_allclose(result.params, list(coef.values()), rtol=rtol)
    assert_allclose(result.std_errors, list(se.values()), rtol=rtol)
