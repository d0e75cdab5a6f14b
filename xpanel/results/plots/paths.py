"""A coefficient along horizons or quantiles, with its pointwise band."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xpanel.errors import XPanelError, suggest
from xpanel.fit.record import Record
from xpanel.fit.windows import WINDOW
from xpanel.methods.mmqr import QUANTILE
from xpanel.results import dynamics
from xpanel.results.derived import coefficient_table
from xpanel.results.plots import canvas
from xpanel.results.plots.canvas import literal
from xpanel.results.wording import estimator_name
from xpanel.spelling import option

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def multipliers(
    record: Record, term: str | None, horizon: int, level: float, ax: Axes | None
) -> Axes:
    term = _chosen(record, term)
    path = dynamics.multipliers(record, horizon, level).sel(term=term)
    ax = canvas.axes(ax)
    drawn = _band(ax, path["horizon"], path)
    long_run = ax.axhline(
        record.params[0, record.terms.index(term)], color=drawn[1].get_color(), ls=":"
    )
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Periods after a lasting rise of one")
    ax.set_ylabel(literal(f"Response of {record.spec.response.label}"))
    name = f"{term}, {canvas.flagged(estimator_name(record), record)}"
    canvas.legend(ax, [(drawn, f"{name}; {canvas.percent(level)} band"), (long_run, "Long run")], 1)
    return ax


def quantiles(record: Record, term: str | None, level: float, ax: Axes | None) -> Axes:
    if not record.has_quantiles or len(record.layout.batch) > 1:
        raise XPanelError(
            "This plot needs a fit of one panel at several quantiles, as by "
            f"{option(method='mmqr', quantiles=[0.1, 0.5, 0.9])}."
        )
    term, parts = _chosen(record, term), dynamics.location_scale(record)
    assert parts is not None
    path = coefficient_table(record, level).sel(term=term).sortby(QUANTILE)
    ax = canvas.axes(ax)
    drawn = _band(ax, path[QUANTILE], path, marker="o")
    mean = parts["estimate"].sel(part="location", term=term).item()
    location = ax.axhline(mean, color=drawn[1].get_color(), ls=":")
    ax.set_xlabel("Quantile")
    ax.set_ylabel(literal(f"Coefficient of {term}"))
    name = canvas.flagged(estimator_name(record), record.one_slice(0))
    canvas.legend(ax, [(drawn, f"{name}; {canvas.percent(level)} band"), (location, "Mean")], 1)
    return ax


def stability(record: Record, term: str | None, level: float, ax: Axes | None) -> Axes:
    if "whole sample" not in record.arrays or len(record.layout.batch) > 1:
        raise XPanelError("This plot needs the result of xp.rolling on one panel.")
    term = _chosen(record, term)
    path, ends = coefficient_table(record, level).sel(term=term), record.layout.batch[WINDOW]
    calendar = record.layout.calendar
    ax = canvas.axes(ax)
    drawn = _band(ax, calendar.times()[calendar.positions[calendar.labels.get_indexer(ends)]], path)
    overall = record.arrays["whole sample"][0, record.terms.index(term)]
    whole = ax.axhline(overall, color=drawn[1].get_color(), ls=":")
    if not calendar.unit and calendar.step % 1 == 0:
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("Last period of the window")
    ax.set_ylabel(literal(f"Coefficient of {term}"))
    name = canvas.flagged(estimator_name(record), record.one_slice(len(ends) - 1))
    band = f"{name}; pointwise {canvas.percent(level)} band, not a test of stability"
    canvas.legend(ax, [(drawn, band), (whole, "Whole sample")], 1)
    return ax


def _chosen(record: Record, term: str | None) -> str:
    if term is None:
        return next((name for name in record.terms if name != "Intercept"), record.terms[0])
    if term not in record.terms:
        raise XPanelError(f"There is no term {term!r}. {suggest(term, record.terms)}")
    return term


def _band(ax: Axes, along: Any, path: xr.Dataset, **style: Any) -> tuple[Any, Any]:
    (line,) = ax.plot(along, path["estimate"], **style)
    ax.axhline(0, **canvas.GUIDE)
    color = line.get_color()
    return ax.fill_between(along, path["lower"], path["upper"], color=color, alpha=0.2, lw=0), line
