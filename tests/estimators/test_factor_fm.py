from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel import simulate


@pytest.fixture
def data():
    one = simulate.bai_kao(30, 40, var_lambda=4, mean_lambda=1).squeeze()
    return one.assign(z=simulate.bai_kao(30, 40, seed=1).squeeze().x)


def demeaned(values):
    return values - values.mean(axis=1, keepdims=True)


def written_out(data, r, steps):
    """Section 1 of the paper, one unit at a time. Also gives bias-corrected OLS."""
    y, x = data.y.values, np.stack([data.x, data.z], axis=-1)
    n, s = len(y), y.shape[1] - 1
    b = ols = np.linalg.lstsq(demeaned(x).reshape(-1, 2), demeaned(y).ravel())[0]
    dx, y, x = np.diff(x, axis=1), demeaned(y[:, 1:]), demeaned(x[:, 1:])
    ahead = np.arange(s) - np.arange(s)[:, None]
    kernel = np.maximum(1 - ahead / 6, 0) * (ahead >= 0)
    for _ in range(steps):
        e = y - x @ b
        f = np.linalg.svd(e)[2][:r].T * np.sqrt(s)
        loadings = e @ f / s
        w = [np.column_stack([f, e[i] - f @ loadings[i], dx[i]]) for i in range(n)]
        delta = np.mean([each.T @ kernel @ each / s for each in w], axis=0)
        omega = delta + delta.T - np.mean([each.T @ each / s for each in w], axis=0)
        inverse, mix = np.linalg.inv(omega[-2:, -2:]), np.column_stack([loadings, np.ones(n)])
        g = mix @ omega[:-2, -2:] @ inverse
        plus = mix @ delta[-2:, :-2].T - g @ delta[-2:, -2:].T
        moments = sum(x[i].T @ (y[i] - dx[i] @ g[i]) - s * plus[i] for i in range(n))
        b = np.linalg.solve(np.einsum("ita,itb->ab", x, x), moments)
    given = omega[:-2, :-2] - omega[:-2, -2:] @ inverse @ omega[-2:, :-2]
    c = np.einsum("ia,ab,ib->i", loadings, given[:r, :r], loadings) + given[r, r]
    bias = 6 / (s + 1) * inverse @ (delta[-2:, :-2] - omega[-2:, :-2] / 2) @ mix.mean(axis=0)
    return b, 6 * c.mean() * inverse / (n * s**2), ols - bias, f @ loadings.T


@pytest.mark.parametrize("r", [0, 1, 2])
def test_equals_the_written_out_estimators(data, r):
    formula = f"y ~ x + z + factors({r})"
    params, cov, corrected, common = written_out(data, r, 1)
    result = xp.fit(formula, data, method="2sfm")
    assert_allclose(result.params, params, rtol=1e-9)
    assert_allclose(result.cov, cov, rtol=1e-9)
    assert_allclose(result.factors.values[1:] @ result.loadings.values.T, common, atol=1e-9)
    assert_allclose(xp.fit(formula, data, method="bcols").params, corrected, rtol=1e-9)

    result = xp.fit(formula, data)
    params, cov, *_ = written_out(data, r, result.glance()["iterations"].item())
    assert (result.method, result.converged) == ("cupfm", True)
    assert_allclose(result.params, params, rtol=1e-9)
    assert_allclose(result.cov, cov, rtol=1e-9)


def test_bai_kao_table_2_with_the_replication_switch():
    estimators = {
        "ols": {"formula": "y ~ x | entity", "method": "ols"},
        "2sfm": {"method": "2sfm", "double_count": True},
        "naive": {"formula": "y ~ x + factors(0)", "method": "2sfm"},
        "cup": {"double_count": True, "max_iter": 20},
    }
    design = partial(simulate.bai_kao, 20, 20)
    found = simulate.monte_carlo(design, estimators, replications=500, progress=False).squeeze()
    gaps = abs(found["bias"] - [-0.045, -0.019, -0.022, -0.001])
    assert (gaps < 0.002 + 2 * found["bias_se"]).all()


def test_the_criterion_finds_the_true_number_of_factors():
    data = simulate.bai_kao(40, 40, replications=10)
    assert (xp.fit("y ~ x + factors('ic')", data).glance()["n_factors"] == 1).all()
    with pytest.warns(xp.PanelWarning, match="most_factors: .* allowed, 1"):
        xp.fit("y ~ x + factors('ic', max=1)", data.isel(replication=0))


def test_warns_without_convergence(data):
    with pytest.warns(xp.PanelWarning, match="not_converged: .* in 1 steps"):
        assert not xp.fit("y ~ x + factors(1)", data, max_iter=1).converged


def test_integrated_factors_point_to_csa(data):
    walk = data.z.isel(i=0, drop=True)
    with pytest.warns(xp.PanelWarning, match=r"integrated_factors: .*csa\(\)"):
        xp.fit("y ~ x + factors(1)", data.assign(y=data.y + walk * (data.i % 5)), method="2sfm")


def test_other_effects_default_to_the_sample_sandwich(data):
    assert xp.fit("y ~ x + factors(1) | entity + time", data).glance()["cov"].item() == "sandwich"
    with pytest.raises(xp.FormulaError, match="Use cov='sandwich'"):
        xp.fit("y ~ x + factors(1) | entity[time]", data, cov="model")


def test_refusals(data):
    with pytest.raises(xp.FormulaError, match="linear relations"):
        xp.fit("y ~ x + x**2 + factors(1)", data)
    with pytest.raises(xp.PanelError, match="at most 29 factors, not 50"):
        xp.fit("y ~ x + factors(50)", data)
    with pytest.raises(xp.PanelError, match=r"3 in 7.*xp\.balance"):
        xp.fit("y ~ x + factors(1)", data.assign(y=data.y.where((data.i != 3) | (data.t != 7))))


def test_public_principal_components_match_the_svd(data):
    found = xp.transforms.principal_components(data.y, 2)
    left, values, right = np.linalg.svd(demeaned(data.y.values))
    assert_allclose(
        found.loadings.values @ found.factors.values.T, left[:, :2] * values[:2] @ right[:2]
    )
    assert_allclose(found.share, values[:2] ** 2 / (values**2).sum())
