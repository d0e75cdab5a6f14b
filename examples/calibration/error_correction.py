"""Size and RMSE of the error-correction estimators and their relatives, as Markdown tables.

`worlds` and `bootstrap` use the look-alikes and the cells of real_panels.py. `textbook` has unit
speeds of 0.2 to 0.3 and endogenous errors, with and without a common factor in the shocks.
"""

import argparse
import warnings

import numpy as np
import real_panels
import xarray as xr

import xpanel as xp

from panels import PANELS, look_alikes, real

ARDL, AVERAGES = "y ~ {} + ardl(1, 1) | entity + time", "y ~ {} + ardl(1, 1) + csa(lags=1)"
CALLS = {
    "PMG, xtpmg's errors": (ARDL, {"cov": "model", "small_sample": False}),
    "PMG": (ARDL, {}),
    "PMG, `ardl(2, 2)`": ("y ~ {} + ardl(2, 2) | entity + time", {}),
    "Pooled Bewley": (ARDL, {"method": "bewley"}),
    "Dynamic fixed effects": ("y ~ {} + ardl(1, 1, common=True) | entity + time", {}),
    "Mean group": (ARDL, {"pooling": "mean_group"}),
    "Mean group, robust average": (ARDL, {"pooling": "mean_group", "average": "robust"}),
    "CS-PMG": (AVERAGES, {}),
    "CS-ARDL": (AVERAGES, {"pooling": "mean_group"}),
    "CS-ECM": (AVERAGES, {"method": "ols"}),
    "CS-DL": ("y ~ {} + leads_lags(lags=0, leads=0) + csa(lags=1, response=0)", {}),
    "Augmented mean group": ("y ~ {} | entity", {"method": "amg", "impose": True}),
    "Median by moments": (real_panels.TWO_WAY, {"method": "mmqr", "quantiles": 0.5}),
}
DRAWS = 99
# The common share of the shocks, and T.
TEXTBOOK = ((0, 30), (0, 50), (0.5, 30), (0.5, 50))


def worlds(replications):
    real_panels.CALLS |= CALLS
    real_panels.print_table("", list(CALLS), lambda p, w: look_alikes(real(p), w, replications))


def bootstrapped(data, formula, options):
    """The size, and the median length of the intervals over that of the fit's own."""
    found = []
    for index in range(data.sizes["replication"]):
        fit = xp.fit(formula.format("x"), data.isel(replication=index), **options)
        try:
            table = fit.bootstrap(DRAWS, seed=index, null=1.0, progress=False).squeeze()
        except xp.PanelError:  # no maximum in most draws
            continue
        own = np.ptp(fit.conf_int().values)
        found.append((table["pvalue"] <= 0.05, (table["upper"] - table["lower"]) / own))
    rejected, lengths = np.transpose(found)
    return 100 * rejected.mean(), np.median(lengths)


def bootstrap(replications):
    for world in ("mimic", "spread"):
        panels = [look_alikes(real(name), world, replications) for name in PANELS]
        for name in ("PMG", "Pooled Bewley"):
            sizes, lengths = np.transpose([bootstrapped(data, *CALLS[name]) for data in panels])
            print(
                f"{name}, {world}: {np.median(sizes):.1f} ({sizes.max():.1f}), with intervals "
                f"{np.median(lengths):.2f} times as long",
                flush=True,
            )


def textbook_panels(replications, n, t, common):
    rng, burn_in = np.random.default_rng(0), 50
    speed, rho = (rng.uniform(*ends, (replications, n)) for ends in ((0.2, 0.3), (0.3, 0.7)))
    y, x = np.zeros((2, burn_in + t + 1, replications, n))
    for now in range(1, len(y)):
        v, w = np.sqrt(1 - common) * rng.normal(size=(2, replications, n)) + np.sqrt(
            common
        ) * rng.normal(size=(2, replications, 1))
        x[now] = x[now - 1] + v
        y[now] = y[now - 1] - speed * (y[now - 1] - x[now - 1]) + rho * v + np.sqrt(1 - rho**2) * w
    dims = ("t", "replication", "i")
    return xr.Dataset({"y": (dims, y[-t - 1 :]), "x": (dims, x[-t - 1 :])})


def textbook(replications):
    formula = "y ~ x + ardl(1, 1)"
    for common, t in TEXTBOOK:
        data = xp.as_panel(textbook_panels(replications, 30, t, common), "i", "t")
        fits = {
            name: xp.fit(formula, data, **CALLS[name][1])
            for name in list(CALLS)[:6]
            if CALLS[name][0] == ARDL
        }
        sizes = {name: 100 * (fit.wald("x = 1").pvalue < 0.05).mean() for name, fit in fits.items()}
        sizes["PMG, power against 0.85"] = 100 * (fits["PMG"].wald("x = 0.85").pvalue < 0.05).mean()
        sizes["PMG, 100 x RMSE"] = 100 * np.sqrt(((fits["PMG"].params - 1) ** 2).mean())
        hausman = xp.hausman(fits["Mean group"], fits["PMG"]).pvalue < 0.05
        sizes["Hausman"] = 100 * hausman.sel(statistic="jackknife").mean()
        print(f"common {common}, T = {t}:", {k: round(float(v), 1) for k, v in sizes.items()})


def textbook_bootstrap(replications):
    for common, t in TEXTBOOK:
        data = xp.as_panel(textbook_panels(replications, 30, t, common), "i", "t")
        size = bootstrapped(data, "y ~ x + ardl(1, 1)", {})[0]
        print(f"common {common}, T = {t}: {size:.1f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (worlds, bootstrap, textbook, textbook_bootstrap)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--replications", type=int, default=300)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", xp.PanelWarning)
    parts[chosen.part](chosen.replications)
