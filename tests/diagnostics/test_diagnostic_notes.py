"""What a test says beside its numbers, and the functions through which users reach it."""

import inspect
import pickle
import pickletools

import numpy as np
import pytest
import xarray as xr

import xpanel as xp
from xpanel.api import tests as public

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpanel.PanelWarning"),
    pytest.mark.usefixtures("no_simulation"),
]


@pytest.fixture
def walks():
    y, x = np.random.default_rng(0).normal(size=(2, 12, 30)).cumsum(axis=-1)
    labels = {"i": [f"u{n}" for n in range(12)], "t": range(30)}
    return xr.Dataset({"y": (("i", "t"), y), "x": (("i", "t"), x)}, labels)


def codes(test):
    return [note.code for note in test.notes]


def test_a_dropped_unit_is_a_note_with_its_label(walks):
    walks["y"][3] = 1.0
    (note,) = xp.unit_root("y", walks, "ips", bootstrap=0).notes
    assert (note.code, note.severity) == ("dropped_units", "warning")
    assert note.values["units"] == ["u3"]


def test_the_gravest_note_comes_first(walks):
    walks["y"][1], walks["y"][3, :10] = walks.y[0].values, np.nan
    assert codes(xp.unit_root("y", walks, bootstrap=0)) == ["cips_unbalanced", "repeated_series"]


@pytest.mark.parametrize(
    ("code", "call"),
    [
        ("cips_drift", lambda d: xp.unit_root(d.y + 2 * d.t, bootstrap=0)),
        ("hadri_serial_correlation", lambda d: xp.unit_root(d.y, "hadri")),
        ("terms_not_tested", lambda d: xp.coint_test("y ~ x + leads_lags(1)", d, bootstrap=0)),
        ("rough_null", lambda d: xp.coint_test("y ~ x + x**2 | entity + time", d, bootstrap=0)),
        ("slope_test_serial_correlation", lambda d: xp.slope_test("y ~ x", d, bootstrap=0)),
        ("not_bootstrapped", lambda d: xp.slope_test("y ~ x", d, bootstrap=0)),
        ("granger_persistence", lambda d: xp.granger_test("y ~ x", d, bootstrap=0)),
        ("cd_after_demeaning", lambda d: xp.cd_test(d.y - d.y.mean("i"))),
        ("break_test_biased", lambda d: xp.break_test("y ~ x", d, method="ols", bootstrap=19)),
    ],
)
def test_each_doubt_has_its_code(walks, code, call):
    assert code in codes(call(walks))


def test_a_batch_keeps_the_notes_of_slices_that_it_does_not_print(walks):
    batch = walks.y.expand_dims(run=list("abcdef")).copy()
    batch[5] = 0.0
    test = pickle.loads(pickle.dumps(xp.cd_test(batch)))
    assert [(note.code, note.slice) for note in test.notes] == [("failed_slice", {"run": "f"})]
    assert "2 more slices" in repr(test)


def test_a_pickle_names_no_private_module(walks):
    walks["y"][3] = 1.0
    stored = pickle.dumps(xp.coint_test("y ~ x + leads_lags(1)", walks, bootstrap=0))
    texts = [value for _, value, _ in pickletools.genops(stored) if isinstance(value, str)]
    assert [text for text in texts if text.startswith("xpanel")] == ["xpanel"]


def test_a_fit_in_differences_has_no_residuals_in_levels_to_test(walks):
    result = xp.fit("y ~ x | entity", walks, method="fd")
    with pytest.raises(xp.XPanelError, match=r"not in levels.*xp.coint_test"):
        xp.unit_root(result)
    with pytest.raises(xp.XPanelError, match=r"errors in levels.*test='cdw'"):
        xp.cd_test(result, "cd_star")
    with pytest.raises(xp.FormulaError, match="not Result"):
        xp.coint_test(result, walks)
    assert xp.cd_test(result).stat == pytest.approx(xp.cd_test(result.resids).stat)


@pytest.mark.parametrize(
    "name", ["cd_test", "unit_root", "coint_test", "slope_test", "granger_test", "break_test"]
)
def test_diagnose_and_the_tables_run_a_test_with_the_users_defaults(name):
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return {each.name: each.default for each in parameters if each.default is not each.empty}

    assert defaults(getattr(public, f"_{name}")) == defaults(getattr(xp, name))
