"""A regressor's order is judged net of the model's effects and of seasons."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xpanel as xp

pytestmark = pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")


def monthly(walk, dated=False, n_units=12, cycle=lambda month: 8 * np.sin(np.pi * month / 6)):
    rng = np.random.default_rng(0)
    month = np.arange(120) % 12 + 1
    shocks, errors = rng.normal(size=(2, n_units, 120))
    x = cycle(month) + (shocks.cumsum(axis=1) if walk else shocks)
    time = pd.date_range("1990", periods=120, freq="MS") if dated else range(120)
    variables = {"x": (("i", "t"), x), "y": (("i", "t"), 0.3 * x + errors)}
    return xr.Dataset(variables, {"t": time, "month": ("t", month)})


def is_flagged(formula, data, **options):
    notes = xp.fit(formula, data, **options).notes
    return any(n.code == "stationary_regressor" and n.values["variable"] == "x" for n in notes)


SEASONAL_MODELS = [
    "y ~ x | entity^month",
    "y ~ x | entity + month",
    "y ~ x | entity + time",
    "y ~ x + C(month) | entity[time]",
    "y ~ x + sin(np.pi * time / 6) + cos(np.pi * time / 6) | entity",
    "y ~ x + sin(np.pi * month / 6) + cos(np.pi * month / 6) | entity",
    "y ~ x | entity[sin(np.pi * time / 6), cos(np.pi * time / 6)]",
]


@pytest.mark.parametrize("formula", SEASONAL_MODELS)
@pytest.mark.parametrize("n_units", [12, 110])
def test_the_models_own_seasons_do_not_hide_a_stationary_regressor(formula, n_units):
    assert is_flagged(formula, monthly(False, n_units=n_units))
    assert not is_flagged(formula, monthly(True, n_units=n_units))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {}),
        ("", {"pooling": "mean_group"}),
        ("", {"method": "sdols"}),
        ("", {"method": "dgls"}),
        ("+ leads_lags(1)", {}),
        ("+ factors(1)", {}),
    ],
)
def test_every_long_run_estimator_sees_through_the_calendars_seasons(terms, options):
    formula = f"y ~ x {terms} | entity"
    assert is_flagged(formula, monthly(False, dated=True), **options)
    spiked = monthly(True, dated=True, cycle=lambda month: 30.0 * (month == 12))
    assert not is_flagged(formula, spiked, **options)


@pytest.mark.parametrize(("walk", "order"), [(False, "I(0)"), (True, "I(1)")])
def test_diagnose_tests_a_series_less_its_seasons(walk, order):
    lines = str(xp.diagnose("y ~ x | entity^month", monthly(walk))).splitlines()
    (row,) = [line for line in lines if line.split()[:1] == ["x"] and "less seasons" in line]
    assert row.endswith(order)


def short_record(walk, n_periods, period, n_units=30):
    """A few years of a seasonal regressor, with its harmonics and months stored beside it."""
    rng, time = np.random.default_rng(0), np.arange(n_periods)
    angle = 2 * np.pi * time / period
    shocks, errors = rng.normal(size=(2, n_units, n_periods))
    x = 8 * np.sin(angle + 0.4) + (shocks.cumsum(axis=1) if walk else shocks)
    shared = {"s": np.sin(angle), "c": np.cos(angle), "month": (time % period * 12 // period)}
    variables = {"x": (("i", "t"), x), "y": (("i", "t"), 0.3 * x + errors)}
    return xr.Dataset(variables | {k: ("t", v) for k, v in shared.items()}, {"t": time})


@pytest.mark.parametrize("model", ["+ s + c | entity", "+ C(month) | entity", "| entity^month"])
@pytest.mark.parametrize(("n_periods", "period"), [(24, 12), (104, 52.18), (730, 365.25)])
def test_two_years_of_seasons_do_not_hide_a_stationary_regressor(model, n_periods, period):
    assert is_flagged(f"y ~ x {model}", short_record(False, n_periods, period))
    assert not is_flagged(f"y ~ x {model}", short_record(True, n_periods, period))


def test_a_stored_harmonic_is_not_taken_for_a_walk_but_a_shared_walk_is():
    data = short_record(True, 260, 52.18)
    data["oil"] = ("t", np.random.default_rng(1).normal(size=260).cumsum())
    notes = xp.fit("y ~ x + s + c + oil | entity", data).notes
    assert {n.values["variable"] for n in notes if n.code == "stationary_regressor"} == {"s", "c"}
