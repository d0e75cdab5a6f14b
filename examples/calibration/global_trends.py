"""Estimators and tests for integrated factors on textbook designs, as Markdown tables."""

import argparse
import warnings

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xpanel as xp

from printing import row

SIZES, BURN = ((20, 40), (100, 50)), 30
# The errors' root, their correlation with the regressor's shocks, the loadings' scale, and whether
# the loadings enter x.
DESIGNS = {"A": (0, 0.2, 5, False), "B": (0.6, 0.5, 5, False), "C": (0.6, 0.5, 1, True)}
rng = np.random.default_rng(0)


def panel(**arrays):
    return xr.Dataset({name: (("replication", "i", "t"), a) for name, a in arrays.items()})


def noise(count, n, t, root=0.0):
    return lfilter([1], [1, -root], rng.normal(size=(count, n, t + BURN)))[..., BURN:]


def common(count, n, t, r=1, root=0.0):
    return rng.normal(1, 1, (count, n, r)) @ noise(count, r, t, root)


def global_trend(count, n, t, root, endogeneity, scale, loaded):
    z, own = rng.normal(size=(2, count, n, t + BURN))
    u = lfilter([1], [1, -root], endogeneity * z + np.sqrt(1 - endogeneity**2) * own)[..., BURN:]
    u = u * np.sqrt(rng.uniform(0.5, 1.5, (count, n, 1)))
    F, loadings = noise(count, 1, t).cumsum(axis=2), scale * rng.normal(2, 1, (count, n, 1))
    x = z[..., BURN:].cumsum(axis=2) + (0.4 + loaded * loadings) * F
    return panel(x=x, y=2 * x + loadings * F + u)


def rejected(test):
    pvalue = test.pvalue.isel(statistic=0) if "statistic" in test.pvalue.dims else test.pvalue
    return 100 * (pvalue <= 0.05).mean().item()


def estimators(count):
    row("N, T", "Design", "ife", "cupbc", "cupfm")
    for n, t in SIZES:
        for label, settings in DESIGNS.items():
            data, cells = global_trend(count, n, t, *settings), []
            for method in ("ife", "cupbc", "cupfm"):
                fit = xp.fit("y ~ x + factors(1, integrated=True) | entity", data, method=method)
                error = (fit.params - 2).values
                size = 100 * np.mean(np.abs(error) > 1.96 * fit.std_errors.values)
                cells.append(f"{error.mean():.3f} ({error.std():.3f}) {size:.0f}")
            row(f"{n}, {t}", label, *cells)


def number_of_factors(count):
    x = noise(count, 40, 40).cumsum(axis=2)
    data = panel(x=x, y=x + 2 * common(count, 40, 40, 2).cumsum(axis=2) + noise(count, 40, 40, 0.6))
    for rule in ("ic", "ipc", "gr", "er"):
        fit = xp.fit(f"y ~ x + factors({rule!r}, max=5, integrated=True)", data, method="ife")
        row(rule, 100 * (fit.glance()["n_factors"] == 2).mean())


def tests(count):
    row("Test", "Serial correlation", *(f"{n}, {t}" for n, t in SIZES))
    for test in (panic, cce, cdw, cd_star, jks):
        for root in (0.0, 0.4):
            row(test.__name__, str(root), *(rejected(test((count, *s), root)) for s in SIZES))


def panic(shape, root):
    data = panel(y=(common(*shape, root=root) + noise(*shape, root)).cumsum(axis=2))
    return xp.unit_root("y", data, test="panic", factors=1, lags=1, bootstrap=0)


def cce(shape, root):
    F = noise(shape[0], 1, shape[2], root)
    y, x = ((rng.normal(1, 1, (*shape[:2], 1)) * F + noise(*shape, root)).cumsum(2) for _ in "yx")
    return xp.coint_test("y ~ x", panel(y=x + y, x=x), test="cce", lags=1, bootstrap=0)


def cdw(shape, root):
    u = noise(*shape, root)
    return xp.cd_test("u", panel(u=u - u.mean(axis=1, keepdims=True)), test="cdw")


def cd_star(shape, root):
    return xp.cd_test("u", panel(u=common(*shape, root=root) + noise(*shape, root)), test="cd_star")


def jks(shape, root):
    data = panel(y=noise(*shape, root + 0.4), x=noise(*shape, root + 0.4))
    return xp.granger_test("y ~ x", data, test="jks", bootstrap=0)


if __name__ == "__main__":
    tables = {"estimators": estimators, "factors": number_of_factors, "tests": tests}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--replications", type=int, default=300)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", xp.PanelWarning)
    tables[chosen.table](chosen.replications)
