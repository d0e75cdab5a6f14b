"""Impacts, turning points, predictions, tables and tests read the model, not its spelling."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xpanel as xp

import oracle
from panels import long_panel, random_weights

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


@pytest.fixture(scope="module")
def frame():
    frame = long_panel(n=10)
    return frame.assign(d=1.0 * (frame.s > 0), x2=frame.x**2, k=np.exp(frame.x / 9))


@pytest.fixture(scope="module")
def W(frame):
    return random_weights(sorted(set(frame.i)))


def ols(formula, frame, W=None, **options):
    return xp.fit(f"y ~ {formula}", frame, method="ols", context={"W": W}, **options)


def averages(matrix):
    direct, total = np.trace(matrix) / len(matrix), matrix.sum() / len(matrix)
    return [direct, total - direct, total]


def test_the_impact_of_a_polynomial_is_its_marginal_effect_at_the_mean(frame, W):
    result = ols("x + x**2 + slag(x**2, W) + spatial(W) | entity", frame, W)
    w, eye, mean = W.to_numpy(), np.eye(10), frame.x.mean()

    def marginal(b):
        b1, b2, theta, rho = b.values
        return averages(
            np.linalg.solve(eye - rho * w, b1 * eye + 2 * mean * (b2 * eye + theta * w))
        )

    found, expected = result.impacts().sel(term="x"), result.delta(marginal)
    assert_allclose(found["estimate"], expected["estimate"], rtol=1e-10)
    assert_allclose(found["std_error"], expected["std_error"], rtol=1e-6)
    assert "x, at its mean" in result.summary()
    shifted = ols("x + x**2 + spatial(W) | entity", frame.assign(x=frame.x + 50), W).impacts()
    plain = ols("x + I(x**2 / 100) + spatial(W) | entity", frame, W).impacts()
    assert_allclose(shifted["estimate"][0], plain["estimate"][0], rtol=1e-7)
    assert "x" in ols("x**2 + spatial(W) | entity", frame, W).impacts()["term"]


def test_a_lagged_response_gives_a_short_and_a_long_run(frame, W):
    result = ols("lag(y) + slag(lag(y), W) + lag(x, 0:1) + spatial(W) | entity", frame, W)
    w, eye = W.to_numpy(), np.eye(10)

    def both(b):
        phi, psi, b0, b1, rho = b.values
        long_run = np.linalg.inv((1 - phi) * eye - (rho + psi) * w) * (b0 + b1)
        return averages(np.linalg.inv(eye - rho * w) * b0) + averages(long_run)

    found, expected = result.impacts(), result.delta(both)
    assert list(found["impact"][2:4]) == ["total", "long-run direct"]
    assert_allclose(found["estimate"].sel(term="lag(x, 0)"), expected["estimate"], rtol=1e-10)
    assert_allclose(found["std_error"].sel(term="lag(x, 0)"), expected["std_error"], rtol=1e-6)
    assert found["estimate"].sel(term="lag(x, 1)", impact="long-run total").isnull()
    assert list(found["term"]) == ["lag(x, 0)", "lag(x, 1)"]
    assert "lag(x, 0), long run" in result.summary()


def test_an_explosive_model_has_no_long_run(frame, W):
    growing = frame.assign(y=frame.y + 1.2 ** (frame.t - 1980) * frame["size"])
    with pytest.warns(xp.PanelWarning, match="no long run"):
        found = ols("lag(y) + x + slag(x, W) | entity", growing, W).impacts()
    assert found["estimate"].sel(impact="long-run total").isnull().all()


@pytest.mark.parametrize(
    "terms",
    [
        "x:d + slag(I(d * x), W)",
        "lag(x, 1) + lag(slag(x, W))",
        "np.log(k) + slag(ln(k), W)",
        "stationary(s) + slag(I(s / 10), W)",
        "lag(log(k)) + slag(log(lag(k)), W)",
    ],
)
def test_a_regressor_and_its_spatial_lag_share_their_impacts(frame, W, terms):
    result = ols(f"{terms} | entity", frame, W)
    (own, lagged), scale = result.params.values, 0.1 if "/ 10" in terms else 1
    expected = averages(own * np.eye(10) + scale * lagged * W.to_numpy())
    assert_allclose(result.impacts()["estimate"], [expected], rtol=1e-10)


@pytest.mark.parametrize(
    "terms",
    ["x + I(x**2 / 100)", "x + x2", "poly(x, 2)", "I(x / 7) + I(x * x)", "x + I((x - 3)**2)"],
)
def test_every_way_to_write_a_parabola_has_its_turning_point(frame, terms):
    expected = ols("x + x**2 + z | entity", frame).turning_points("x")
    found = ols(f"{terms} + z | entity", frame).turning_points("x")
    assert_allclose(found["estimate"], expected["estimate"], rtol=1e-7)
    assert_allclose(found["std_error"], expected["std_error"], rtol=1e-7)
    assert found["in_sample"].equals(expected["in_sample"])


def test_a_rounded_square_is_named(frame):
    result = ols("x + x2 + z | entity", frame.assign(x2=frame.x2.round()))
    with pytest.raises(xp.FormulaError, match="name it with square="):
        result.turning_points("x")
    linear, square, _ = result.params.values
    found = result.turning_points("x", square="x2")
    assert_allclose(found["estimate"], -linear / (2 * square), rtol=5e-3)
    with pytest.raises(xp.FormulaError, match="z is not the square of x"):
        result.turning_points("x", square="z")


def test_a_ratio_has_a_turning_point_beside_one_of_its_parts(frame):
    curve = "log(k / size) + log(k / size)**2"
    result = ols(f"{curve} + log(size) | time", frame)
    linear, square, _ = result.params.values
    assert_allclose(result.turning_points("log(k/size)")["estimate"], -linear / (2 * square))
    with pytest.raises(xp.FormulaError, match="also enters through"):
        ols(f"{curve} + size + k | time", frame).turning_points("log(k / size)")


def test_prediction_on_a_bare_grid_takes_the_effects_at_their_mean(frame):
    result, grid = ols("x + x**2 | entity + time", frame), np.array([0.0, 2.5, 9.0])
    linear, square = result.params.values
    curve = linear * grid + square * grid**2
    height = (frame.y - linear * frame.x - square * frame.x2).mean()
    for data in ({"x": grid}, pd.DataFrame({"x": grid}), xr.Dataset(coords={"x": grid})):
        assert_allclose(result.predict(data, effects=False), curve)
        assert_allclose(result.predict(data), curve + height)
    with pytest.raises(xp.PanelError, match=r"lag\(x\) needs units and periods"):
        ols("lag(x) | entity", frame).predict({"x": grid})
    with pytest.raises(xp.XPanelError):  # misnamed keys are not taken for a grid
        result.predict(frame.rename(columns={"i": "I", "t": "T"}))


def test_periods_without_a_dummy_are_predicted_as_missing(frame):
    result = xp.fit("y ~ x + C(time) | entity", frame)
    with pytest.warns(xp.PanelWarning, match="no estimate for 1980"):
        predicted = result.predict(frame)
    assert_allclose(predicted, result.fitted)


def test_spellings_of_a_term_share_a_row_and_a_hypothesis(frame):
    first = ols("lag(x) + x:d + s + x:C(g) | entity", frame)
    second = ols("lag(x, 1) + I(d * x) + stationary(s) + g:x | entity", frame)
    rows = str(xp.compare([first, second], labels={"lag(x, 1)": "Past"})).splitlines()
    for name in ("Past", "x:d", "s ", "x:C(g)[south]"):
        (row,) = (row for row in rows if row.startswith(name))
        assert len(row.split()) == 3
    hypothesis = "lead(x, -1) + d:x = stationary(s)"
    assert first.wald(hypothesis).stat == pytest.approx(second.wald(hypothesis).stat)


def test_a_nonlinear_wald_test_equals_the_written_out_one(frame):
    result = xp.fit("y ~ x + z + stationary(s) | entity", frame)
    (a, b, c), cov = result.params.values, result.cov.values
    gaps, gradients = (
        np.array([a * b - 0.3, c / a - 1]),
        np.array([[b, a, 0], [-c / a**2, 0, 1 / a]]),
    )
    expected = gaps @ np.linalg.solve(gradients @ cov @ gradients.T, gaps)
    found = result.wald(lambda b: [b["x"] * b["z"] - 0.3, b["s"] / b["x"] - 1])
    assert (found.stat, found.df) == (pytest.approx(expected, rel=1e-8), 2)
    assert found.pvalue == pytest.approx(stats.chi2.sf(expected, 2), rel=1e-6)


@pytest.mark.parametrize("method", ["sdols", "dgls"])
def test_a_linear_function_gives_the_linear_wald_test(frame, method):
    result = xp.fit("y ~ x + z | entity", frame, method=method)
    found, expected = result.wald(lambda b: [b["x"] - 1, b["z"]]), result.wald("x = 1, z = 0")
    assert (found.stat, found.pvalue) == pytest.approx((expected.stat, expected.pvalue))
    with pytest.raises(xp.XPanelError, match="follows from the others"):
        result.wald(lambda b: [b["x"] / b["z"] - 1, 3 * b["x"] / b["z"] - 3])
    with pytest.raises(xp.XPanelError, match="must return numbers"):
        result.wald(lambda b: b["x"] == 1)


def test_chosen_instruments_with_their_own_powers_of_w(frame, W):
    def lagged(values, times=1):
        return lagged(oracle.spatial_lag(frame, values, W), times - 1) if times else values

    regressors = [frame.x, frame.z, frame.s]
    expected = oracle.regression(
        frame,
        frame.y,
        [*regressors, lagged(frame.y)],
        [oracle.dummies(frame, "i")],
        instruments=[*regressors, lagged(frame.x), lagged(frame.z, 3)],
    )
    formula = "y ~ x + z + s + spatial(W, instruments=[x, z], powers=[1, 3]) | entity"
    oracle.assert_same(xp.fit(formula, frame, cov="iid", context={"W": W}), expected, "iid")
    for term, message in [
        ("instruments=[oil]", "oil is no regressor that varies"),
        ("instruments=[x], powers=[1, 2]", "one power of W for each"),
        ("powers=[2]", "one power of W for each"),
        ("instruments=[]", "at least one"),
    ]:
        with pytest.raises(xp.FormulaError, match=message):
            xp.fit(f"y ~ x + oil + spatial(W, {term}) | entity", frame, context={"W": W})


@pytest.mark.parametrize("terms", ["x + x2", "x2 + x", "poly(x, 2)", "x + I((x - 5)**2)"])
def test_every_way_to_write_a_parabola_has_its_impact(frame, W, terms):
    expected, found = (
        ols(f"{each} + z + spatial(W) | entity", frame, W).impacts() for each in ("x + x**2", terms)
    )
    assert found.sizes["term"] == 3
    for name in ("estimate", "std_error"):
        assert_allclose(found[name].sel(term="x"), expected[name].sel(term="x"), rtol=1e-6)


def test_the_long_run_of_a_response_in_any_spelling(frame, W):
    def long_run(formula):
        result = xp.fit(f"{formula} + x + spatial(W) | entity", frame, context={"W": W})
        return result.impacts()["estimate"].sel(term="x", impact="long-run total")

    assert_allclose(long_run("y ~ lag(y) + lag(diff(y))"), long_run("y ~ lag(y, 1:2)"))
    assert_allclose(long_run("I(100 * y) ~ lag(100 * y)"), 100 * long_run("y ~ lag(y)"))


def test_a_stored_power_is_recognised_on_chunks_and_beside_a_function(frame):
    data = xp.as_panel(frame.assign(x3=frame.x**3))
    expected = ols("x + x**2 + x**3 + z | entity", data).turning_points("x")["estimate"]
    context = {"same": lambda z: z}
    for formula, each in (("z", data.chunk(i=5)), ("same(z)", data)):
        result = xp.fit(
            f"y ~ x + x**2 + x3 + {formula} | entity", each, method="ols", context=context
        )
        assert_allclose(result.turning_points("x")["estimate"], expected, rtol=1e-6)


def test_a_grid_does_not_pass_over_the_variable_of_an_effect(frame):
    with pytest.raises(xp.PanelError, match="'g' would have no part"):
        ols("x | g", frame).predict({"x": [5, 5], "g": ["north", "south"]})
