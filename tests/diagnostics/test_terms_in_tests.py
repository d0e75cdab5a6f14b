"""The tests take trends, breaks, bases and interactions, and read them as the estimators do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

from panels import long_panel

pytestmark = [
    pytest.mark.filterwarnings("ignore::xpanel.PanelWarning"),
    pytest.mark.usefixtures("no_simulation"),
]


@pytest.fixture(scope="module")
def frame():
    frame = long_panel(n=12)
    return frame.assign(trend=frame.t - 1980.0, late=1.0 * (frame.t >= 1998))


def statistics(formula, frame, test="pedroni", **options):
    found = xp.coint_test(f"y ~ {formula}", frame, test, bootstrap=0, **options)
    return found.details["group_ADF"] if test == "pedroni" else found.stat


@pytest.mark.parametrize("test", ["pedroni", "kao", "westerlund"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("poly(x, 2)", "x + I(x**2 / 100)"),
        ("x + time", "x | entity[time]"),
        ("x + trend", "x | entity[trend]"),
        ("x + C(time)", "x | entity + time"),
        ("x + late", "x + I(time >= 1998)"),
        ("x:C(g) | entity + time", "x + g:x | entity + time"),
    ],
)
def test_spellings_of_a_relation_agree(frame, test, first, second):
    assert_allclose(statistics(first, frame, test), statistics(second, frame, test), rtol=1e-7)


@pytest.mark.parametrize("test", ["pedroni", "kao", "westerlund"])
def test_a_break_that_the_formula_has_changes_nothing(frame, test):
    broken = frame.assign(y=frame.y + 40 * frame.late)
    assert_allclose(*(statistics("x + late", each, test) for each in (frame, broken)), rtol=1e-7)


def test_slopes_by_group(frame):
    assert_allclose(statistics("x:C(g)", frame), statistics("x", frame))
    steeper = frame.assign(y=frame.y + frame.x * frame.g.map({"north": 3, "south": 0, "west": -1}))
    assert_allclose(*(statistics("x:C(g)", each, "kao") for each in (frame, steeper)), rtol=1e-7)


def test_powers_are_not_centred_without_a_constant(frame):
    assert_allclose(
        statistics("x + x**2", frame, "kao", trend="n"), statistics("x + x**2 - 1", frame, "kao")
    )


@pytest.mark.parametrize(
    "terms", ["poly(x, 2)", "x:C(g)", "x + trend", "x + late", "x + I(time >= 1998)", "bs(x, df=4)"]
)
def test_diagnose_tests_cointegration_and_recommends_a_call_that_runs(frame, terms, monkeypatch):
    monkeypatch.setattr("xpanel._utils.tuning.DIAGNOSE_MAX_DRAWS", 39)
    report = xp.diagnose(f"y ~ {terms}", frame)
    assert isinstance(report.tests["cointegration by pedroni"], xp.Diagnostic)
    assert isinstance(report.tests["dependence after time effects"], xp.Diagnostic)
    assert np.isfinite(xp.fit(report.formula, frame, **report.options).params).all()


def test_cd_test_takes_a_formula_with_averages(frame):
    fitted = xp.fit("y ~ x + csa()", frame, pooling="mean_group")
    assert xp.cd_test("y ~ x + csa()", frame).stat == pytest.approx(xp.cd_test(fitted).stat)


@pytest.mark.parametrize("method", ["cupfm", "2sfm", "bcols"])
def test_cd_test_of_a_factor_fit_leaves_the_factors_out(method):
    data = xp.simulate.bai_kao(30, 50).squeeze("replication")
    shock = data.t.copy(data=3 * np.random.default_rng(0).normal(size=50))
    data = data.assign(y=data.y + shock)
    assert xp.cd_test(xp.fit("y ~ x | entity", data)).stat > 50
    assert abs(xp.cd_test(xp.fit("y ~ x + factors(2)", data, method=method)).stat) < 5
