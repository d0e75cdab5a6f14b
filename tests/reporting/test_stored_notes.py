"""The notes and settings of stored results: those of earlier releases, and of today's format."""

import pickle
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from test_tables import row

import xpanel as xp
from xpanel import _compat
from xpanel._compat import upgraded_slice

from panels import long_panel

STORED = Path(__file__).parents[1] / "stored"


def as_format_3(result, **words):
    """The result as release 5d006dd would have stored it, with these sentences."""
    stored = result.__getstate__()
    state = stored["slices"][0]["state"]
    old = xp.Result.__new__(xp.Result)
    old.__setstate__(stored | {"format": 3, "slices": [{"state": state, **words}]})
    return old


@pytest.fixture(scope="module")
def result():
    return xp.fit("y ~ x | entity", long_panel(n=12), bandwidth=3)


@pytest.mark.parametrize(
    ("kind", "topic", "text", "code"),
    [
        ("warnings", "dropped", "Dropped 1 of 8 units.", "dropped_units"),
        ("warnings", "exact fit", "The regressors fit exactly.", "exact_fit"),
        ("warnings", "drift log(x)", "log(x) drifts.", "drifting_regressor"),
        ("warnings", "drift", "The series drift.", "cips_drift"),
        ("warnings", "dominant unit", "'a' gives 95%.", "dominant_unit"),
        ("notes", "dominant unit", "'a' gives 55%.", "outlying_unit"),
        ("notes", "bias", "PC2 is badly biased.", "pc2_bias"),
        ("notes", "bias", "The spatial lag is not instrumented.", "uninstrumented_lag"),
    ],
)
def test_an_old_topic_gets_todays_code(kind, topic, text, code):
    assert upgraded_slice({kind: {topic: text}})["notes"][0]["code"] == code


def test_every_code_that_an_old_topic_gets_is_declared():
    declared = runpy.run_path(str(STORED.parents[1] / ".ci" / "list_notes.py"))["declared_kinds"]()
    tables = [_compat._CODES, _compat._CODES_OF_MILD_NOTES, _compat._CODES_BY_PREFIX]
    tables += _compat._CODES_BY_OPENING.values()
    codes = {code for table in tables for code in table.values()}
    assert codes - {kind.code for kind in declared} == set()


def test_an_old_result_always_mentions_its_dropped_units(result):
    warnings = {f"stationary {name}": f"{name} looks stationary." for name in "abc"}
    warnings["dropped"] = "Dropped 1 of 13 units, listed in result.dropped. Too short: 'u12'."
    old = as_format_3(result, warnings=warnings)
    assert "Too short: 'u12'. [dropped_units]" in old.summary()
    assert "(1): Dropped 1 of 13 units. Too short: 'u12'." in xp.compare(old).to_markdown()


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        (
            "quadratic spectral kernel, Andrews (unscaled, AR(1) with intercept) bandwidth, "
            "Sul-Phillips-Choi prewhitening; bandwidth 1.9 at the median, from 0.7 to 12",
            ["quadratic spectral", "Andrews (unscaled, AR(1) with intercept)", "Sul-Phillips-Choi"],
        ),
        ("Parzen kernel, bandwidth 4.5, AR(1) prewhitening", ["Parzen", "4.5", "AR(1)"]),
    ],
)
def test_a_table_has_the_long_run_variance_of_an_old_result(result, text, cells):
    old = as_format_3(result, facts={"Long-run variance": text})
    table = xp.compare([old, xp.fit("y ~ x | entity", long_panel(n=12), bandwidth=2)])
    assert [row(table, title)[0] for title in ("Kernel", "Bandwidth", "Prewhitening")] == cells


def test_a_result_stored_in_format_4_keeps_its_notes_and_settings():
    """Never write this file again: a new format gets a new file beside it."""
    result = pickle.loads((STORED / "result_format_4.pickle").read_bytes())
    assert_allclose(result.params, [0.7336388789])
    dropped = result.notes[0]
    assert (dropped.code, dropped.severity) == ("dropped_units", "warning")
    assert dropped.values["units"] == result.dropped == ["u03"]
    assert "'u03'" in result.summary()
    assert "Parzen kernel, bandwidth 3" in result.summary(verbose=True)
    other = xp.fit("y ~ x | entity", long_panel(n=12), bandwidth=2)
    assert row(xp.compare([result, other]), "Bandwidth") == ["3", "2"]
