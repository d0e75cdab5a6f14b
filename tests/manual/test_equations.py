"""The equations on the estimators' pages, in plain NumPy, give what `xp.fit` gives."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, stats

import xpanel as xp

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")

N, T = 48, 17
RELATION = "log(gsp) ~ log(emp)"


@pytest.fixture(scope="module")
def series(produc):
    return np.log(produc.gsp.values), np.log(produc.emp.values)


def less(values, *columns):
    H = np.column_stack([np.ravel(column) for column in columns])
    return values - (H @ np.linalg.lstsq(H, values.ravel())[0]).reshape(values.shape)


def demeaned(values):
    return values - values.mean(axis=1, keepdims=True)


def two_way(values):
    return demeaned(demeaned(values).T).T


def discounted(rate):
    """Right-multiplied, it sums the present and the past; its transpose, the future."""
    return np.triu(linalg.toeplitz(rate ** np.arange(T)))


def long_run(z, bandwidth):
    """Each unit's Omega and Delta of ``(unit, time, column)``, with the Bartlett kernel."""
    n = z.shape[1]
    gamma = [z[:, : n - j].mT @ z[:, j:] / n for j in range(bandwidth)]
    delta = sum((1 - j / bandwidth) * each for j, each in enumerate(gamma))
    return delta + delta.mT - gamma[0], delta


def assert_gives(result, estimate, variance):
    assert_allclose([result.params.item(), result.cov.item()], [estimate, variance], rtol=1e-7)


def test_smooth_dols_and_the_robust_covariance(produc, series):
    y, x = map(two_way, series)
    v = np.c_[np.zeros(N), demeaned(np.diff(x))]
    past = discounted(np.exp(-6 / T))
    controls = [two_way(each) for each in (v, v @ past, v @ past.T)]
    y, x = less(y, *controls), less(x, *controls)
    A = np.sum(x**2)
    beta = np.sum(x * y) / A
    u = y - beta * x
    a = np.vecdot(x, u) / (A - np.vecdot(x, x))
    rho = np.sum(u[:, 1:] * u[:, :-1]) / np.sum(u[:, :-1] ** 2) + 2 / T
    s = (u - rho * np.c_[np.zeros(N), u[:, :-1]]) * (x / A @ discounted(rho).T)
    V = (N - 1) / N * a @ a + max(np.sum(s.sum(axis=0) ** 2) - np.sum(s**2), 0)

    result = xp.fit(f"{RELATION} | entity + time", produc, method="sdols")

    assert_gives(result, beta, V)
    df = 1 / np.sum((np.vecdot(x, x) / A) ** 2) - 1
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(beta) / V**0.5, df), rtol=1e-6)


def test_fmols(produc, series):
    v = np.diff(series[1])
    y, x = (demeaned(each[:, 1:]) for each in series)
    A = np.sum(x**2)
    omega_i, delta_i = long_run(np.dstack([y - x * np.sum(x * y) / A, v]), 4)
    omega, delta = omega_i.mean(axis=0), delta_i.mean(axis=0)
    rho = omega[1, 0] / omega[1, 1]
    beta = (np.sum(x * (y - v * rho)) - x.size * (delta[1, 0] - delta[1, 1] * rho)) / A
    given_v = omega_i[:, 0, 0] - omega_i[:, 0, 1] ** 2 / omega_i[:, 1, 1]

    result = xp.fit(f"{RELATION} | entity", produc, bandwidth=4)

    assert_gives(result, beta, given_v @ np.vecdot(x, x) / A**2)


def test_dols(produc, series):
    v = np.diff(series[1])
    own = [[np.ones(T - 3), row[:-2], row[1:-1], row[2:]] for row in v]
    y, x = (np.array([less(each[i, 2:-1], *own[i]) for i in range(N)]) for each in series)
    A = np.sum(x**2)
    beta = np.sum(x * y) / A
    omega = long_run((y - beta * x)[..., None], 3)[0].ravel()
    V = x.size / (x.size - 4 * N - 1) * omega @ np.vecdot(x, x) / A**2

    options = {"kernel": "bartlett", "bandwidth": 3, "prewhiten": False}
    assert_gives(xp.fit(f"{RELATION} + leads_lags(1) | entity", produc, **options), beta, V)


def test_pooled_cce(produc, series):
    H = [np.ones(T), *(each.mean(axis=0) for each in series)]
    y, x = (np.array([less(row, *H) for row in each]) for each in series)
    S = np.vecdot(x, x)
    own = np.vecdot(x, y) / S
    V = N / (N - 1) * np.sum((S * (own - own.mean())) ** 2) / S.sum() ** 2
    assert_gives(xp.fit(f"{RELATION} + csa()", produc), np.sum(x * y) / S.sum(), V)


def test_interactive_effects_and_one_corrected_step(produc, series):
    result = xp.fit(f"{RELATION} + factors(1) | entity", produc, method="ife")
    y, x = map(demeaned, series)
    beta = result.params.item()
    L, _, F = np.linalg.svd(y - beta * x)
    M_L, F = np.eye(N) - np.outer(L[:, 0], L[:, 0]), F[0]
    Z, u = M_L @ x @ (np.eye(T) - np.outer(F, F)), M_L @ (y - beta * x)
    ZZ = np.sum(Z**2)
    assert_gives(result, np.sum(Z * y) / ZZ, N / (N - 1) * np.sum(np.vecdot(Z, u) ** 2) / ZZ**2)

    h = demeaned(np.dstack([np.diff(M_L @ x), np.tile(np.diff(F), (N, 1))]))
    x_bar, F = demeaned((M_L @ x)[:, 1:]), F[1:] - F[1:].mean()
    Z = x_bar - np.outer(x_bar @ F, F) / (F @ F)
    omega, delta = (each.mean(axis=0) for each in long_run(np.dstack([u[:, 1:], h]), 6))
    g = inv(omega[1:, 1:]) @ omega[1:, 0]
    D_x, D_F = delta[1:, 0] - delta[1:, 1:] @ g
    bias = (T - 1) * (N * D_x - x_bar.sum(axis=0) @ F / (F @ F) * D_F)
    step = (np.sum(Z * (demeaned((y - beta * x)[:, 1:]) - h @ g)) - bias) / np.sum(Z**2)
    cupbc = xp.fit(f"{RELATION} + factors(1, integrated=True) | entity", produc, method="cupbc")
    assert_gives(cupbc, beta + step, (omega[0, 0] - omega[0, 1:] @ g) / np.sum(Z**2))


def test_pooled_mean_group_and_bewley(produc, series):
    y, x = series
    d, lagged, X = (
        np.array([less(each[i], np.ones(T - 1), np.diff(x[i])) for i in range(N)])
        for each in (np.diff(y), y[:, :-1], x[:, 1:])
    )
    pmg = xp.fit(f"{RELATION} + ardl(1, 1)", produc, cov="model")
    g = lagged - X * pmg.params.item()
    phi = np.vecdot(g, d) / np.vecdot(g, g)
    variance = np.mean((d - phi[:, None] * g) ** 2, axis=1)
    loglik = -(T - 1) / 2 * np.sum(1 + np.log(2 * np.pi * variance))
    XMX = np.vecdot(X, X) - np.vecdot(X, g) ** 2 / np.vecdot(g, g)
    assert_allclose(pmg.glance()["loglik"], loglik)
    assert_allclose(1 / pmg.cov.item(), (T - 5) / (T - 1) * np.sum(phi**2 / variance * XMX))

    Z = np.array([less(X[i], d[i] - less(d[i], X[i], lagged[i])) for i in range(N)])
    theta = np.sum(Z * lagged) / np.sum(Z**2)
    V = np.sum(np.vecdot(Z, lagged - X * theta) ** 2) / np.sum(Z**2) ** 2
    assert_gives(xp.fit(f"{RELATION} + ardl(1, 1)", produc, method="bewley"), theta, V)


def test_quantiles_by_moments(produc, series):
    y, x = map(two_way, series)
    tau, n, w = 0.7, N * T, x / np.sum(x**2)
    b = np.sum(w * y)
    e = y - b * x
    c = np.sum(w * abs(e))
    s = abs(e) - two_way(abs(e)) + c * x
    z = stats.norm.ppf(tau)
    width = np.cbrt(1.5 * (stats.norm.ppf(0.975) * stats.norm.pdf(z)) ** 2 / (2 * z**2 + 1) / n)
    low, q, high = np.quantile(e / s, [tau - width, tau, tau + width], method="inverted_cdf")
    f = 2 * width / (high - low)
    both = e + q * (2 * e * ((e >= 0) - np.mean(e >= 0)) - s)
    h = w * both + c / n * ((tau - (e <= q * s + 1e-12)) / f - both / s.mean())

    result = xp.fit(f"{RELATION} | entity + time", produc, method="mmqr", quantiles=tau)

    assert_gives(result, b + q * c, np.sum(h.sum(axis=1) ** 2))


def test_one_step_with_a_stationary_factor(produc, series):
    y, x = map(demeaned, series)
    start, v = np.sum(x * y) / np.sum(x**2), np.diff(series[1])
    y, x = demeaned(y[:, 1:]), demeaned(x[:, 1:])
    F = np.linalg.svd(y - start * x)[2][0]
    loadings = (y - start * x) @ F
    z = np.dstack([np.tile(F, (N, 1)), y - start * x - np.outer(loadings, F), v])
    omega, delta = (each.mean(axis=0) for each in long_run(z, 6))
    rho = (omega[2, 0] * loadings + omega[2, 1]) / omega[2, 2]
    delta_plus = delta[2, 0] * loadings + delta[2, 1] - delta[2, 2] * rho
    beta = np.sum(x * (y - v * rho[:, None]) - delta_plus[:, None]) / np.sum(x**2)
    of_F, of_u = np.diag(omega)[:2] - omega[2, :2] ** 2 / omega[2, 2]
    V = 6 * np.mean(loadings**2 * of_F + of_u) / (N * (T - 1) ** 2 * omega[2, 2])
    assert_gives(xp.fit(f"{RELATION} + factors(1) | entity", produc, method="2sfm"), beta, V)


def test_spatial_two_stage_least_squares(produc, series):
    W = produc.W.values
    y, x, Wy, Wx = map(two_way, (*series, W @ series[0], W @ series[1]))
    H, R = np.dstack([x, Wy - less(Wy, Wx, x)]), np.dstack([x, Wy])
    bread = inv((H.mT @ H).sum(axis=0))
    beta = bread @ np.tensordot(y, H)
    omega = long_run((y - R @ beta)[..., None], 3)[0]
    V = N * T / ((N - 1) * (T - 1) - 2) * bread @ (omega * (H.mT @ H)).sum(axis=0) @ bread

    options = {"kernel": "bartlett", "bandwidth": 3, "prewhiten": False}
    result = xp.fit(f"{RELATION} + spatial(W) | entity + time", produc, **options)

    assert_allclose(result.params, beta, rtol=1e-7)
    assert_allclose(result.cov, V, rtol=1e-7)


def test_the_largest_f_of_one_break(produc, series):
    y, x = map(demeaned, series)
    steps = [np.tile(np.arange(T) >= date, (N, 1)) for date in range(2, T - 1)]
    R = min(np.sum(less(y, x, demeaned(d), demeaned(d * series[1])) ** 2) for d in steps)
    F = (np.sum(less(y, x) ** 2) - R) / 2 / (R / (N * T - N - 1 - 2))
    test = xp.break_test(f"{RELATION} | entity", produc, method="ols", bootstrap=19)
    assert_allclose(test.stat.sel(statistic="supF(1)"), F, rtol=1e-7)
