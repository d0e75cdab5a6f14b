"""Size and power of the diagnostics without a bootstrap, on textbook designs."""

import argparse
import warnings
from functools import partial

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xpanel as xp

SIZES = [(20, 30), (100, 50)]
AT_ONCE = 100


def noise(rng, shape, serial):
    """Units differ in scale. With `serial`, an AR(1) with coefficient 0.4."""
    shocks = rng.normal(size=(*shape[:2], shape[2] + 20)) * rng.uniform(0.5, 1.5, (*shape[:2], 1))
    return lfilter([1], [1, -0.4 * serial], shocks)[..., 20:]


def persistent(shocks, root):
    return lfilter([1], [1, -root], shocks)


def dependence(rng, shape, serial, false):
    factor = rng.uniform(0, 0.6, (*shape[:2], 1)) * rng.normal(size=(shape[0], 1, shape[2]))
    return {"y": noise(rng, shape, serial) + false * factor}


def unit_root(rng, shape, serial, false):
    return {"y": persistent(noise(rng, shape, serial), 0.8 if false else 1)}


def unit_root_with_factor(rng, shape, serial, false):
    factor = rng.uniform(0.5, 1.5, (*shape[:2], 1)) * noise(rng, (shape[0], 1, shape[2]), serial)
    return {"y": persistent(noise(rng, shape, serial) + factor, 0.8 if false else 1)}


def stationarity(rng, shape, serial, false):
    return {"y": noise(rng, shape, serial) + false * 0.1 * rng.normal(size=shape).cumsum(axis=-1)}


def cointegration(rng, shape, serial, false):
    x = noise(rng, shape, serial).cumsum(axis=-1)
    return {"x": x, "y": x + persistent(noise(rng, shape, serial), 0.7 if false else 1)}


def slopes(rng, shape, serial, false):
    x = rng.normal(size=shape).cumsum(axis=-1)
    return {
        "x": x,
        "y": x * (1 + false * 0.1 * rng.normal(size=(*shape[:2], 1))) + noise(rng, shape, serial),
    }


def causality(rng, shape, serial, false):
    x = persistent(rng.normal(size=shape), 0.5)
    return {
        "x": x,
        "y": persistent(noise(rng, shape, serial) + false * 0.15 * np.roll(x, 1, -1), 0.5),
    }


def cases():
    unit_root_test, coint_test, slope_test, granger_test = (
        partial(test, bootstrap=0)
        for test in (xp.unit_root, xp.coint_test, xp.slope_test, xp.granger_test)
    )
    for test in ("cd", "lm"):
        yield "", dependence, lambda d, test=test: xp.cd_test(d.y, test=test)
    for test in ("llc", "ips", "fisher"):
        yield test.title(), unit_root, lambda d, test=test: unit_root_test(d.y, test=test)
    yield "Hadri", stationarity, lambda d: xp.unit_root(d.y, test="hadri")
    yield "", unit_root_with_factor, lambda d: unit_root_test(d.y)
    for test in ("pedroni", "kao", "westerlund"):
        yield test.title(), cointegration, partial(coint_test, "y ~ x", test=test)
    yield "Pedroni, quadratic", cointegration, partial(coint_test, "y ~ x + x**2")
    yield "Slopes", slopes, lambda d: slope_test("y ~ x", d)
    yield "Slopes, robust", slopes, lambda d: slope_test("y ~ x", d, robust=True)
    yield "Granger", causality, lambda d: granger_test("y ~ x", d)


def rejections(design, test, n, t, serial, false, replications):
    """The share of 5% tests that reject, for each statistic."""
    rng, found = np.random.default_rng([n, t, serial, false]), []
    for _ in range(replications // AT_ONCE):
        series = design(rng, (AT_ONCE, n, t), serial, false)
        result = test(xr.Dataset({k: (("replication", "i", "t"), v) for k, v in series.items()}))
        found.append((result.pvalue < 0.05).mean("replication"))
    names = (
        result.pvalue["statistic"].values
        if result.pvalue.ndim > 1
        else [result.title.split(" test")[0]]
    )
    return dict(zip(names, np.atleast_1d(np.mean(found, axis=0)), strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", xp.PanelWarning)
    columns = [(n, t, serial) for serial in (False, True) for n, t in SIZES]
    print(
        "| Statistic |", " | ".join(f"{n}, {t}{', AR' * serial}" for n, t, serial in columns), "|"
    )
    print("|---" * (1 + len(columns)) + "|")
    for family, design, test in cases():
        cells = [
            [rejections(design, test, *c, false, chosen.replications) for false in (False, True)]
            for c in columns
        ]
        for name in cells[0][0]:
            shown = (f"{100 * size[name]:.1f} / {100 * power[name]:.0f}" for size, power in cells)
            label = (
                f"{family} {name}" if family and len(cells[0][0]) > 1 else name.removesuffix("'s")
            )
            print(f"| {label} |", " | ".join(shown), "|", flush=True)
