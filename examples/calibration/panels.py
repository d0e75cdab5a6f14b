"""Eight real panels, from the folder that XPANEL_SHARED names, and look-alikes of them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import xpanel as xp

# The unit, the period, the response, the regressor and a second regressor where there is one.
PANELS = {
    "produc": ("state", "year", "log(gsp)", "log(emp)", "log(pc)"),
    "house_prices_us": ("state", "year", "log(price)", "log(income)", "log(pop)"),
    "money_demand": ("country", "year", "m1", "gdp", "R"),
    "pwt91": ("country", "year", "log(rgdpna / emp)", "log(rnna / emp)", "log(emp)"),
    "co2_gdp": ("country", "year", "log(co2pc)", "log(gdppc)", "log(pop)"),
    "feer": ("country", "year", "logreer", "logfeer", None),
    "oecd_consumption": ("country", "year", "c", "y", None),
    "parity": ("country", "time", "ls", "ld", "il"),
}


def read(name):
    file = Path(os.environ["XPANEL_SHARED"]) / "data" / f"{name}.csv"
    return pd.read_csv(file, keep_default_na=False, na_values="")


def real(name):
    """The complete units, as y, x and perhaps z over i and t."""
    unit, period, *codes = PANELS[name]
    frame = read(name)
    columns = {key: frame.eval(code) for key, code in zip("yxz", codes, strict=True) if code}
    table = pd.DataFrame({"i": frame[unit], "t": frame[period], **columns})
    return xp.balance(xp.as_panel(table, "i", "t"))


def look_alikes(data, world, replications, seed=0, terms="x"):
    """With slopes of 1. Without time effects in the fit, the shocks keep what they share."""
    formula = f"y ~ {terms} | entity" + " + time" * (world == "swap")
    slopes = xp.fit(formula, data, method="ols").params
    data = data.assign(
        y=data.y + ((1 - slopes) * data[list(slopes.term.values)].to_dataarray("term")).sum("term")
    )
    fit = xp.fit(formula, data, method="ols")
    return xp.simulate.like(fit, world, replications=replications, seed=seed)


def ragged(data, seed=0):
    """Starts spread over the first 30% of the periods, and 5% of the other cells missing."""
    rng, (n, t) = np.random.default_rng(seed), (data.sizes["i"], data.sizes["t"])
    absent = np.arange(t) < rng.integers(0, int(0.3 * t) + 1, (n, 1))
    absent |= rng.random((n, t)) < 0.05
    kept = data["t"].expand_dims(i=data["i"].values).copy(data=~absent)
    return data.assign({name: data[name].where(kept) for name in "yx"})
