r"""The dynamics of an error-correction fit: its short run, half-lives and dynamic multipliers.

.. math:: \Delta y_t = \phi (y_{t-1} - \theta' x_t) + \sum_j \lambda_j \Delta y_{t-j}
          + \sum_j \delta_j' \Delta x_{t-j} + e_t

The record's `params` are the long run :math:`\theta`, and its `auxiliary` coefficients are the
rest, with the adjustment :math:`\phi` first. A quantile fit keeps its location and scale as
auxiliary coefficients too, so their table is also made here.
"""

from __future__ import annotations

from itertools import permutations
from typing import Literal

import numpy as np
import xarray as xr

from xpanel._utils.arrays import UNIT, Array, diagonal
from xpanel._utils.errors import XPanelError, require_integer
from xpanel._utils.messages import Listing
from xpanel._utils.notes import NoteKind, warn
from xpanel.covariance.hypothesis import delta_std_errors
from xpanel.estimators.base import QUANTILE, QUANTILE_PARTS
from xpanel.formula.expression import is_call, tree_of, variables
from xpanel.formula.functions import PARTIAL_SUMS
from xpanel.formula.identity import ADJUSTMENT, calls, is_part_of, lag_places, unshifted
from xpanel.formula.powers import product_code
from xpanel.formula.spec import Term
from xpanel.results.curves import polynomial_columns
from xpanel.results.record import Record
from xpanel.results.wald import auxiliary_df, estimate_table, joint_cov_sqrts

MAX_HORIZON = 10_000

TIED_MULTIPLIERS = NoteKind(
    "tied_multipliers",
    "warning",
    "{terms:4} move together, but each multiplier holds the others fixed.",
    "For the effect of the variable, add their paths, each times that term's change.",
)


def short_run(record: Record) -> xr.Dataset | None:
    """The table of the adjustment and the other short-run coefficients, if there are any."""
    if not record.corrects_errors:
        return None
    return _auxiliary_table(record, "term", term=record.auxiliary_terms)


def unit_short_run(record: Record, name: Literal["by_unit", "unit_errors"]) -> xr.DataArray | None:
    """The units' own short-run coefficients, or their standard errors."""
    values = getattr(record.auxiliary, name, None)
    if values is None:
        return None
    return record.label(values, UNIT, "term", term=record.auxiliary_terms)


def adjustment(record: Record) -> xr.Dataset | None:
    """The row of `short_run` for the speed of adjustment, with its half-life and the units'."""
    table = short_run(record)
    if table is None:
        return None
    table = table.sel(term=ADJUSTMENT, drop=True)
    table["half_life"] = half_life(table["estimate"])
    by_unit = unit_short_run(record, "by_unit")
    if by_unit is not None:
        table["unit_half_life"] = half_life(by_unit.sel(term=ADJUSTMENT, drop=True))
    return table


def half_life(phi: xr.DataArray) -> xr.DataArray:
    r"""The h at which :math:`(1 + \phi)^h = 1/2`; NaN unless a gap closes without overshooting."""
    return np.log(0.5) / np.log1p(phi.where((phi > -1) & (phi < 0)))


def multipliers(record: Record, horizon: int, level: float) -> xr.Dataset:
    """The response's path after a lasting unit rise in each term, with delta-method errors."""
    horizon = require_integer("horizon", horizon, 0, MAX_HORIZON)
    auxiliary = record.auxiliary
    if auxiliary is None or not record.corrects_errors:
        raise XPanelError(
            "Multipliers need an error-correction fit. Add ardl(1, 1) to the formula."
        )
    tied = _tied_terms(record)
    if tied:
        warn(TIED_MULTIPLIERS(terms=Listing(tied)))
    coefficients = np.hstack([record.params, auxiliary.params])
    with np.errstate(over="ignore", invalid="ignore"):  # an explosive path
        paths = np.stack([_path(record, coefficients, term, horizon) for term in record.terms], 1)
        values = paths[..., 0]
        gradients = paths[..., 1:].reshape(len(paths), -1, coefficients.shape[1])
        errors = delta_std_errors(gradients, joint_cov_sqrts(record)).reshape(values.shape)
    df, horizons = _df(record, values), range(horizon + 1)
    return estimate_table(record, values, errors, df, level, "term", "horizon", horizon=horizons)


def _tied_terms(record: Record) -> list[str]:
    """The terms that cannot rise while all other columns stay as they are."""
    terms = [term for term in record.spec.plain_terms if term.factors]
    tied = {term for pair in permutations(terms, 2) if _moves_with(*pair) for term in pair}
    for term in terms:
        if any(calls(factor.code, "bs", "cr", "cc", "poly") for factor in term.factors):
            tied.add(term)  # whose own columns move together
        elif term not in tied:  # The data may show a square that is a variable of its own.
            code = product_code([factor.code for factor in term.factors])
            powers = polynomial_columns(record, code, [each for each in terms if each != term])
            if powers:
                tied |= {term, *(column.term for column in powers)}
    return [term.label for term in terms if term in tied]


def _moves_with(one: Term, other: Term) -> bool:
    """Whether `other` holds a series of `one`, or both are functions of one variable."""
    ours, theirs = ([factor.code for factor in term.factors] for term in (one, other))
    if all(is_call(tree_of(code), *PARTIAL_SUMS) for code in (*ours, *theirs)):
        return False  # A rise leaves the sum of the falls as it is.
    names = [
        {name for code in codes for name in variables(tree_of(code))} for codes in (ours, theirs)
    ]
    if names[0] == names[1] and len(names[0]) == 1:
        return True
    series = [unshifted(power.code) for power in one.powers]
    return all(any(is_part_of(each, unshifted(code)) for code in theirs) for each in series)


def _path(record: Record, coefficients: Array, term: str, horizon: int) -> Array:
    """The response to a lasting unit rise in `term`: ``(batch, horizon, 1 + coefficient)``.

    Every quantity in the recursion is a value followed by its derivatives by the `coefficients`
    (forward differentiation), so the gradients are exact.
    """
    n_long_run, labels = len(record.terms), record.auxiliary_terms
    one, *directions = np.eye(1 + coefficients.shape[1])

    def times(place: int, value: Array) -> Array:
        """The coefficient at `place` times `value`, by the product rule."""
        return coefficients[:, place, None] * value + value[..., :1] * directions[place]

    theta = times(record.terms.index(term), one)
    response_lags = lag_places(labels, record.spec.response.label)
    term_lags = lag_places(labels, term)
    level = 0 * theta
    path: list[Array] = []
    changes: list[Array] = []
    for period in range(horizon + 1):
        change = times(n_long_run, level - theta)  # the adjustment
        if period in term_lags:
            change += times(n_long_run + term_lags[period], one)
        change += sum(
            times(n_long_run + place, changes[-lag])
            for lag, place in response_lags.items()
            if lag <= period
        )
        level = level + change
        changes.append(change)
        path.append(level)
    return np.stack(path, axis=1)


def location_scale(record: Record) -> xr.Dataset | None:
    """A quantile fit's slopes of the location and of the scale, which all its quantiles share."""
    if not record.estimator.quantiles:
        return None
    table = _auxiliary_table(record, "part", "term", part=QUANTILE_PARTS)
    return table.isel({QUANTILE: 0}, drop=True) if record.has_quantiles else table


def _auxiliary_table(record: Record, *axes: str, **coords: tuple[str, ...]) -> xr.Dataset:
    """The auxiliary coefficients over `axes`. One that has no `coords` is over the fit's terms."""
    auxiliary = record.auxiliary
    assert auxiliary is not None
    shape = (len(record.params), *(len(coords.get(axis, record.terms)) for axis in axes))
    values = auxiliary.params.reshape(shape)
    errors = np.sqrt(diagonal(auxiliary.cov)[:, len(record.terms) :]).reshape(shape)
    return estimate_table(record, values, errors, _df(record, values), 0.95, *axes, **coords)


def _df(record: Record, values: Array) -> Array | None:
    """`auxiliary_df` for each of `values`."""
    df = auxiliary_df(record)
    if df is None:
        return None
    return np.broadcast_to(df.reshape(-1, *[1] * (values.ndim - 1)), values.shape)
