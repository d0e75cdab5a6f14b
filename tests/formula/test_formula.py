"""The formula language, including each way in which stock parsers silently fit the wrong model."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xpanel as xp

from oracle import lagged
from panels import long_panel


@pytest.fixture
def frame():
    return long_panel("gaps").assign(k=lambda f: np.arange(len(f)) % 7, p=lambda f: np.exp(f["s"]))


def columns(terms, frame, **options):
    """The regressors on the rows of `frame`, NaN outside the sample."""
    _, x = xp.design(f"y ~ {terms}", frame, **options).to_pandas("omit")
    return x.reindex(pd.MultiIndex.from_frame(frame[["i", "t"]])).reset_index(drop=True)


def assert_column(found, expected, frame):
    assert_allclose(found, np.where(frame["y"].isna(), np.nan, expected), rtol=1e-12)


@pytest.mark.parametrize(
    "terms",
    ["x + x**2", "x + x^2", "x + I(x^2)", "x + I(x ** 2)", "poly(x, 2, raw=TRUE)", "x + {x**2.0}"],
)
def test_a_square_is_kept_under_one_label(frame, terms):
    found = columns(terms, frame)
    assert list(found) == ["Intercept", "x", "x**2"]
    assert_column(found["x**2"], frame.x**2, frame)


def test_the_square_of_a_call_is_kept(frame):
    assert_column(columns("np.log(p) + np.log(p)**2", frame)["np.log(p)**2"], frame.s**2, frame)


def test_a_caret_is_a_power_of_integers_and_does_not_overflow(frame):
    frame["k"] = (frame["k"] + 60_000).astype("int32")
    assert_column(columns("I(k^2)", frame)["k**2"], frame.k.astype(float) ** 2, frame)


def test_integer_time_after_the_bar_is_an_effect_and_not_a_slope(frame):
    result = xp.fit("y ~ x | i + t", frame, method="ols")
    assert result.effects["t"].sizes == {"t": frame["t"].nunique()}


def test_brackets_after_the_bar_give_slopes_and_do_not_index(frame):
    frame["i"] = frame["i"].str[1:].astype(int)
    one = frame[frame["i"] == 3].dropna()
    result = xp.fit("y ~ x | entity[t]", frame, method="ols")
    slope = np.polyfit(one.t, one.y - result.params.item() * one.x, 1)[0]
    assert result.effects["entity[t]"].sel(i=3).item() == pytest.approx(slope, rel=1e-8)


def test_lags_stay_within_a_unit_and_never_bridge_a_gap(frame):
    found = columns("lag(x, 1:2) + lead(z) + lag(diff(s), 2)", frame.sample(frac=1, random_state=0))
    assert list(found)[1:] == ["lag(x, 1)", "lag(x, 2)", "lead(z)", "lag(diff(s), 2)"]
    change = frame.s - lagged(frame, frame.s, 1)
    for term, expected in {
        "lag(x, 1)": lagged(frame, frame.x, 1),
        "lead(z)": lagged(frame, frame.z, -1),
        "lag(diff(s), 2)": lagged(frame, change, 2),
        "diff(x, 3)": frame.x - lagged(frame, frame.x, 3),
    }.items():
        assert_column(columns(term, frame)[term], expected, frame)


@pytest.mark.parametrize(("name", "scaled"), [("center", False), ("scale", True)])
def test_one_missing_value_costs_a_stateful_transform_one_row(frame, name, scaled):
    frame.loc[5, "x"] = np.nan
    expected = (frame.x - frame.x.mean()) / (frame.x.std() if scaled else 1)
    assert_column(columns(f"{name}(x)", frame)[f"{name}(x)"], expected, frame)


def test_exp10_is_ten_to_the_power(frame):
    assert_column(columns("exp10(s)", frame)["exp10(s)"], 10**frame.s, frame)


def test_a_dataset_variable_is_one_column():
    data = xr.Dataset({name: (("t", "i"), np.arange(12.0).reshape(4, 3)) for name in "xy"})
    design = xp.design("y ~ x", data)
    assert design.terms == ["Intercept", "x"]
    xr.testing.assert_equal(design.regressors.sel(term="x").T.drop_vars(["term", "i", "t"]), data.x)


@pytest.mark.parametrize(
    "terms",
    [
        "x*z + s",
        "(x + z + s)**2",
        "x*z - z - 1",
        "0 + g + x",
        "g:x + x",
        "g*C(k)",
        "g/x",
        "C(k, contr.sum) + C(g, Treatment('south'))",
        "C(g, contr.helmert) + C(k, Poly)",
        "bs(x, df=5) + poly(z, 3)",
        "cr(x, df=4, constraints='center'):g",
        "scale(size) + poly(oil, 2) + I(center(x) * z)",
    ],
)
def test_columns_match_stock_formulaic_on_the_long_frame(frame, terms):
    frame = frame.dropna().reset_index(drop=True)
    expected = formulaic.model_matrix(terms, frame, context={})
    found = columns(terms, frame)
    assert sorted(found) == sorted(expected)
    assert_allclose(found[list(expected)], expected, atol=1e-10)


def test_coefficients_come_in_formula_order(produc):
    design = xp.design("gsp ~ emp:pc + spatial(W) + emp^3 + emp | state", produc)
    assert design.terms == ["emp:pc", "spatial(W)", "emp**3", "emp"]


def test_odd_names(frame):
    names = {"x": "gdp.pc", "z": "odd | name~", "s": "is", "p": "C", "k": "I", "size": "µ"}
    renamed = frame.rename(columns=names)
    found = columns('abs(gdp.pc) + `odd | name~` + is**2 + log(C) + C(I > 2) + Q("µ")', renamed)
    assert list(found)[1:] == [
        "abs(gdp.pc)",
        "odd | name~",
        "is**2",
        "log(C)",
        "C(I > 2)[T.1]",
        "µ",
    ]
    assert_column(found["log(C)"], frame.s, frame)


def test_levels_keep_a_categoricals_order_and_come_from_the_sample(frame):
    frame["g"] = pd.Categorical(frame["g"], ["unused", "west", "south", "north"])
    for data in (frame, xp.as_panel(frame)):
        assert xp.design("y ~ g", data).terms == ["Intercept", "g[T.south]", "g[T.north]"]
    balanced = long_panel()
    dummies = xp.fit("y ~ x + C(t) + leads_lags(1) | i", balanced)
    absorbed = xp.fit("y ~ x + leads_lags(1) | i + t", balanced)
    assert_allclose(dummies.std_errors[:1], absorbed.std_errors, rtol=1e-8)


def test_comparisons_are_indicators_that_keep_missing_values(frame):
    frame.loc[3, "x"] = np.nan
    expected = np.where(frame.x.isna(), np.nan, (frame.x > 3) & (frame.g == "west"))
    assert_column(columns("I((x > 3) & (g == 'west'))", frame).iloc[:, 1], expected, frame)


def test_context_supplies_constants_and_functions_on_labelled_arrays(frame):
    context = {"c": 2.5, "demean": lambda v: v - v.mean("t")}
    found = columns("I(c * x) + demean(z)", frame, context=context)
    assert_column(found["I(c * x)"], 2.5 * frame.x, frame)
    assert_allclose(
        found["demean(z)"].dropna(),
        (frame.z - frame.groupby("i").z.transform("mean"))[frame.y.notna()],
    )


def test_patsy_model_description(frame):
    description = patsy.ModelDesc.from_formula("y ~ 0 + x + I(x**2) + Q('z'):s")
    assert xp.design(description, frame).terms == ["x", "x**2", "z:s"]
    with pytest.raises(xp.FormulaError, match="Pass the formula as text"):
        xp.design(patsy.ModelDesc.from_formula("y ~ x | i + t"), frame)


@pytest.mark.parametrize(
    "template",
    ["open({!r}, 'w') ~ x", "y ~ __import__('os').mkdir({!r})", "y ~ x | i[open({!r}, 'w')]"],
)
def test_a_formula_runs_no_python(frame, tmp_path, template):
    with pytest.raises(xp.FormulaError):
        xp.design(template.format(str(tmp_path / "made")), frame)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "marked", "message"),
    [
        ("y ~ x + + z", "+", "variable or function is expected"),
        ("y ~ x +", "+", "missing after"),
        ("y ~ x z", "z", "operator"),
        ("y ~ log(x", "(", "never closed"),
        ("y ~ x)", ")", "closes nothing"),
        ("y ~ x |", "|", "missing after"),
        ("y ~ x | i | t", "t", "only one '|'"),
        ("y ~ x ~ z", "~", "exactly one"),
        ("y + z ~ x", "y + z", "one response"),
        ("y ~ slag(y, W)", "slag(y, W)", r"write spatial\(W\)"),
        ("y ~ I(x > 1 & z < 2)", "I(x > 1 & z < 2)", "comparison in brackets"),
        ("y ~ x + y", "y", "also a regressor"),
        ("y ~ x + (x - 1)**2", "(x - 1)**2", r"I\(\(x - 1\)"),
        ("y ~ (x + 1)^2", "(x + 1)^2", r"I\(\(x - 1\)"),
        ("y ~ (x - z)**2", "(x - z)**2", "arithmetic"),
        ("y ~ (x)**2", "(x)**2", "arithmetic"),
        ("y ~ x**-1", "x**-", r"I\(x\*\*-1\)"),
        ("y ~ x**0", "x**0", "constant"),
        ("y ~ 2*x", "2", "not a term"),
        ("y ~ x - z", "z", r"I\(a - b\)"),
        ("y ~ log(x,,)", "log(x,,)", "not a valid expression"),
        ("y ~ x:spatial(W)", "spatial(W)", "interaction"),
        ("y ~ x + leads_lags(lag=2)", "leads_lags(lag=2)", "arguments of leads_lags"),
        ("y ~ x + leads_lags(-1)", "leads_lags(-1)", "from 0 to 100"),
        ("y ~ x + leads_lags(1) + leads_lags(2)", "leads_lags", "only one"),
        ("y ~ x | i*t", "i*t", r"i\^t"),
        ("y ~ leads_lags(1) | i", "leads_lags(1)", "no coefficient"),
        ("y ~ x + leads_lags(10**9)", "leads_lags(10**9)", "from 0 to 100"),
        ("y ~ x + leads_lags(9**9**9)", "leads_lags(9**9**9)", "from 0 to 100"),
        ("y ~ x**1000000", "x**1000000", "limit is 20"),
        ("y ~ x**10**9", "x**10**9", "limit is 20"),
        ("y ~ poly(x, 10**9)", "poly(x, 10**9)", "from 1 to 20"),
        ("y ~ lag(x, 1:10**9)", "lag(x, 1:10**9)", "to 1,000"),
        ("y ~ (a+b+c+d+e+f+g+h)**99", "(a+b+c+d+e+f+g+h)**99", "limit of 10,000"),
    ],
)
def test_malformed_formulas_mark_the_token(frame, formula, marked, message):
    with pytest.raises(xp.FormulaError, match=message) as caught:
        xp.design(formula, frame)
    *_, line, carets = str(caught.value).splitlines()
    assert line.strip() == formula
    assert line[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("x**2", "I(x**2 / 2)"),
        ("x**2", "np.square(x)"),
        ("z + x:z", "z + I(x * z)"),
        ("I((t - 2000)**2)", "curved"),
        ("maximum(t - 2000, 0)", "broken"),
    ],
)
def test_spelling_does_not_decide_what_gets_leads_and_lags(frame, one, other):
    frame = frame.assign(curved=(frame.t - 2000) ** 2, broken=np.maximum(frame.t - 2000, 0))
    fits = [xp.fit(f"y ~ x + {terms} + leads_lags(1) | entity", frame) for terms in (one, other)]
    assert_allclose(fits[0].tstats, fits[1].tstats, rtol=1e-8)


def test_dates_are_compared_with_periods_in_quotes(frame):
    expected = frame.t >= 2000
    frame["t"] = pd.to_datetime(frame["t"].astype(str) + "-12-31")
    assert_column(columns("I(t >= '2000')", frame).iloc[:, 1], expected, frame)
    with pytest.raises(xp.FormulaError, match="in quotes"):
        columns("I(t >= 2000)", frame)


def test_main_effects_come_before_their_interactions(frame):
    assert list(columns("0 + (x + z)**2", frame)) == ["x", "z", "x:z"]
