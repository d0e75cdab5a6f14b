"""Size and power of the break test, and the quality of estimated dates, as Markdown tables."""

import argparse
import warnings

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xpanel as xp

from panels import PANELS, look_alikes, real
from printing import row

TWO_WAY, ONE_WAY, AVERAGES = "y ~ x | entity + time", "y ~ x | entity", "y ~ x + csa() | entity"
# The formula, and the settings of `textbook`.
DESIGNS = {
    "White, exogenous errors": (ONE_WAY, {"root": 0, "endogeneity": 0}),
    "AR(0.6), endogenous": (ONE_WAY, {}),
    "AR(0.8), x drifts": (ONE_WAY, {"root": 0.8, "drift": 0.5}),
    "Slopes with sd 0.3": (ONE_WAY, {"spread": 0.3}),
    "Stationary factor, drift": (ONE_WAY, {"factor": 0.6, "drift": 0.5}),
    "Stationary factor, time effects": (TWO_WAY, {"factor": 0.6}),
    "I(1) factor, csa()": (AVERAGES, {"factor": 1.0}),
}


def textbook(n, t, count, root=0.6, endogeneity=0.5, drift=0.0, spread=0.0, factor=None):
    rng, shape = np.random.default_rng(0), (count, n, t + 30)
    step, own = rng.normal(size=(2, *shape))
    shocks = endogeneity * step + np.sqrt(1 - endogeneity**2) * own
    u = lfilter([1], [1, -root], shocks) * np.sqrt(rng.uniform(0.5, 1.5, (count, n, 1)))
    x = np.cumsum(step[..., 30:] + drift, axis=2)
    if factor is not None:
        path = lfilter([1], [1, -factor], rng.normal(size=(count, 1, t + 30)))
        u = u + rng.normal(1, 1, (count, n, 1)) * path
        x = x + (factor == 1) * rng.normal(1, 1, (count, n, 1)) * path[..., 30:]
    y = rng.normal(1, spread, (count, n, 1)) * x + u[..., 30:]
    dims = ("replication", "i", "t")
    return xr.Dataset({"y": (dims, y), "x": (dims, x)}, {"t": range(t)})


def shifted(data, change, bend=False):
    """The slope rises at mid-sample. The units' lines bend there, or all turn about one point."""
    middle = data.sizes["t"] // 2
    pivot = data.x.isel(t=middle, drop=True)
    after = data["t"].copy(data=np.arange(data.sizes["t"]) >= middle)
    return data.assign(y=data.y + change * after * (data.x - (pivot if bend else pivot.mean("i"))))


def tests(formula, data, **options):
    """One sample at a time, so that each has its own signs."""
    return [
        xp.break_test(formula, data.isel(replication=seed), bootstrap=199, seed=seed, **options)
        for seed in range(data.sizes["replication"])
    ]


def rejected(found):
    return 100 * np.mean([each.pvalue.sel(statistic="UDmax") <= 0.05 for each in found])


def on_real_panels(count):
    row("Panel", "World", "Size", "Power, jump", "Power, bend", "Inconclusive")
    for world, formula in (("mimic", TWO_WAY), ("spread", TWO_WAY), ("trends", AVERAGES)):
        for name in PANELS:
            data = look_alikes(real(name), world, count)
            few, null = data.isel(replication=slice(count // 6)), tests(formula, data)
            power = [rejected(tests(formula, shifted(few, 1, bend))) for bend in (False, True)]
            blind = 100 * np.mean([each.details["inconclusive"] for each in null])
            row(name, world, rejected(null), *power, blind)


def on_textbook_designs(count):
    row("Design", "Size at 20 x 40", "Size at 100 x 50")
    for label, (formula, settings) in DESIGNS.items():
        sizes = [textbook(n, t, count, **settings) for n, t in ((20, 40), (100, 50))]
        row(label, *(rejected(tests(formula, data)) for data in sizes))
    row("levels='entity'", rejected(tests(TWO_WAY, textbook(20, 40, count), levels="entity")))


def dates(count):
    row("Change", "Right number, test", "Right number, BIC", "Exact date", "Coverage", "Length")
    for change in (0, 0.05, 0.1, 0.2):
        data = shifted(textbook(20, 40, count), change)
        formulas = [f"y ~ x + breaks({rule!r}) | entity + time" for rule in ("test", "bic")]
        found = [xp.fit(each, data, method="sdols").glance()["n_breaks"] for each in formulas]
        test = xp.break_test(TWO_WAY, data, max_breaks=1, bootstrap=19)
        date, (low, high) = test.dates.values.ravel(), test.date_intervals.values.reshape(-1, 2).T
        shares = [*(each == (change > 0) for each in found), date == 20, (low <= 20) & (high >= 20)]
        row(str(change), *(100 * np.mean(each) for each in shares), np.mean(high - low + 1))


if __name__ == "__main__":
    tables = {"real": on_real_panels, "textbook": on_textbook_designs, "dates": dates}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--replications", type=int, default=300)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", xp.PanelWarning)
    tables[chosen.table](chosen.replications)
