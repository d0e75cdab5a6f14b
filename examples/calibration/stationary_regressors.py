"""How often FM-OLS warns that a regressor looks stationary, on simulated and real panels."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import xpanel as xp

from panels import PANELS, read
from printing import row

warnings.simplefilter("ignore", xp.PanelWarning)
DRAWS = 200
MODELS = ["| entity", "| entity^month", "+ C(month) | entity", "| entity + time"]
# The AR(1) coefficient, and the amplitude of the cycle in standard deviations of a shock.
SERIES = [(0, 8), (0.5, 8), (0.7, 8), (0.7, 0), (1, 8), (1, 0)]


def flagged(result):
    return [note for note in result.notes if note.code == "stationary_regressor"]


def simulated(n_units, n_periods, ar1, amplitude):
    """Each unit's cycle has a phase of its own."""
    rng, dims = np.random.default_rng(0), ("draw", "i", "t")
    shocks, errors = rng.normal(size=(2, DRAWS, n_units, n_periods))
    time = pd.date_range("1990", periods=n_periods, freq="MS")
    month, phase = time.month.to_numpy(), rng.uniform(0, 2 * np.pi, (n_units, 1))
    x = amplitude * np.sin(np.pi * month / 6 + phase) + lfilter([1], [1, -ar1], shocks)
    variables = {"x": (dims, x), "y": (dims, x + errors)}
    return xr.Dataset(variables, {"i": range(n_units), "t": time, "month": ("t", month)})


print("N, T; AR(1); amplitude; then the percentage of warnings with", MODELS)
for shape in [(3, 48), (10, 120)]:
    for ar1, amplitude in SERIES:
        data = simulated(*shape, ar1, amplitude)
        fits = (xp.fit(f"y ~ x {model}", data, entity="i", time="t") for model in MODELS)
        shares = (100 * len(flagged(fit)) / DRAWS for fit in fits)
        row(f"{shape[0]}, {shape[1]}", str(ar1), amplitude, *shares)

print("Real panels: the regressors that are warned of")
for name, (unit, period, response, *regressors) in PANELS.items():
    terms = " + ".join(f"I({code})" for code in regressors if code)
    for effects in ("entity", "entity + time", "entity[time]"):
        fit = xp.fit(f"I({response}) ~ {terms} | {effects}", read(name), entity=unit, time=period)
        row(name, effects, ", ".join(note.values["variable"] for note in flagged(fit)))
