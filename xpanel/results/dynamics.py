"""The short run of an error-correction fit, and the location and scale of a quantile fit.

The slopes in each regime: the first ones, plus their changes at every break so far.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel._utils.arrays import UNIT, Array, diagonal
from xpanel._utils.errors import XPanelError, require_integer
from xpanel.covariance.hypothesis import delta_std_errors
from xpanel.estimators.linear.mmqr import PARTS, QUANTILE
from xpanel.formula.breaks import STEP
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of, variables
from xpanel.formula.identity import ADJUSTMENT, lag_places
from xpanel.results.record import Record
from xpanel.results.refit import stored_panel
from xpanel.results.wald import estimate_table
from xpanel.transforms.linalg import square_root

MAX_HORIZON = 10_000


def short_run(record: Record) -> xr.Dataset | None:
    return (
        _auxiliary_table(record, "term", term=record.auxiliary_terms)
        if record.corrects_errors
        else None
    )


def unit_short_run(record: Record, name: str) -> xr.DataArray | None:
    values = getattr(record.auxiliary, name, None)
    if values is None:
        return None
    return record.label(values, UNIT, "term", term=record.auxiliary_terms)


def adjustment(record: Record) -> xr.Dataset | None:
    if (table := short_run(record)) is None:
        return None
    table = table.sel(term=ADJUSTMENT, drop=True)
    table["half_life"] = half_life(table["estimate"])
    if (by_unit := unit_short_run(record, "by_unit")) is not None:
        table["unit_half_life"] = half_life(by_unit.sel(term=ADJUSTMENT, drop=True))
    return table


def half_life(phi: xr.DataArray) -> xr.DataArray:
    return np.log(0.5) / np.log1p(phi.where((phi > -1) & (phi < 0)))


def location_scale(record: Record) -> xr.Dataset | None:
    if record.method != "mmqr":
        return None
    table = _auxiliary_table(record, "part", "term", part=PARTS)
    return table.isel({QUANTILE: 0}, drop=True) if record.has_quantiles else table


def multipliers(record: Record, horizon: int, level: float) -> xr.Dataset:
    horizon = require_integer("horizon", horizon, 0, MAX_HORIZON)
    if record.auxiliary is None or not record.corrects_errors:
        raise XPanelError(
            "Multipliers need an error-correction fit. Add ardl(1, 1) to the formula."
        )
    coefficients = np.hstack([record.params, record.auxiliary.params])
    with np.errstate(over="ignore", invalid="ignore"):  # an explosive path
        paths = np.stack([_path(record, coefficients, term, horizon) for term in record.terms], 1)
        gradients = paths[..., 1:].reshape(len(paths), -1, coefficients.shape[1])
        errors = delta_std_errors(
            gradients, square_root(np.nan_to_num(record.auxiliary.cov))[:, None]
        )
    values, periods = paths[..., 0], range(horizon + 1)
    return estimate_table(
        record,
        values,
        errors.reshape(values.shape),
        _df(record, values),
        level,
        "term",
        "horizon",
        horizon=periods,
    )


def _path(record: Record, coefficients: Array, term: str, horizon: int) -> Array:
    """The response to a lasting unit rise in `term`, and after it its derivatives by the
    coefficients: ``(batch, horizon, 1 + coefficient)``."""
    k, labels = len(record.terms), record.auxiliary_terms
    one, *directions = np.eye(1 + coefficients.shape[1])

    def times(place: int, value: Array) -> Array:
        """The product rule."""
        return coefficients[:, place, None] * value + value[..., :1] * directions[place]

    theta = times(record.terms.index(term), one)
    own, of_term = (lag_places(labels, each) for each in (record.spec.response.label, term))
    path: list[Array] = []
    changes: list[Array] = []
    for h in range(horizon + 1):
        before = path[-1] if h else 0 * theta
        change = times(k, before - theta)
        if h in of_term:
            change += times(k + of_term[h], one)
        change += sum(times(k + at, changes[-lag]) for lag, at in own.items() if lag <= h)
        changes.append(change)
        path.append(before + change)
    return np.stack(path, axis=1)


def _auxiliary_table(record: Record, *axes: str, **coords: tuple[str, ...]) -> xr.Dataset:
    auxiliary = record.auxiliary
    assert auxiliary is not None
    shape = (len(record.params), *(len(coords.get(axis, record.terms)) for axis in axes))
    values = auxiliary.params.reshape(shape)
    errors = np.sqrt(diagonal(auxiliary.cov)[:, len(record.terms) :]).reshape(shape)
    return estimate_table(record, values, errors, _df(record, values), 0.95, *axes, **coords)


def _df(record: Record, values: Array) -> Array | None:
    """Where the fit's own tests use Student's law, these do so with a degree for each unit."""
    if record.shares is None:
        return None
    df = np.count_nonzero(record.unit_nobs > 0, axis=1) - 1.0
    return np.broadcast_to(df.reshape(-1, *[1] * (values.ndim - 1)), values.shape)


def changes(record: Record) -> dict[str, dict[str, int]]:
    """For each step, in order: the place of the change in each slope."""
    by_step: dict[str, dict[str, int]] = {}
    for place, label in enumerate(record.terms):
        if (match := STEP.search(label)) and label[: match.start()] in record.terms:
            by_step.setdefault(match[1], {})[label[: match.start()]] = place
    if not by_step or record.spec.breaks:  # A batch has numbered its estimated dates.
        return {step: places for step, places in by_step.items() if step.startswith("break")}
    evaluator = Evaluator(stored_panel(record), {}, {})
    steps = [step for step in by_step if set(variables(tree_of(step))) <= evaluator.clock]
    return {
        step: by_step[step] for step in sorted(steps, key=lambda s: -evaluator.numbers(s).sum())
    }


def regimes(record: Record, level: float = 0.95) -> xr.Dataset:
    by_step = changes(record)
    if not by_step and "n_breaks" not in record.statistics:
        raise XPanelError("No slope of this fit shifts, as with breaks(1990) all would.")
    terms = [t for t in record.terms if any(t in each for each in by_step.values())]
    terms = terms or list(record.terms)
    weights = np.zeros((len(by_step) + 1, len(terms), len(record.terms)))
    weights[:, range(len(terms)), list(map(record.terms.index, terms))] = 1
    for order, places in enumerate(by_step.values(), 1):
        weights[order:, list(map(terms.index, places)), list(places.values())] = 1
    rows = weights.reshape(1, -1, len(record.terms))
    shape = (-1, *weights.shape[:2])
    # In a batch, a slice may have fewer breaks than the others.
    absent = np.where(np.isnan(record.params) @ rows[0].T > 0, np.nan, 0.0)
    values = np.nan_to_num(record.params) @ rows[0].T + absent
    errors = delta_std_errors(rows, np.nan_to_num(record.cov_roots)) + absent
    df = record.df_of(rows)
    df = None if df is None else (df + absent).reshape(shape)
    dates = [(match[2] or match[1]).strip("'") for match in map(STEP.search, by_step) if match]
    names = [f"before {dates[0]}" if dates else "all", *(f"from {date}" for date in dates)]
    figures = values.reshape(shape), errors.reshape(shape), df
    return estimate_table(record, *figures, level, "regime", "term", regime=names, term=terms)
