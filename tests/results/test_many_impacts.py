"""Impacts among many units, which are found without a solve for each."""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import xpanel as xp


def test_impacts_of_sparse_weights_match_the_dense_inverse():
    n, rng = 520, np.random.default_rng(0)
    W = 0.7 * np.roll(np.eye(n), 1, axis=1) + 0.3 * np.roll(np.eye(n), -1, axis=1)
    x, error = rng.normal(size=(2, n, 5))
    y = np.linalg.solve(np.eye(n) - 0.5 * W, x + 0.4 * W @ x + error)
    data = xr.Dataset({"x": (("i", "t"), x), "y": (("i", "t"), y)}, {"t": range(5)})
    formula = "y ~ x + slag(x, W) + spatial(W) | entity"
    result = xp.fit(formula, data, context={"W": sparse.csr_array(W)})

    beta, theta, rho = result.params.values
    S = np.linalg.inv(np.eye(n) - rho * W)
    effect = S @ (beta * np.eye(n) + theta * W)
    found = result.impacts().sel(term="x")
    for kind, total in {"direct": np.trace, "total": np.sum}.items():
        gradient = np.array([total(S), total(S @ W), total(S @ W @ effect)]) / n
        own = found.sel(impact=kind)
        assert_allclose(own["estimate"], total(effect) / n, rtol=1e-11)
        assert_allclose(own["std_error"] ** 2, gradient @ result.cov.values @ gradient, rtol=1e-10)
