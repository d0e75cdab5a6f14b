"""Size and power of the diagnostics on look-alikes of real panels, as a Markdown table.

Tests run at their defaults, but that a default bootstrap makes fewer draws.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import xarray as xr

import xpanel as xp
from xpanel._utils import tuning

from panels import PANELS, look_alikes, real


def pieces(name, replications):
    """Mimic's walks x and stationary errors u, and other walks w that are independent of both."""
    data = look_alikes(real(name), "mimic", replications)
    errors = data.y - data.truth.item() * data.x
    others = look_alikes(real(name), "mimic", replications, seed=1).x
    spread = look_alikes(real(name), "spread", replications, seed=2)
    data = data.assign(u=errors - errors.mean("t"), w=others, y2=spread.y, x2=spread.x)
    data = data.assign(apart=independent(data.u), driftless=driftless(data.x))
    cause = data.w.diff("t").shift(t=1)
    caused = data.u + 0.1 * data.u.std("t").median("i") * cause / cause.std("t").median("i")
    return data.assign(factor=common_factor(data.u), caused=caused)


def common_factor(u):
    """One unit's errors from a distant replication, with loadings N(1, 1), at the typical scale."""
    path = u.isel(i=0, drop=True).roll(replication=-1 - u.sizes["i"])
    loadings = u.isel(t=0, drop=True)
    loadings = loadings.copy(data=np.random.default_rng(0).normal(1, 1, loadings.shape))
    return loadings * path / path.std("t") * u.std("t").median("i")


def independent(u):
    """Each unit from another replication."""
    places = np.add.outer(np.arange(u.sizes["replication"]), np.arange(u.sizes["i"]))
    places = xr.DataArray(places % u.sizes["replication"], dims=("draw", "i"))
    return u.drop_vars("replication").isel(replication=places).rename(draw="replication")


def driftless(x):
    return x - x.diff("t").mean(["t", "replication"]) * x["t"].copy(data=np.arange(x.sizes["t"]))


def cases():
    """Each test under its null, and under an alternative."""
    for test in ("cd", "lm"):
        yield test.upper(), *(partial(dependence, code, test=test) for code in ("apart", "u"))
    yield "CDw", *(partial(after_time_effects, code) for code in ("apart", "u"))
    yield "CD*", *(partial(dependence, f"{e} + factor", test="cd_star") for e in ("apart", "u"))
    for test in ("cips", "ips", "llc", "panic"):
        run = partial(xp.unit_root, test=test)
        yield test.upper(), partial(run, "driftless"), partial(run, "u")
        yield f"{test.upper()}, drifts", partial(run, "x"), partial(run, "u")
        yield f"{test.upper()}, trend", *(partial(run, code, trend="ct") for code in "xu")
    yield "Granger", *(partial(xp.granger_test, f"u ~ diff({cause})") for cause in "wx")
    # Mimic's effects of x on u differ in sign, and cancel in a pooled test.
    formulas = ("u ~ diff(w)", "caused ~ diff(w)")
    yield "JKS", *(partial(xp.granger_test, each, test="jks") for each in formulas)
    formulas = ("y ~ x | entity + time", "y2 ~ x2 | entity + time")
    yield "Slopes", *(partial(xp.slope_test, each) for each in formulas)
    for test in ("kao", "pedroni", "westerlund", "cce"):
        run = partial(xp.coint_test, test=test, progress=False)
        yield (
            test.title().replace("Cce", "CCE"),
            *(partial(run, f"{y} ~ x | entity + time") for y in ("I(x + w)", "y")),
        )


def dependence(code, data, seed, test):
    return xp.cd_test(code, data, test=test, seed=seed if test == "cd_star" else None)


def after_time_effects(code, data, seed):
    return xp.cd_test(data[code] - data[code].mean("i"), test="cdw", seed=seed)


def rejections(test, data):
    """One sample at a time, since the slices of a batch would share their bootstrap's seed."""
    samples = enumerate(data["replication"].values)
    found = [test(data.sel(replication=each), seed=seed).pvalue for seed, each in samples]
    rejected = 100 * (xr.concat(map(xr.DataArray, found), "replication") <= 0.05).mean(
        "replication"
    )
    return rejected if rejected.ndim else rejected.expand_dims(statistic=[""])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--draws", type=int, default=39)
    parser.add_argument("--only", nargs="*", help="the first words of some rows")
    chosen = parser.parse_args()
    tuning.TEST_BOOTSTRAP_DRAWS = chosen.draws
    warnings.simplefilter("ignore", xp.PanelWarning)
    panels = [pieces(name, chosen.replications) for name in PANELS]
    few = {"replication": slice(chosen.replications // 6)}
    print(
        "| Test | Size, median | Size, worst | Power, median | Power, least |\n" + "|---" * 5 + "|"
    )
    for label, null, alternative in cases():
        if chosen.only and label.split(",")[0] not in chosen.only:
            continue
        size = xr.concat([rejections(null, each) for each in panels], "panel")
        power = xr.concat([rejections(alternative, each.isel(few)) for each in panels], "panel")
        for name in size["statistic"].values:
            a, b = size.sel(statistic=name).values, power.sel(statistic=name).values
            shown = f"{np.median(a):.1f} | {a.max():.1f} | {np.median(b):.0f} | {b.min():.0f}"
            print(f"| {label} {name}".rstrip(), f"| {shown} |", flush=True)
