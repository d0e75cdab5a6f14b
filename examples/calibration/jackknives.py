"""Each shortcut jackknife beside a loop of fits without each unit, on the real panels.

The shortcut is the first term of ``cov="robust"``, which is read here by leaving the second out.
A fit counts with the coefficient whose two standard errors differ most.
"""

import argparse
import itertools
import os
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from error_correction import textbook_panels

import xpanel as xp
from xpanel.covariance import robust

from panels import PANELS, real

TWO_WAY, ARDL = "y ~ {} | entity + time", "y ~ {} + ardl(1, 1)"
MEAN_GROUP = {"pooling": "mean_group"}
CALLS = {
    "OLS": (TWO_WAY, {"method": "ols"}),
    "DOLS": ("y ~ {} + leads_lags(1) | entity + time", {}),
    "FM-OLS": (TWO_WAY, {}),
    "Smooth DOLS": (TWO_WAY, {"method": "sdols"}),
    "CCE": ("y ~ {} + csa()", {}),
    "Interactive effects": ("y ~ {} + factors(1) | entity", {"method": "ife"}),
    "Spatial lag": ("y ~ {} + spatial(W) | entity", {}),
    "Mean group, OLS": (TWO_WAY, {"method": "ols", **MEAN_GROUP}),
    "Mean group, CCE": ("y ~ {} + csa()", MEAN_GROUP),
    "Augmented mean group": ("y ~ {} | entity", {"method": "amg", "impose": True}),
    "Median by moments": (TWO_WAY, {"method": "mmqr", "quantiles": 0.5}),
    "Mean group, error correction": (ARDL + " | time", MEAN_GROUP),
    "Pooled Bewley": (ARDL + " | time", {"method": "bewley"}),
    "Common speed": (ARDL + " | time", {"method": "ols"}),
    "CS-ECM": (ARDL + " + csa()", {"method": "ols"}),
    "Dynamic fixed effects": ("y ~ {} + ardl(1, 1, common=True) | time", {}),
}
RESTRICTED = {
    "PMG": (ARDL, {}),
    "pooled Bewley": (ARDL, {"method": "bewley"}),
    "common speed": (ARDL, {"method": "ols"}),
    "dynamic fixed effects": ("y ~ {} + ardl(1, 1, common=True)", {}),
}
WEIGHTS = {"produc": "usaww.csv", "house_prices_us": "usaw49.csv"}
PMG_FORMULAS = [f"y ~ {{}} + ardl({p}, {p}){bar}" for p in (1, 2) for bar in ("", " | time")]


def samples():
    """Each panel with one regressor, and with two where it has them."""
    for name, columns in PANELS.items():
        data = real(name)
        for terms in ("x", "x + z") if columns[-1] else ("x",):
            yield f"{name}, {terms}", data, terms


def without_each_unit(formula, data, options):
    """The coefficients, ``(unit, term)``."""
    fits = (xp.fit(formula, data.drop_sel(i=unit), **options) for unit in data["i"].values)
    return np.array([fit.params.values.ravel() for fit in fits])


def jackknife_errors(estimates):
    return np.sqrt((len(estimates) - 1) * estimates.var(axis=0))


def shortcut_errors(formula, data, options):
    with mock.patch.object(robust, "larger", lambda within, with_common_shocks: within):
        return xp.fit(formula, data, cov="robust", **options).std_errors.values.ravel()


def farthest(ratios):
    return ratios[np.abs(np.log(ratios)).argmax()]


def row(name, ratios):
    values = np.array(list(ratios.values()))
    within = np.count_nonzero((values > 1 / 3) & (values < 3))
    cells = f"{within} of {len(values)} | {np.median(values):.2f} | {values.min():.2f}"
    print(f"| {name} | {cells} | {values.max():.2f} |", flush=True)
    for label, value in ratios.items():
        if not 1 / 3 < value < 3:
            print(f"<!-- {label}: {value:.3g} -->")


def pmg():
    """Also the whole robust error, with its term for common shocks."""
    first_term, whole = {}, {}
    for formula in PMG_FORMULAS:
        for label, data, terms in samples():
            model = formula.format(terms)
            refitted = jackknife_errors(without_each_unit(model, data, {"cov": "model"}))
            key = f"{label}: {model}"
            first_term[key] = farthest(shortcut_errors(model, data, {}) / refitted)
            whole[key] = farthest(xp.fit(model, data).std_errors.values / refitted)
    row("Pooled mean group", first_term)
    row("The same with the term for common shocks", whole)


def others():
    """Against ``cov="jackknife"``, which fits all again but keeps a unit in spatial lags."""
    for name, (formula, options) in CALLS.items():
        ratios = {}
        for label, data, terms in samples():
            model, given = formula.format(terms), dict(options)
            if "spatial" in model:
                if label.split(",")[0] not in WEIGHTS:
                    continue
                given["context"] = {"W": weights(label.split(",")[0])}
            refitted = xp.fit(model, data, cov="jackknife", **given).std_errors.values.ravel()
            ratios[label] = farthest(shortcut_errors(model, data, given) / refitted)
        row(name, ratios)


def hausman():
    """The standard error of the difference from the mean group, with one regressor."""
    ratios = {name: {} for name in RESTRICTED}
    for panel, bar in itertools.product(PANELS, ("", " | time")):
        data, model = real(panel), ARDL.format("x") + bar
        free, free_refits = (
            xp.fit(model, data, **MEAN_GROUP),
            without_each_unit(model, data, MEAN_GROUP),
        )
        for name, (formula, options) in RESTRICTED.items():
            model = formula.format("x") + bar
            bound = xp.fit(model, data, **options)
            statistic = xp.hausman(free, bound).stat.sel(statistic="jackknife").item()
            error = abs((free.params - bound.params).item()) / np.sqrt(statistic)
            gaps = free_refits - without_each_unit(model, data, options)
            ratios[name][panel + bar] = error / jackknife_errors(gaps).item()
    for name, found in ratios.items():
        row(f"Hausman, against {name}", found)


def mean_group():
    """Size, and power against 1.3, where the shortcut and the refits differ most."""
    data = xp.as_panel(textbook_panels(400, 30, 30, common=0.5), "i", "t")
    model = ARDL.format("x") + " | time"
    for cov in ("robust", "jackknife"):
        fit = xp.fit(model, data, cov=cov, **MEAN_GROUP)
        print(cov, *(float((fit.wald(f"x = {null}").pvalue < 0.05).mean()) for null in (1, 1.3)))
    pvalues = xp.hausman(fit, xp.fit(model, data)).pvalue.sel(statistic="jackknife")
    print("Hausman", float((pvalues < 0.05).mean()))


def weights(panel):
    file = Path(os.environ["XPANEL_SHARED"]) / "data" / WEIGHTS[panel]
    return pd.read_csv(file, index_col=0)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pmg, others, hausman, mean_group)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore", xp.PanelWarning)
    part = parts[parser.parse_args().part]
    if part is not mean_group:
        print("| | Within a factor of 3 | Median | Least | Most |\n|---|---|---|---|---|")
    part()
