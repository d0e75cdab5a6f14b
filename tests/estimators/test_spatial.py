import libpysal
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import xpanel as xp

import oracle
from oracle import assert_same, differences, dummies, regression, spatial_lag
from panels import long_panel, random_weights, roles, unit_keys

pytestmark = pytest.mark.filterwarnings("ignore:weak_instruments")

HEADLINE = "y ~ x + x**2 + spatial(W) + leads_lags(2) | entity + time"


@pytest.fixture
def frame():
    return long_panel(n=9, periods=45)


@pytest.fixture
def W(frame):
    return random_weights(sorted(set(frame["i"])))


def short_run(frame, names, order):
    columns = [each for name in names for each in differences(frame, name, order, order)]
    return [dummies(frame, unit_keys(frame), column) for column in columns]


def two_stage(frame, regressors, matrices, nuisance, order=1, instrumented=True):
    instruments = list(regressors)
    for weights in matrices:
        lags = [x for x in regressors if x.groupby(frame["t"]).nunique().max() > 1]
        for _ in range(order):
            lags = [spatial_lag(frame, x, weights) for x in lags]
            instruments += lags
    columns = [*regressors, *(spatial_lag(frame, frame.y, weights) for weights in matrices)]
    return regression(frame, frame.y, columns, nuisance, instruments if instrumented else None)


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("method", ["d2sls", "dols", "2sls", "ols"])
@pytest.mark.parametrize("effects", ["entity", "entity + time", "entity[time] + time"])
def test_equals_the_dummy_regression(frame, W, method, effects, gap):
    frame = frame[frame["t"] != 2000] if gap else frame
    nuisance = [dummies(frame, "i")] + [dummies(frame, "t")] * ("+ time" in effects)
    nuisance += [dummies(frame, "i", frame.t - 2000)] * ("[" in effects)
    dynamic = method.startswith("d")
    nuisance += short_run(frame, "x", 2) * dynamic
    expected = two_stage(frame, [frame.x, frame.x**2], [W], nuisance, instrumented="2" in method)
    formula = f"y ~ x + x**2 + spatial(W) {'+ leads_lags(2)' * dynamic} | {effects}"
    for cov in ("sandwich", "cluster", "iid", "driscoll_kraay"):
        result = xp.fit(formula, frame, method=method, cov=cov, context={"W": W})
        assert_same(result, expected, cov)


def test_several_matrices_second_order_instruments_and_a_common_regressor(frame, W):
    other = random_weights(W.index, seed=1)
    nuisance = [dummies(frame, "i"), *short_run(frame, ["x", "oil"], 1)]
    expected = two_stage(frame, [frame.x, frame.oil], [W, other], nuisance, order=2)
    formula = "y ~ x + oil + spatial(W, order=2) + spatial(V, order=2) + leads_lags(1) | entity"
    result = xp.fit(formula, frame, context={"W": W, "V": other})
    assert list(result.params["term"]) == ["x", "oil", "spatial(W)", "spatial(V)"]
    assert_same(result, expected, "sandwich")


def test_durbin_model_is_identified_by_second_order_neighbours(frame, W):
    frame["wx"] = spatial_lag(frame, frame.x, W)
    nuisance = [dummies(frame, "i"), *short_run(frame, ["x", "wx"], 1)]
    expected = two_stage(frame, [frame.x, frame.wx], [W], nuisance)
    formula = "y ~ x + slag(x, W) + spatial(W) + leads_lags(1) | entity"
    assert_same(xp.fit(formula, frame, context={"W": W}), expected, "sandwich")


def test_system_uses_every_units_leads_and_lags():
    frame = long_panel(n=5, periods=60)
    W = random_weights(sorted(set(frame["i"])))
    wide = frame.pivot(index="t", columns="i", values="x")
    frame = frame.join(wide, on="t")
    nuisance = [dummies(frame, "i"), dummies(frame, "t"), *short_run(frame, wide.columns, 1)]
    formula = "y ~ x + x**2 + spatial(W) + leads_lags(1, system=True) | entity + time"
    expected = two_stage(frame, [frame.x, frame.x**2], [W], nuisance)
    assert_same(xp.fit(formula, frame, context={"W": W}), expected, "sandwich")
    with pytest.raises(xp.PanelError, match="up to 56 coefficients, but only 49 periods"):
        xp.fit(formula.replace("(1,", "(5,"), frame, context={"W": W})


def test_ragged_panel_whose_missing_units_are_nobodys_neighbour(frame, W):
    W["u00"] = 0.0
    full = frame.copy()
    frame.loc[(frame["i"] == "u00") & (frame["t"] < 1990), ["y", "x"]] = np.nan
    wy, wx = (spatial_lag(full, full[name], W) for name in "yx")
    nuisance = [dummies(frame, "i"), dummies(frame, "t"), *short_run(frame, "x", 1)]
    expected = regression(frame, frame.y, [frame.x, wy], nuisance, [frame.x, wx])
    result = xp.fit("y ~ x + spatial(W) + leads_lags(1) | i + t", frame, context={"W": W})
    assert_same(result, expected, "sandwich")


def test_three_dimensions_with_weights_over_one_dim_or_over_cells():
    frame = long_panel(n=5, j=3, periods=30)
    W = random_weights(sorted(set(frame["i"])))
    cells = pd.MultiIndex.from_product([W.index, [0, 10, 20]], names=["i", "j"])
    between = pd.DataFrame(np.kron(W, np.eye(3)), cells, cells)
    nuisance = [dummies(frame, "ij"), dummies(frame, "t"), dummies(frame, "j", frame.t - 2000)]
    expected = two_stage(frame, [frame.x, frame.z], [between], nuisance + short_run(frame, "xz", 1))
    formula = "y ~ x + z + spatial(W) + leads_lags(1) | i^j + j[t] + t"
    for weights in (W, between.iloc[::-1]):
        result = xp.fit(formula, frame, context={"W": weights}, **roles(frame))
        assert_same(result, expected, "sandwich")


def test_time_invariant_regressors_follow_equation_43(frame, W):
    frame["y"] += 2 * frame["size"]
    nuisance = [dummies(frame, "i"), dummies(frame, "t"), *short_run(frame, "x", 2)]
    first = two_stage(frame, [frame.x], [W], nuisance)
    left = frame.y - first.params @ [frame.x, spatial_lag(frame, frame.y, W)]
    left = first.frame.assign(r=left).pivot(index="t", columns="i", values="r")
    left = left.sub(left.mean(axis=1), axis=0)
    size = frame.groupby("i")["size"].first()
    size -= size.mean()
    omega = np.mean(
        [oracle.default_long_run_variance(r - r.mean(), r.index) for _, r in left.items()]
    )

    result = xp.fit("y ~ x + size + spatial(W) + leads_lags(2) | time", frame, context={"W": W})

    assert_allclose(result.params[[0, 2]], first.params, rtol=1e-8)
    assert_allclose(result.cov[[0, 2], [0, 2]], oracle.covariance(first, "sandwich"), rtol=1e-8)
    assert_allclose(result.params[1], size @ left.mean() / (size @ size), rtol=1e-8)
    assert_allclose(result.cov[1, 1], omega / (size @ size) / len(left), rtol=1e-8)
    assert "invalid if true unit effects exist" in " ".join(result.summary().split())


def test_first_stage_is_the_f_test_of_the_excluded_instruments(frame, W):
    nuisance = [dummies(frame, "i"), dummies(frame, "t"), *short_run(frame, "x", 2)]
    wy, own = spatial_lag(frame, frame.y, W), [frame.x, frame.x**2]
    small = regression(frame, wy, own, nuisance)
    large = regression(frame, wy, own + [spatial_lag(frame, x, W) for x in own], nuisance)
    before, after = small.resids @ small.resids, large.resids @ large.resids

    found = xp.fit(HEADLINE, frame, context={"W": W}).first_stage.squeeze()

    assert_allclose(found["F"], (before - after) / 2 / (after / large.df), rtol=1e-8)
    assert_allclose(found["partial_r2"], 1 - after / before, rtol=1e-8)
    assert (found["df_num"], found["df_denom"]) == (2, large.df)


@pytest.mark.filterwarnings("ignore:unstable")
def test_impacts_match_the_dense_inverse_and_numerical_derivatives(frame, W):
    result = xp.fit("y ~ x + z + slag(x, W) + spatial(W) | entity", frame, context={"W": W})

    def dense(b):
        effect = np.linalg.inv(np.eye(9) - float(b["spatial(W)"]) * W.values)
        effect = effect @ (float(b["x"]) * np.eye(9) + float(b["slag(x, W)"]) * W.values)
        return np.array([np.trace(effect), effect.sum() - np.trace(effect), effect.sum()]) / 9

    found, expected = result.impacts(), result.delta(dense)
    assert list(found["term"]) == ["x", "z"]
    assert_allclose(found["estimate"].sel(term="x"), expected["estimate"], rtol=1e-10)
    assert_allclose(found["std_error"].sel(term="x"), expected["std_error"], rtol=1e-7)


def test_every_form_of_weights_gives_the_same_fit(frame, W):
    panel = xp.as_panel(frame)
    expected = xp.fit(HEADLINE, frame, context={"W": W}).params
    mixed = W.iloc[[3, 1, 4, 0, 5, 8, 2, 7, 6], ::-1]
    neighbours = {unit: list(row.index[row > 0]) for unit, row in mixed.iterrows()}
    values = {unit: list(row[row > 0]) for unit, row in mixed.iterrows()}
    pysal = libpysal.weights.W(neighbours, values)
    labelled = xr.DataArray(mixed, dims=("i", "other"))
    forms = [mixed, W.values, sparse.coo_matrix(W.values), xp.Weights(W.values, W.index), pysal]
    forms += [libpysal.graph.Graph.from_W(pysal), labelled, labelled.T]
    for weights in forms:
        assert_allclose(
            xp.fit(HEADLINE, panel, context={"W": weights}).params, expected, rtol=1e-10
        )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda W: W.iloc[1:, 1:], "missing 'u00'"),
        (lambda W: W.rename(index={"u03": "U3"}, columns={"u03": "U3"}), "'u03'; extra 'U3'"),
        (lambda W: W.iloc[:, 1:], r"square.*\(9, 8\)"),
        (lambda W: W + np.diag(np.arange(9) == 2), "zero diagonal.*'u02'"),
        (lambda W: W.mask(np.roll(np.diag(np.arange(9) == 4), 1, 1)), "missing or infinite.*'u04'"),
        (lambda W: W * 0, "Every weight"),
        (lambda W: W.values, "has no labels"),
        (lambda W: W * 0 + (1 - np.eye(9)) / 8, r"spatial\(W\) is not identified"),
        (lambda W: "W.csv", "not a matrix of numbers"),
    ],
)
@pytest.mark.parametrize("method", ["d2sls", "dols"])
def test_bad_weights_are_refused(frame, W, spoil, message, method):
    with pytest.raises(xp.PanelError, match=message):
        xp.fit(HEADLINE, frame, method=method, context={"W": spoil(W)})


def test_unlabelled_weights_of_the_wrong_size(frame):
    with pytest.raises(xp.PanelError, match="is 4 x 4, but the panel has 9 units"):
        xp.fit(HEADLINE, xp.as_panel(frame), context={"W": 1 - np.eye(4)})


@pytest.mark.parametrize("formula", [HEADLINE, "y ~ x + slag(x, W) + leads_lags(1) | entity"])
def test_a_missing_neighbour_is_named(frame, W, formula):
    frame = frame[(frame["i"] != "u04") | (frame["t"] != 2000)]
    with pytest.raises(xp.PanelError, match=r"'u04' in 2000.*xp\.balance"):
        xp.fit(formula, frame, context={"W": W})


def test_no_instruments_without_a_regressor_that_varies_between_units(frame, W):
    with pytest.raises(xp.PanelError, match="not identified"):
        xp.fit("y ~ oil + spatial(W) | entity", frame, context={"W": W})


@pytest.mark.parametrize("n", [9, 700])
@pytest.mark.parametrize("radius", [0.9, 1.1])
def test_warns_exactly_when_rho_is_outside_the_stable_range(n, radius, recwarn):
    rng = np.random.default_rng(0)
    W = sparse.csr_array(random_weights(range(n)).values * rng.uniform(1, 9, (n, 1)))
    rho = radius / np.abs(np.linalg.eigvals(W.toarray())).max()
    x = rng.normal(size=(n, 12))
    y = np.linalg.solve(np.eye(n) - rho * W.toarray(), x + 1e-3 * rng.normal(size=x.shape))
    data = xr.Dataset({"y": (("i", "t"), y), "x": (("i", "t"), x)})
    xp.fit("y ~ x + spatial(W) | entity", data, context={"W": W})
    assert any("stable range" in str(each.message) for each in recwarn) == (radius > 1)


def test_warns_of_weak_instruments(frame, W):
    frame["s"] = np.random.default_rng(1).normal(size=len(frame))
    with pytest.warns(xp.PanelWarning) as caught:
        xp.fit("y ~ stationary(s) + spatial(W) | entity", frame, context={"W": W})
    assert any("weak_instruments" in str(each.message) for each in caught)


def test_row_standardize_keeps_the_kind_and_the_labels(W):
    expected = W.values / W.values.sum(axis=1, keepdims=True)
    assert_allclose(xp.row_standardize(W), expected)
    assert_allclose(xp.row_standardize(W.values), expected)
    assert_allclose(xp.row_standardize(sparse.csr_array(W.values)).toarray(), expected)
    assert_allclose(xp.row_standardize(xr.DataArray(W, dims=("a", "b"))), expected)
    assert_allclose(xp.row_standardize(xp.Weights(W.values, W.index)).to_pandas(), expected)
    W.loc["u01"] = 0
    with pytest.warns(xp.PanelWarning, match="'u01' have no neighbours"):
        xp.row_standardize(W)


def test_distance_weights():
    line = pd.DataFrame({"x": [0.0, 1, 2, 5]}, index=list("abcd"))
    nearest = xp.distance_weights(line, k=1).to_pandas()
    assert nearest.values.tolist() == [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 1, 0]]
    cities = pd.DataFrame({"lon": [-0.1278, 2.3522], "lat": [51.5074, 48.8566]}, ["LON", "PAR"])
    inverse = xp.distance_weights(cities, radius=400, power=1, lonlat=True).to_pandas()
    assert 1 / inverse.loc["LON", "PAR"] == pytest.approx(343.56, abs=0.01)
    assert xp.distance_weights(cities, radius=340, lonlat=True).matrix.nnz == 0


def test_equation_43_has_residuals_that_go_with_its_coefficients(frame, W):
    result = xp.fit("y ~ x + size + spatial(W) | time", frame, context={"W": W})
    columns = [frame.x, frame["size"], spatial_lag(frame, frame.y, W)]
    left = (
        frame.y
        - result.params.values @ columns
        - result.effects["time"].sel(t=frame.t.values).values
    )
    assert_allclose(oracle.by_row(result.resids, frame), left, atol=1e-9)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("lag(z) + lag(slag(z, W))", "lag(z) + slag(lag(z), W)"),
        ("stationary(z) + slag(z, W)", "z + slag(z, W)"),
        ("z + stationary(slag(z, W))", "z + slag(z, W)"),
    ],
)
def test_impacts_join_a_regressor_and_its_spatial_lag_however_spelt(frame, W, written, plain):
    found, expected = (
        xp.fit(f"y ~ x + {terms} | entity", frame, method="ols", context={"W": W}).impacts()
        for terms in (written, plain)
    )
    assert found.sizes["term"] == 2
    assert_allclose(found["estimate"], expected["estimate"], rtol=1e-9)


@pytest.mark.parametrize(
    "terms", ["slag(z, W)**2", "s:slag(z, W)", "C(d) + slag(d, W)", "s + slag(exp(s), W)"]
)
def test_impacts_that_cannot_be_added_up_are_refused(frame, W, terms):
    frame = frame.assign(d=(frame.s > 0) * 1)
    result = xp.fit(f"y ~ x + {terms} + spatial(W) | entity", frame, method="ols", context={"W": W})
    with pytest.raises(xp.XPanelError, match="impacts"):
        result.impacts()
    assert "No impacts." in result.summary()
