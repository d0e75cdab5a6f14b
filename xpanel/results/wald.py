"""Inference on functions of the coefficients: Wald tests, the delta method, and their tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import suggest
from xpanel.covariance.hypothesis import (
    critical_value,
    delta_std_errors,
    hotelling,
    numerical_jacobian,
    two_sided_pvalue,
    wald_statistic,
)
from xpanel.formula.restrictions import read_restrictions
from xpanel.results.record import Record

Function = Callable[[xr.DataArray], Any]


# The relative accuracy of gradients, below which restrictions count as dependent.
_EXACT, _NUMERICAL = 1e-13, 1e-7


class WaldStatistic(NamedTuple):
    """A Wald test of `df` restrictions in each slice: chi-squared, or F with a `df_denom`."""

    null: str
    stat: Array
    df: int
    pvalue: Array
    df_denom: Array | None = None


def wald(record: Record, hypothesis: str | Sequence[str] | Function) -> WaldStatistic:
    """Test g(b) = 0 by :math:`g' (G V G')^{-1} g`, with G the gradient of g and V the covariance.

    If the covariance has degrees of freedom of its own, this is scaled to Hotelling's F.
    """
    if callable(hypothesis):
        null = "a function of the coefficients = 0"
        gaps, gradients, _ = _linearised(record, hypothesis)
        accuracy = _NUMERICAL
    else:
        matrix, values = read_restrictions(hypothesis, record.terms, record.codes)
        null = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
        gaps, gradients = linear_combinations(record.params, matrix) - values, matrix[None]
        accuracy = _EXACT
    cov_roots = np.nan_to_num(record.cov_roots) if record.spec.breaks else record.cov_roots
    stat = wald_statistic(gaps, gradients, cov_roots, accuracy)
    if np.isnan(stat).all():
        raise XPanelError(
            "The covariance of these restrictions is singular, as when one follows from the "
            "others, or with fewer clusters than restrictions. Test fewer at once, or choose "
            "another cov."
        )
    df = gaps.shape[1]
    if record.shares is None:
        return WaldStatistic(null, stat, df, special.chdtrc(df, stat))
    stat, df_denom = hotelling(stat, gradients, record.shares)
    return WaldStatistic(null, stat, df, special.fdtrc(df, df_denom, stat), df_denom)


def linear_combinations(params: Array, rows: Array) -> Array:
    """``params @ rows.T``, and NaN only where a row uses a coefficient that is NaN.

    In a batch, a slice may lack the terms of a break that others have.
    """
    uses_missing = np.isnan(params) @ np.abs(rows.T) > 0
    return np.where(uses_missing, np.nan, np.nan_to_num(params) @ rows.T)


def coefficient_table(record: Record, level: float = 0.95) -> xr.Dataset:
    """The `estimate_table` of the coefficients themselves, over ``term``."""
    return estimate_table(record, record.params, record.errors, record.df, level, "term")


def function_table(
    record: Record, values: Array, gradients: Array, level: float, /, *axes: str, **coords: Any
) -> xr.Dataset:
    """Functions of the coefficients, by the delta method. `gradients` has one more axis."""
    rows = gradients.reshape(len(values), -1, len(record.terms))
    errors = delta_std_errors(rows, record.cov_roots).reshape(values.shape)
    df = record.df_of(rows)
    if df is not None:
        df = df.reshape(values.shape)
    return estimate_table(record, values, errors, df, level, *axes, **coords)


def estimate_table(
    record: Record,
    values: Array,
    errors: Array,
    df: Array | None,
    level: float,
    *axes: str,
    **coords: Any,
) -> xr.Dataset:
    """Estimates with their standard errors, tests against zero and intervals.

    The arrays are over the batch and `axes`, which `coords` label. Without `df`, the tests use the
    normal distribution.
    """
    margin = critical_value(level, df) * errors
    t = ratio(values, errors, np.nan)
    columns = {
        "estimate": values,
        "std_error": errors,
        "tstat": t,
        "pvalue": two_sided_pvalue(t, df),
        "lower": values - margin,
        "upper": values + margin,
    }
    if df is not None:
        columns["df"] = df
    labelled = {name: record.label(each, *axes, **coords) for name, each in columns.items()}
    return xr.Dataset(labelled, attrs={"level": level})


class _Coefficients(xr.DataArray):
    """Coefficients over ``term`` that can also be indexed by a term's label, as in ``b["x"]``."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str) or key in self.coords:
            return super().__getitem__(key)
        terms = list(self.indexes["term"])
        if key not in terms:
            # Another spelling of a term reads as a restriction on that term alone.
            weights = read_restrictions(key, terms, terms)[0]
            if np.count_nonzero(weights) != 1 or weights.sum() != 1:
                raise FormulaError(f"There is no term {key!r}. {suggest(key, terms)}")
            key = terms[int(weights.argmax())]
        return self.sel(term=key, drop=True)


def delta(record: Record, function: Function, level: float) -> xr.Dataset:
    """The user's `function` of the coefficients, with its delta-method errors."""
    if not callable(function):
        raise XPanelError("delta takes a function, as in result.delta(lambda b: b['x'] / b['z']).")
    values, gradients, is_scalar = _linearised(record, function)
    if is_scalar:
        return function_table(record, values[:, 0], gradients, level)
    return function_table(record, values, gradients, level, "value", value=range(values.shape[1]))


def _linearised(record: Record, function: Function) -> tuple[Array, Array, bool]:
    """A function's values and gradients at the estimate, and whether it gives a single number."""
    template = xr.DataArray(np.zeros(len(record.terms)), {"term": list(record.terms)})
    shapes = []

    def on_rows(params: Array) -> Array:
        """The function at each row of `params`: ``(row, value)``."""
        returned = [function(_Coefficients(template.copy(data=row))) for row in params]
        try:
            numbers = np.array(returned, dtype=float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if not numbers.size or any(each is None for each in returned):
            raise XPanelError("The function must return a number or a list of numbers.")
        if np.asarray(returned).dtype == bool:
            raise XPanelError("The function must return numbers: write b['x'] - 1 for b['x'] == 1.")
        shapes.append(numbers.shape[1:])
        return numbers.reshape(len(params), -1)

    values = on_rows(record.params)
    return values, numerical_jacobian(on_rows, record.params, record.cov), shapes[0] == ()
