"""Size and power at T = 10 of the tests whose default lags give way to so short a panel."""

import warnings

import numpy as np
import xarray as xr

import xpanel as xp
from xpanel._utils import tuning

N_UNITS, N_PERIODS, BURN_IN = 30, 10, 30
ROLES = {"entity": "i", "time": "t"}
# Each column's root, moving average and number of replications.
COLUMNS = {"size": (1, 0, 300), "power": (0.5, 0, 100), "size, MA": (1, 0.4, 100)}


def autoregression(shocks, root):
    path = shocks.copy()
    for period in range(1, path.shape[-1]):
        path[..., period] += root * path[..., period - 1]
    return path[..., -N_PERIODS:]


def panels(root, moving_average, replications, has_factor):
    """A batch in which y = x + u, x is a random walk, and u has this root."""
    rng, length = np.random.default_rng(1), N_PERIODS + BURN_IN
    of_u, of_x = rng.normal(size=(2, replications, N_UNITS, length))
    if has_factor:
        loadings = rng.normal(1, 0.5, (replications, N_UNITS, 1))
        of_u += loadings * rng.normal(size=(replications, 1, length))
    of_u[..., 1:] += moving_average * of_u[..., :-1]
    u, x = autoregression(of_u, root), autoregression(of_x, 1)
    dims = ("r", "i", "t")
    labels = {dim: range(size) for dim, size in zip(dims, u.shape, strict=True)}
    return xr.Dataset({"u": (dims, u), "x": (dims, x), "y": (dims, x + u)}, labels)


def cointegration(test):
    return lambda data: xp.coint_test("y ~ x", data, test, progress=False, **ROLES)


# Whether the units share a factor, and the test.
TESTS = {
    "CIPS": (True, lambda data: xp.unit_root("u", data, **ROLES)),
    "CIPS with a trend": (True, lambda data: xp.unit_root("u", data, trend="ct", **ROLES)),
    "Westerlund": (False, cointegration("westerlund")),
    "CCE": (True, cointegration("cce")),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", xp.PanelWarning)
    tuning.TEST_BOOTSTRAP_DRAWS = 39  # The data still decide whether to bootstrap.
    for name, (has_factor, test) in TESTS.items():
        for column, design in COLUMNS.items():
            pvalues = np.asarray(test(panels(*design, has_factor)).pvalue)
            print(f"{name}, {column}:", np.round(100 * (pvalues <= 0.05).mean(axis=0), 1))
