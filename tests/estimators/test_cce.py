import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp

from oracle import dummies, lagged, regression
from panels import SHAPES, long_panel, roles, unit_keys
from references import PLM_PANELS, assert_matches, plm_panel

plain_averages = pytest.mark.filterwarnings("ignore:unbalanced_averages")


def assert_pesaran(formula, frame, y, regressors, own, **options):
    """Both poolings equal separate regressions on each unit's regressors and `own` columns."""
    fits = []
    for rows in frame.groupby(unit_keys(frame)).indices.values():
        take = lambda columns, rows=rows: [np.asarray(each)[rows] for each in columns]  # noqa: E731
        fits.append(regression(frame.iloc[rows], *take([y]), take(regressors), take(own)))
    slopes = np.array([fit.params for fit in fits])
    grams = np.linalg.inv([fit.influence.T @ fit.influence for fit in fits])
    variances = np.array([fit.resids @ fit.resids / fit.df for fit in fits])
    n, bread = len(fits), np.linalg.inv(grams.sum(axis=0))
    pulls = (grams @ (slopes - slopes.mean(axis=0))[..., None])[..., 0]

    mean_group = xp.fit(formula, frame, pooling="mean_group", **options)
    pooled = xp.fit(formula, frame, **options)

    assert_allclose(mean_group.params, slopes.mean(axis=0), rtol=1e-8)
    assert_allclose(mean_group.cov, np.cov(slopes.T) / n, rtol=1e-8)
    assert_allclose(pooled.params, bread @ (grams @ slopes[..., None]).sum(axis=0)[:, 0], rtol=1e-8)
    assert_allclose(pooled.cov, n / (n - 1) * bread @ pulls.T @ pulls @ bread, rtol=1e-8)
    errors = np.sqrt(variances[:, None] * np.diagonal(np.linalg.inv(grams), 0, 1, 2))
    assert_allclose(pooled.unit_std_errors.values.reshape(errors.shape), errors, rtol=1e-8)


def period_mean(frame, values):
    return values.where(frame.y.notna()).groupby(frame.t).transform("mean")


@plain_averages
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("j", [None, 3])
def test_cce_with_an_observed_factor_equals_unit_regressions(shape, j):
    frame = long_panel(shape, j=j)
    regressors = [frame.x, frame.x**2, frame.z]
    own = [np.ones(len(frame)), frame.oil, *(period_mean(frame, v) for v in [frame.y, *regressors])]
    formula = "y ~ x + x**2 + z + csa() | entity[oil]"
    assert_pesaran(formula, frame, frame.y, regressors, own, **roles(frame))


@plain_averages
@pytest.mark.parametrize("shape", SHAPES)
def test_dynamic_cce_lags_the_averages(shape):
    frame = long_panel(shape, periods=50)
    means = [period_mean(frame, v).groupby(frame.t).first() for v in (frame.y, frame.x, frame.s)]
    own = [np.ones(len(frame))] + [m.reindex(frame.t - lag) for m in means for lag in range(3)]
    regressors = [lagged(frame, frame.y, 1), frame.x]
    assert_pesaran("y ~ lag(y) + x + csa(s, lags=2)", frame, frame.y, regressors, own)


def leading(frame, names, count):
    wide = frame.pivot(index="t", columns="i", values=list(names))
    vectors = np.linalg.svd((wide - wide.mean()) / wide.std())[0][:, :count]
    return [np.ones(len(frame)), *vectors[frame.t - 1980].T]


@pytest.mark.parametrize("n", [7, 30])
def test_principal_component_estimators(n):
    frame = long_panel(n=n)
    regressors = [frame.x, frame.z]
    own = leading(frame, "yxz", 3)
    assert_pesaran("y ~ x + z + factors(3)", frame, frame.y, regressors, own, method="pc1")
    of_y = [dummies(frame, "i", column) for column in leading(frame, "y", 3)]
    cleared = regression(frame, frame.y, [of_y[0][:, 0]], [of_y[0][:, 1:], *of_y[1:]]).resids
    formula = "y ~ x + z + factors(2, response=3)"
    assert_pesaran(formula, frame, cleared, regressors, leading(frame, "xz", 2), method="pc2")


@plain_averages
@pytest.mark.parametrize("name", PLM_PANELS)
@pytest.mark.parametrize(("suffix", "effects"), [("", "entity"), ("/trend", "entity[time]")])
def test_cce_matches_plm(reference, read, name, suffix, effects):
    panel, data = plm_panel(reference, read, name)
    formula = f"{panel['formula']} + csa() | {effects}"
    result, expected = (
        xp.fit(formula, data, pooling="mean_group"),
        panel["cases"][f"pmg/cmg{suffix}"],
    )
    k = result.params.size
    coef, se = (dict(list(expected[key].items())[1 : k + 1]) for key in ("coef", "se"))
    assert_matches(result, coef, se, 1e-7)

    result, expected = xp.fit(formula, data), panel["cases"][f"pcce/p{suffix}"]
    periods = result.resids.count(panel["time"])
    inflation = float(periods.mean() / periods.min())  # a fault of plm's in unbalanced panels
    se = {term: value / inflation for term, value in expected["se"].items()}
    # pcce inverts the averages' cross-products and loses digits, as its own gap to pmg shows.
    lost = panel["cases"][f"pcce/mg{suffix}"]["coef"].values()
    lost = np.abs(np.array(list(lost)) / list(coef.values()) - 1).max()
    assert_matches(result, expected["coef"], se, max(1e-7, 10 * lost))


def test_dynamic_cce_matches_plm(reference, read):
    for case in reference("dynamic")["dynamic_cce"]["cases"].values():
        frame = read(case["file"])
        frame = frame if case["sample"] == "all rows" else frame.dropna()
        extra = "".join(f"{v}, " for v in case["averages"] if v not in (case["y"], *case["x"]))
        formula = f"{case['y']} ~ lag({case['y']}) + {' + '.join(case['x'])}"
        formula += (
            f" + csa({extra}lags={case['average_lags']})" if case["averages"] else " | entity"
        )
        result = xp.fit(
            formula,
            xp.as_panel(frame, *frame.columns[:2]),
            method="cce" if case["averages"] else "ols",
            pooling="mean_group",
        )
        assert_matches(result, case["coef"], case["se"], 1e-7)
        assert result.nobs == case["nobs"]


@pytest.mark.parametrize(("y", "x"), [("reer", "feer"), ("feer", "reer")])
def test_cce_matches_xtdcce2_as_printed(reference, read, y, x):
    printed = reference("published")["cases"][f"xtdcce2/ccemg/{y}"]["values"]
    data = xp.as_panel(read("feer.csv"), "country", "year")
    result = xp.fit(f"log{y} ~ log{x} + csa()", data, pooling="mean_group")
    found = (result.params.item(), result.std_errors.item())
    assert found == pytest.approx((printed["coef"], printed["se"]), abs=5e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + csa() | entity + time", {}, "Remove 'time'"),
        ("y ~ x + oil + csa()", {}, "oil is absorbed by entity, csa"),
        ("y ~ x + csa() + spatial(W)", {}, "No standard estimator combines"),
        ("y ~ x + factors(1)", {"method": "pc1"}, r"'u00' in 19.*xp\.balance"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(formula, long_panel("ragged"), **options)


def test_averages_that_are_only_rounding_error_are_no_factors():
    data = xp.as_panel(long_panel())[["y", "x"]]
    deviations = data - data.mean("i")
    plain = xp.fit("y ~ x | entity", deviations, method="ols", pooling="mean_group")
    assert_allclose(xp.fit("y ~ x + csa()", deviations, pooling="mean_group").params, plain.params)


@pytest.mark.parametrize("shape", SHAPES)
def test_averages_within_are_the_time_effects_of_a_dummy_regression(shape):
    frame = long_panel(shape).dropna().reset_index(drop=True)
    periods = dummies(frame, "t")
    effects = np.linalg.lstsq(np.hstack([periods, dummies(frame, "i")]), frame[["y", "x"]])[0]
    own = [np.ones(len(frame)), *(periods @ effects[: periods.shape[1]]).T]
    assert_pesaran("y ~ x + csa(within=True)", frame, frame.y, [frame.x], own)


def test_only_plain_averages_depend_on_levels_and_they_say_so():
    frame = long_panel("ragged")
    frames = (frame, frame.assign(y=frame.y + 20 * frame["size"]))
    with pytest.warns(xp.PanelWarning, match="depends on the units' levels"):
        plain = [xp.fit("y ~ x + csa()", each).params.item() for each in frames]
    within = [xp.fit("y ~ x + csa(within=True)", each).params.item() for each in frames]
    assert plain[0] != pytest.approx(plain[1], rel=1e-3)
    assert within[0] == pytest.approx(within[1], rel=1e-9)


def test_the_half_panel_correction_withdraws_the_note_on_its_bias():
    def codes(**options):
        result = xp.fit("y ~ lag(y) + csa()", long_panel("balanced"), **options)
        return [note.code for note in result.notes]

    assert "lagged_response_bias" in codes()
    assert "lagged_response_bias" not in codes(bias="half_panel")


@pytest.mark.parametrize("terms", ["lag(y) + csa()", "x + ardl(1, 1)"])
def test_an_unknown_bias_correction_is_refused(terms):
    with pytest.raises(xp.XPanelError, match=r"bias='halfpanel' is not valid.*'half_panel'"):
        xp.fit(f"y ~ {terms}", long_panel("balanced"), bias="halfpanel")
