"""Endogenous regressors and their instruments, in fixest's and in linearmodels' spelling."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.estimators.core.centring import centred
from xpanel.formula.design import build_design
from xpanel.formula.parser import extended, parse, with_averages
from xpanel.panel.panel import open_panel

from panels import long_panel, random_weights


@pytest.fixture
def frame():
    frame = long_panel()
    rng = np.random.default_rng(0)
    walks = {name: rng.normal(size=len(frame)).cumsum() for name in ("e", "w")}
    return frame.assign(**walks, h=rng.choice(list("pq"), len(frame)))


@pytest.fixture
def weights(frame):
    return {"W": random_weights(sorted(set(frame.i)))}


def inner_design(formula, frame, **options):
    spec = parse(formula)
    return build_design(spec, open_panel(frame, spec.names, None, None, None), {}, **options)


def instruments(formula, frame, **options):
    return xp.design(formula, frame, **options).instruments.term.values.tolist()


@pytest.mark.parametrize(
    ("bar", "bracket"),
    [
        ("y ~ x | entity + time | e ~ z + w", "y ~ x + [e ~ z + w] | entity + time"),
        ("y ~ x | e ~ z + w", "y ~ x + [e ~ z + w]"),
        ("y ~ x | 0 | e ~ z", "y ~ 1 + x + [e ~ 1 + z]"),
        ("y ~ 1 | entity | e ~ z", "y ~ [e ~ z] | entity"),
        ("y ~ 0 | e + e**2 ~ lag(z, 1:2)", "y ~ [e + e^2 ~ lag(z, 1:2)] - 1"),
        ("y ~ leads_lags(1) | i[t] | e:x ~ C(g)", "y ~ [e:x ~ C(g)] + leads_lags(1) | i[t]"),
    ],
)
def test_both_forms_give_one_model(bar, bracket):
    assert replace(parse(bar), text="") == replace(parse(bracket), text="")
    assert "instruments" in parse(bar).directives


def test_endogenous_terms_keep_their_labels_and_their_place(frame):
    assert xp.design("y ~ x + s | e ~ z", frame).terms == ["Intercept", "x", "s", "e"]
    design = inner_design("y ~ x + [e + e:x ~ z + w] + s | entity", frame)
    assert [column.label for column in design.regressors] == ["x", "e", "e:x", "s"]
    assert design.endogenous == [1, 2]
    assert [column.label for column in design.exogenous] == ["x", "s"]


def test_a_row_with_a_missing_instrument_leaves_the_sample(frame):
    frame.loc[7, "w"] = np.nan
    design = xp.design("y ~ x | entity | e ~ stationary(w)", frame)
    assert design.response.count() == len(frame) - 1
    found = design.instruments.sel(term="stationary(w)").to_series().dropna()
    assert_allclose(found.sort_values(), frame["w"].dropna().sort_values())
    assert "instruments ['stationary(w)']" in repr(design)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ [e ~ h]", ["h[T.q]"]),
        ("y ~ [e ~ h] | entity", ["h[T.q]"]),
        ("y ~ 0 + [e ~ h]", ["h[p]", "h[q]"]),
        ("y ~ 0 + g:C(s > 0) + [e ~ h]", ["h[T.q]"]),
        ("y ~ x + [e ~ x:h]", ["x:h[T.q]"]),
        ("y ~ [e ~ e:h]", ["e:h[p]", "e:h[q]"]),
    ],
)
def test_categorical_instruments_are_coded_against_the_exogenous_terms(frame, formula, expected):
    assert instruments(formula, frame) == expected


def test_the_levels_of_instruments_are_kept(frame):
    assert inner_design("y ~ [e ~ h]", frame).state["levels"] == {"h": ["p", "q"]}


def test_spatial_lags_are_taken_of_all_that_is_exogenous(frame, weights):
    formula = "y ~ x + spatial(W) | entity | e ~ z"
    assert instruments(formula, frame, context=weights) == ["z", "slag(x, W)", "slag(z, W)"]
    formula = "y ~ x + spatial(W) | entity | e ~ slag(x, W)"
    assert instruments(formula, frame, context=weights) == ["slag(x, W)", "slag(slag(x, W), W)"]
    with pytest.raises(xp.FormulaError, match=r"exogenous\. Choose from x, z"):
        instruments("y ~ x + spatial(W, instruments=[e]) + [e ~ z]", frame, context=weights)


def test_leads_and_lags_are_of_the_regressors_and_not_of_the_instruments(frame):
    _, x = xp.design("y ~ x + leads_lags(0) | entity | e ~ w", frame).to_pandas()
    short_run = {name.partition("[")[0] for name in x if "diff" in name}
    assert short_run == {"lag(diff(x), 0)", "lag(diff(e), 0)"}


def test_centring_a_polynomial_keeps_the_instruments_valid(frame):
    design = inner_design("y ~ x + x**2 | entity | e ~ x:z", frame)
    assert centred(design).centres
    assert_allclose(centred(design).instruments[0].values, design.instruments[0].values)
    assert centred(inner_design("y ~ [e + e**2 ~ z + w]", frame)).centres
    assert not centred(inner_design("y ~ e**2 + [e ~ z]", frame)).centres


def test_a_prediction_needs_no_instruments(frame):
    panel = open_panel(frame[["i", "t", "x", "e"]], ["x", "e"], None, None, None)
    design = build_design(parse("y ~ x + [e ~ h]"), panel, {}, with_response=False)
    assert [column.label for column in design.plain_columns] == ["Intercept", "x", "e"]
    assert design.state["levels"] == {}


def test_rewriting_a_formula_keeps_its_instruments():
    assert with_averages(parse("y ~ x | e ~ z")) == "y ~ x + csa() | e ~ z"
    assert with_averages(parse("y ~ [e ~ z] | i")) == "y ~ [e ~ z] + csa() | i"
    assert extended("y ~ x | e ~ z", ["s"], ["i"]) == "y ~ x + s | i | e ~ z"
    assert extended("y ~ x | i | e ~ z", [], ["t"]) == "y ~ x | i + t | e ~ z"


def test_what_cannot_use_instruments_refuses_them(frame):
    with pytest.raises(xp.XPanelError, match="remove the instruments"):
        xp.fit("y ~ x | entity | e ~ z", frame, method="fmols")
    with pytest.raises(xp.FormulaError, match="cannot be combined with instruments"):
        xp.break_test("y ~ x | entity | e ~ z", frame)


@pytest.mark.parametrize(
    ("formula", "marked", "message"),
    [
        ("y ~ x | e ~ z | s ~ w", "s ~ w", "in one part"),
        ("y ~ [e ~ z] + [s ~ w]", "s ~ w", "in one part"),
        ("y ~ [e ~ z] | s ~ w", "s ~ w", "in one part"),
        ("y ~ x | e ~ z | entity", "e ~ z", "come last"),
        ("y ~ x | e ~ z ~ w", "e ~ z ~ w", "one '~'"),
        ("y ~ x + [e]", "e", "one '~'"),
        ("y ~ x + []", "[]", "empty"),
        ("y ~ x | entity | ~ z", "~", "missing before"),
        ("y ~ x | entity | e ~", "~", "missing after"),
        ("y ~ x + [~ z]", "~", "missing before"),
        ("y ~ x + [e ~ 1]", "1", "instruments are missing"),
        ("y ~ x + [1 ~ z]", "1", "endogenous terms are missing"),
        ("y ~ x + [e ~ z - 1]", "z - 1", "Remove the intercept beside"),
        ("y ~ x + [spatial(W) ~ z]", "spatial(W)", "ordinary terms"),
        ("y ~ x | e ~ z + leads_lags(1)", "z + leads_lags(1)", "ordinary terms"),
        ("y ~ [e ~ [z ~ w]]", "[z ~ w]", "ordinary terms"),
        ("y ~ x:[e ~ z]", "[e ~ z]", "interaction"),
        ("y ~ x - [e ~ z]", "[e ~ z]", "removes a term"),
        ("y ~ x + e | e ~ z", "e ~ z", "e is both exogenous and endogenous"),
        ("y ~ x:e + [e:x ~ z]", "e:x ~ z", "both exogenous and endogenous"),
        ("y ~ lag(x) + [e ~ lag(x, 1)]", "e ~ lag(x, 1)", "its own instrument"),
        ("y ~ x + [e ~ z + e]", "e ~ z + e", "e is endogenous"),
        ("y ~ x + [e ~ y]", "e ~ y", "response cannot be an instrument"),
        ("y ~ x + [y ~ z]", "y ~ z", "response cannot be an endogenous term"),
        ("y ~ breaks(2000) | e ~ z", "breaks(2000)", "cannot be combined with instruments"),
    ],
)
def test_malformed_instruments_are_marked(frame, formula, marked, message):
    with pytest.raises(xp.FormulaError, match=message) as caught:
        xp.design(formula, frame)
    *_, line, carets = str(caught.value).splitlines()
    assert line[carets.index("^") : len(carets)] == marked
