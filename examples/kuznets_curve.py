"""Do CO2 emissions per person turn down as a country gets richer?

Given a path, as in ``python kuznets_curve.py curve.png``, this also draws the curves there.
"""

import sys

import numpy as np

import xpanel as xp

world = xp.balance(xp.datasets.load("co2"))  # the 97 countries with every year from 1960 to 2010
curve = "log(co2pc) ~ log(gdppc) + log(gdppc)**2"

result = xp.fit(f"{curve} | entity + time", world)
print(result.summary())

fits = {
    "FM-OLS": result,
    "DOLS": xp.fit(f"{curve} + leads_lags(2) | entity + time", world),
    "Smooth DOLS": xp.fit(f"{curve} | entity + time", world, method="sdols"),
    "CCE": xp.fit(f"{curve} + csa()", world),
}
print("\nThe peak, in 2011 US$ per person, with its 95% interval:")
for name, each in fits.items():
    if each.wald("log(gdppc)**2 = 0").pvalue > 0.05:
        print(f"  {name:13}no significant curvature")
        continue
    point = each.turning_points("log(gdppc)").isel(point=0)
    peak, low, high = (float(np.exp(point[key])) for key in ("estimate", "lower", "upper"))
    where = "inside" if point["in_sample"] else "outside"
    print(f"  {name:13}{peak:10,.0f}  ({low:,.0f} to {high:,.0f}), {where} the sample")

if len(sys.argv) > 1:
    ax = fits["FM-OLS"].plot.curve()
    fits["CCE"].plot.curve(ax=ax)
    ax.set_title("CO2 emissions and income per person: 97 countries, 1960 to 2010")
    ax.figure.savefig(sys.argv[1], dpi=100)
