"""A whole study, from two downloads to a PDF: do emissions fall once a country is rich enough?

Usage: python examples/study.py FOLDER. It needs the plot extra, and pdflatex for the last step.
"""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

import xpanel as xp

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
with contextlib.chdir(folder):
    # These stand in for the downloads: a row for each country and year, and a column for each year.
    source = xp.datasets.load("co2")
    source["gdppc"].to_dataframe().dropna().to_csv("income.csv")
    source["co2pc"].rename(country="Country Name").to_pandas().to_csv("emissions.csv")

    income = xp.read_panel("income.csv", entity="country", time="year")
    emissions = xp.read_panel("emissions.csv", entity="Country Name", time="year", name="co2pc")
    world = xp.balance(xp.join(income, emissions))
    labels = {"log(co2pc)": "Log CO₂", "log(gdppc)": "Log income", "log(gdppc)**2": "Log income²"}
    variables, curve = ["log(co2pc)", "log(gdppc)"], "log(co2pc) ~ log(gdppc) + log(gdppc)**2"

    described = xp.describe(world, variables, labels=labels, caption="The data")
    roots = xp.unit_root_table(world, variables, trend="ct", labels=labels, caption="Unit roots")
    cointegration = [
        xp.coint_test(f"{curve} | entity + time", world, "pedroni", bootstrap=199),
        xp.coint_test(f"{curve} | entity + time", world, "westerlund", bootstrap=199),
    ]
    fits = {
        "FM-OLS": xp.fit(f"{curve} | entity", world),
        "DOLS": xp.fit(f"{curve} + leads_lags(2) | entity", world),
        "CCE": xp.fit(f"{curve} + csa()", world),
        "Smooth DOLS": xp.fit(f"{curve} | entity + time", world, method="sdols"),
    }
    rows = {"CDw+ of the residuals": lambda fit: xp.cd_test(fit, test="cdw")}
    tables = [
        described,
        xp.compare(xp.cd_test(variables, world), labels=labels, caption="Cross-section dependence"),
        roots,
        xp.compare(cointegration, caption="Cointegration"),
        xp.compare(fits, labels=labels, rows=rows, caption="The long-run relation"),
    ]
    described.plot().figure.savefig("series.pdf")
    fits["Smooth DOLS"].plot.curve().figure.savefig("curve.pdf")

    figure = r"\begin{figure}\includegraphics[width=\linewidth]{%s}\caption{%s}\end{figure}"
    figures = [figure % ("series", "Emissions per head"), figure % ("curve", "The fitted curve")]
    head = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    parts = [head, *(table.to_latex() for table in tables), *figures, r"\end{document}"]
    Path("study.tex").write_text("\n".join(parts), encoding="utf-8")
    tables[-1].to_docx("estimates.docx")
    print(*tables, sep="\n\n")
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-interaction=batchmode", "study"], check=True)
