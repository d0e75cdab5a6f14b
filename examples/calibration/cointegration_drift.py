"""Size of the cointegration tests when series drift, with bootstrap=0 and with the bootstrap."""

import argparse
import warnings

import numpy as np
import xarray as xr

import xpanel as xp

# The drifts of y's own walk and of x, and their spread over units, in standard deviations.
DRIFTS = {"None": (0, 0, 0), "Both": (1, 1, 0), "x alone": (0, 1, 0), "Unequal": (1, 1, 0.5)}
SHOWN = {"pedroni": ["panel v", "group ADF"], "kao": [], "westerlund": ["Gt", "Ga", "Pt", "Pa"]}


def panel(rng, shape, own, of_x, spread):
    """The shocks are correlated, but y is not cointegrated with x."""
    walk, x = (
        (rng.normal(size=shape) + rng.normal(drift, spread, (*shape[:2], 1))).cumsum(axis=-1)
        for drift in (own, of_x)
    )
    dims = ("replication", "i", "t")
    return xr.Dataset({"y": (dims, x + walk), "x": (dims, x)})


def sizes(data, bootstrap):
    for test, names in SHOWN.items():
        pvalues = xp.coint_test("y ~ x", data, test, bootstrap=bootstrap, progress=False).pvalue
        rates = (pvalues <= 0.05).mean("replication")
        yield from np.atleast_1d(rates.sel(statistic=names) if names else rates)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    replications = parser.parse_args().replications
    warnings.simplefilter("ignore", xp.PanelWarning)
    names = [name for test, shown in SHOWN.items() for name in shown or [test.title()]]
    print("| Drift | N |", " | ".join(names), "|\n" + "|---" * (2 + len(names)) + "|")
    for seed, (label, drifts) in enumerate(DRIFTS.items()):
        for n in (20, 100):
            data = panel(np.random.default_rng([seed, n]), (replications, n, 50), *drifts)
            pairs = zip(sizes(data, 0), sizes(data, 59), strict=True)
            cells = " | ".join(f"{100 * a:.0f} / {100 * b:.0f}" for a, b in pairs)
            print(f"| {label} | {n} | {cells} |", flush=True)
