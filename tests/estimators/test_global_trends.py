"""Interactive effects, CupBC and CupFM, and the choice of the number of factors."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import xpanel as xp
from xpanel.transforms.components import components, factor_criteria

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

HOUSES = "log(price) ~ log(income) + factors(1, integrated=True) | entity"
METHODS = ["ife", "cupbc", "cupfm"]


def trending(n=12, t=30, r=1, seed=0):
    rng = np.random.default_rng(seed)
    common = rng.normal(1, 1, (2, n, r)) @ rng.normal(size=(r, t)).cumsum(axis=1)
    x = rng.normal(size=(n, t)).cumsum(axis=1) + 0.5 * common[0]
    y = 2 * x + 2 * common[1] + rng.normal(size=(n, 1)) + rng.normal(size=(n, t))
    return xr.Dataset({"y": (("i", "t"), y), "x": (("i", "t"), x)}, {"i": range(n), "t": range(t)})


@pytest.fixture(scope="module")
def houses(read):
    return xp.as_panel(read("house_prices_us.csv"), "state", "year")


def test_interactive_effects_reach_phtts_minimum_or_a_lower_one(reference, read):
    for case in reference("interactive_effects")["cases"].values():
        frame = read(case["file"])
        formula = f"{case['y']} ~ {' + '.join(case['x'])} + factors({case['factors']}) | entity"
        entity = "state" if "state" in frame else "country"
        fit = xp.fit(formula, frame, method="ife", entity=entity, time="year")
        rss = float((fit.resids**2).sum())
        if case["best_of_25_starts"]:
            assert_allclose(fit.params, list(case["coef"].values()), rtol=1e-7)
            assert_allclose(rss, case["rss"], rtol=1e-9)
        else:
            assert_allclose(rss, case["lower_rss_found"], atol=1e-5)


def test_clustered_errors_match_xtife(reference, houses):
    expected = reference("global_trends")["cases"]["ife/cluster"]["values"]
    fit = xp.fit(HOUSES, houses, method="ife")
    assert_allclose([fit.params.item(), fit.std_errors.item()], list(expected.values()), rtol=1e-8)


def test_the_specifications_own_values(reference, houses):
    ours = reference("global_trends")["ours"]
    i, t = np.indices(houses.price.shape)
    holed = houses.assign(price=houses.price.where((i + 3 * t) % 11 != 0))
    assert_allclose(xp.fit(HOUSES, holed, method="ife").params, ours["ife_unbalanced"]["coef"])
    assert_allclose(xp.fit(HOUSES, houses, method="cupbc").params, ours["cup"]["cupbc"], atol=1e-5)
    fit = xp.fit(HOUSES, houses, tol=1e-9, max_iter=2000)
    assert_allclose(fit.params, ours["cup"]["cupfm"], rtol=1e-7)
    assert_allclose(fit.std_errors, ours["cup"]["cupfm_se"], rtol=1e-7)


def test_factor_criteria_match_pvars(reference, houses):
    expected = reference("global_trends")["cases"]["factor_count"]["values"]
    change = np.diff(np.log(houses.price.transpose("state", "year").values))
    change -= change.mean(axis=1, keepdims=True)
    sizes = np.array(change.shape)[:, None]
    found = factor_criteria(components(change[None, ..., None], 0)[1], *sizes, 6)
    assert_allclose(-found["ER"][0, 1:4], expected["ER_r1_to_3"], rtol=1e-7)
    assert_allclose(-found["GR"][0, 1:4], expected["GR_r1_to_3"], rtol=1e-7)
    assert_allclose([found[k][0, 2] for k in ("IC1", "IC2")], expected["IC1_to_3_at_r2"][:2])
    assert_allclose(found["IPC1"][0, 2], expected["IPC1_to_3_at_r2"][0])


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("effects", ["entity", "entity + time"])
def test_interactive_effects_equal_a_general_solver(missing, effects):
    data, rng = trending(8, 15), np.random.default_rng(1)
    data["y"] = data.y.where(rng.random(data.y.shape) >= missing)
    y, x = data.y.values, data.x.values

    def errors(p):
        b, a, loadings, factor, g = np.split(p, [1, 9, 17, 32])
        u = y - b * x - a[:, None] - np.outer(loadings, factor) - g * ("time" in effects)
        return u[~np.isnan(u)]

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    runs = [least_squares(errors, np.r_[2, rng.normal(size=46)], **tight) for _ in range(3)]
    best = min(runs, key=lambda run: run.cost)
    fit = xp.fit(f"y ~ x + factors(1) | {effects}", data, method="ife")
    assert_allclose(fit.params, best.x[0], rtol=1e-6)
    assert_allclose((fit.resids**2).sum(), 2 * best.cost, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-4, 1.0, 1e5]))
def test_order_and_units_of_measure_change_nothing(method, seed, scale):
    data, formula = trending(seed=seed), "y ~ x + factors(1, integrated=True) | entity"
    other = data.isel(i=np.random.default_rng(seed).permutation(12)).transpose()
    plain = xp.fit(formula, data, method=method)
    moved = xp.fit(formula, other.assign(x=other.x * scale + 7), method=method)
    assert_allclose(moved.params * scale, plain.params, rtol=1e-6)
    assert_allclose(moved.std_errors * scale, plain.std_errors, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_equals_its_slices_each_with_its_own_number_of_factors(method):
    slices = [trending(30, 40, r, seed=r) for r in (1, 2)]
    formula = "y ~ x + factors('ic', max=4, integrated=True) | entity"
    batch = xp.fit(formula, xr.concat(slices, "draw"), method=method)
    assert batch.glance()["n_factors"].tolist() == [1, 2]
    alone = [xp.fit(formula, each, method=method).params for each in slices]
    assert_allclose(batch.params, alone, rtol=1e-7)


def test_the_corrections_remove_most_of_the_bias_of_endogeneity():
    rng = np.random.default_rng(0)
    step, noise = rng.normal(size=(2, 20, 40, 40))
    trend = rng.normal(2, 1, (20, 40, 1)) * rng.normal(size=(20, 1, 40)).cumsum(axis=2)
    x, dims = step.cumsum(axis=2), ("draw", "i", "t")
    data = xr.Dataset({"x": (dims, x), "y": (dims, 2 * x + trend + 0.6 * step + 0.8 * noise)})
    formula = "y ~ x + factors(1, integrated=True) | entity"
    plain, *corrected = (xp.fit(formula, data, method=m).params.mean() - 2 for m in METHODS)
    assert plain > 0.04
    assert max(np.abs(corrected)) < plain / 2


def test_stationary_factor_fm_points_to_the_integrated_one():
    with pytest.warns(xp.PanelWarning, match="integrated=True"):
        xp.fit("y ~ x + factors(1) | entity", trending(30, 60))


@pytest.mark.parametrize(
    ("terms", "method", "message"),
    [
        ("factors(12)", "ife", "allow at most 11 factors, not 12. Ask for fewer"),
        ("factors('ic')", "ife", "balance"),
        ("factors(1, integrated=True)", "cupfm", "balance"),
        ("factors(1)", "cupbc", "add integrated=True"),
    ],
)
def test_errors_name_the_remedy(terms, method, message):
    data = trending()
    data["y"][3, 4] = np.nan
    with pytest.raises(xp.XPanelError, match=message):
        xp.fit(f"y ~ x + {terms} | entity", data, method=method)


def test_the_house_price_example_runs(shared, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(shared / "data" / "house_prices_us.csv")])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "house_prices.py"))
    printed = capsys.readouterr().out
    assert [
        text for text in ("PANIC", "CDw+", "1.199", "1.297", "UDmax") if text not in printed
    ] == []
