"""Table 1 of Pesaran, Shin and Smith (1999): consumption in 24 OECD countries, 1962-1993.

The file is a long CSV with country, year, c, y and pi. By default it is oecd_consumption.csv among
the reference data that XPANEL_SHARED names.
"""

import argparse
import os

import xpanel as xp

# The long run of income and of inflation, and the adjustment, each with its standard error.
PUBLISHED = {
    "MG": "0.918 (0.027), -0.353 (0.117), -0.306 (0.030)",
    "PMG": "0.904 (0.010), -0.466 (0.063), -0.200 (0.032)",
}

parser = argparse.ArgumentParser(description=__doc__)
usual = os.path.join(os.environ.get("XPANEL_SHARED", "."), "data", "oecd_consumption.csv")
parser.add_argument("file", nargs="?", default=usual)
oecd = xp.read_panel(parser.parse_args().file, "country", "year")

formula = "c ~ y + pi + ardl(1, 1)"
fits = {
    "MG": xp.fit(formula, oecd, pooling="mean_group"),
    "PMG": xp.fit(formula, oecd, cov="model"),
    "DFE": xp.fit("c ~ y + pi + ardl(1, 1, common=True)", oecd),
    "PMG, robust": xp.fit(formula, oecd),
}
print(xp.compare(fits))
for name, figures in PUBLISHED.items():
    print(f"Published {name}: {figures}")
print(xp.hausman(fits["MG"], fits["PMG"]))
print("The paper prints 1.19, which we do not reproduce.")
