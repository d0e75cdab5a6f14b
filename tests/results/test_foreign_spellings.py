"""What users of fixest, statsmodels and Stata type either works or shows our spelling."""

import io
import re
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel._utils.replications import in_blocks

from panels import long_panel

FORMULA = "y ~ x + x**2 | entity + time"


@pytest.fixture(scope="module")
def result():
    return xp.fit(FORMULA, long_panel())


@pytest.mark.parametrize(
    ("keywords", "ours"),
    [
        (["vcov", "cov_type", "robust", "vce"], "cov='hetero'"),
        (["groups"], "cluster='region'"),
        (["fsplit"], "split='region'"),
        (["panel_id", "index"], "entity='country', time='year'"),
        (["absorb"], "| entity + time"),
        (["entity_effects"], "| entity"),
        (["time_effects"], "| time"),
        (["wieghts"], "Did you mean 'weights'"),
    ],
)
def test_a_foreign_keyword_shows_ours(keywords, ours):
    for keyword in keywords:
        with pytest.raises(TypeError, match=re.escape(ours)):
            xp.fit(FORMULA, long_panel(), **{keyword: True})


@pytest.mark.parametrize(
    ("options", "ours"),
    [
        ({"cluster": "~g"}, "cluster='g'"),
        ({"cluster": "~ i + t"}, "cluster=['i', 't']"),
        ({"cov": "HC1"}, "cov='hetero'"),
        ({"cov": {"CRV1": "g"}}, "cluster='g'"),
    ],
)
def test_a_foreign_value_shows_ours(options, ours):
    with pytest.raises(xp.XPanelError, match=re.escape(ours)):
        xp.fit(FORMULA, long_panel(), **options)


@pytest.mark.parametrize("function", [xp.fit, xp.rolling])
def test_swapped_arguments_are_named(function):
    with pytest.raises(xp.FormulaError, match="formula comes first and the data second"):
        function(long_panel(), FORMULA)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("coef", "result.params"),
        ("se", "result.std_errors"),
        ("bse", "result.std_errors"),
        ("rsquared", "result.glance()['r2']"),
        ("vcov", "result.cov"),
        ("confint", "result.conf_int()"),
        ("parms", "Did you mean 'params'"),
    ],
)
def test_a_foreign_attribute_shows_ours(result, theirs, ours):
    with pytest.raises(AttributeError, match=re.escape(ours)):
        getattr(result, theirs)


@pytest.mark.parametrize(
    "names", [("i", "t"), ("firm", "year"), ("a", "b"), (None, None), ("firm", None), (None, "t")]
)
def test_a_frame_may_be_indexed_by_unit_and_period(result, names):
    frame = long_panel().set_index(["i", "t"]).rename_axis(list(names))
    indexed = xp.fit(FORMULA, frame)
    assert_allclose(indexed.params, result.params)
    assert_allclose(indexed.predict(frame), result.predict(long_panel()))
    assert list(frame.index.names) == list(names)


def test_an_index_with_the_period_first_is_not_misread(result):
    frame = long_panel().set_index(["t", "i"])
    assert_allclose(xp.fit(FORMULA, frame.rename_axis(["year", "firm"])).params, result.params)
    numbered = frame.set_axis(frame.index.set_levels(range(7), level=1))
    with pytest.raises(xp.PanelError, match="swaplevel"):
        xp.fit(FORMULA, numbered.rename_axis([None, None]))


def test_keys_in_columns_outrank_an_index(result):
    frame = long_panel()
    frame.index = pd.MultiIndex.from_arrays([frame["g"].to_numpy(), range(len(frame))])
    assert_allclose(xp.fit(FORMULA, frame).params, result.params)


@pytest.mark.parametrize(
    "call",
    [
        lambda result: result.conf_int(0.05),
        lambda result: result.tidy(0.05),
        lambda result: result.delta(lambda b: b["x"], 0.05),
        lambda result: result.turning_points("x", 0.05),
        lambda result: result.bootstrap(19, level=0.05),
    ],
)
def test_a_level_that_looks_like_a_size_gives_a_warning(result, call):
    with pytest.warns(xp.PanelWarning, match=r"a 5% interval.*level=0\.95"):
        call(result)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("has_tqdm", [True, False])
@pytest.mark.parametrize("kind", [Terminal, Cell, io.StringIO])
def test_a_progress_bar_is_drawn_only_where_it_is_watched(has_tqdm, kind, monkeypatch):
    if has_tqdm:
        pytest.importorskip("tqdm")
    else:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    monkeypatch.setattr(sys, "stderr", stream := kind())
    assert in_blocks(len, 5, 2, "Draws", progress=True, parallel=False) == [2, 2, 1]
    if kind is io.StringIO:
        assert not stream.getvalue()
    else:
        assert "100%" in stream.getvalue()
        assert ("3/3" in stream.getvalue()) == has_tqdm
