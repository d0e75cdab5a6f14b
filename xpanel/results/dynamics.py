"""The short run of an error-correction fit, and the location and scale of a quantile fit."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel.arrays import UNIT, Array, diagonal
from xpanel.errors import XPanelError, require_integer
from xpanel.fit.record import Record
from xpanel.formula.dynamics import ADJUSTMENT, lag_places
from xpanel.inference.hypothesis import delta_std_errors
from xpanel.methods.mmqr import PARTS, QUANTILE
from xpanel.results.derived import estimate_table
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
