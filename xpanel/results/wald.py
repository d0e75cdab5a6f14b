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
    as_hotelling,
    critical_value,
    delta_std_errors,
    hotelling,
    numerical_jacobian,
    two_sided_pvalue,
    wald_statistic,
)
from xpanel.formula.restrictions import column_identity, read_restrictions
from xpanel.results.record import Record
from xpanel.transforms.linalg import square_root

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

    If the covariance has degrees of freedom of its own, this is scaled to Hotelling's F. In an
    error-correction fit, b goes on with the adjustment and the short run.
    """
    if callable(hypothesis):
        null = "a function of the coefficients = 0"
        gaps, gradients, _ = _linearised(record, hypothesis)
        accuracy = _NUMERICAL
    else:
        matrix, values = read_restrictions(hypothesis, *_names(record))
        null = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
        gaps, gradients = linear_combinations(_all_params(record), matrix) - values, matrix[None]
        accuracy = _EXACT
    cov_sqrts = np.nan_to_num(record.cov_sqrts) if record.spec.breaks else record.cov_sqrts
    has_short_run = _has_short_run(record, gradients)
    if has_short_run:
        cov_sqrts = joint_cov_sqrts(record)
    else:
        gradients = gradients[..., : len(record.terms)]
    stat = wald_statistic(gaps, gradients, cov_sqrts, accuracy)
    if np.isnan(stat).all():
        raise XPanelError(
            "The covariance of these restrictions is singular, as when one follows from the "
            "others, or with fewer clusters than restrictions. Test fewer at once, or choose "
            "another cov."
        )
    df = gaps.shape[1]
    if record.shares is None:
        return WaldStatistic(null, stat, df, special.chdtrc(df, stat))
    if has_short_run:
        stat, df_denom = as_hotelling(stat, df, _joint_df(record, gradients).min(axis=1))
    else:
        stat, df_denom = hotelling(stat, gradients, record.shares)
    return WaldStatistic(null, stat, df, special.fdtrc(df, df_denom, stat), df_denom)


def _all_params(record: Record) -> Array:
    """The coefficients, and after them an error-correction fit's adjustment and short run."""
    auxiliary = record.auxiliary
    if auxiliary is None or not record.corrects_errors:
        return record.params
    return np.hstack([record.params, auxiliary.params])


def _names(record: Record) -> tuple[list[str], list[str]]:
    """The labels and codes of `_all_params`. A name that both runs have means the long run."""
    labels, codes = list(record.terms), list(record.codes)
    taken = set(map(column_identity, codes))
    for label in record.auxiliary_terms if record.corrects_errors else ():
        if column_identity(label) in taken:
            label = f"short-run {label}"
        labels.append(label)
        # One that cannot be read as a column, as with a space in a name, is typed in backticks.
        codes.append(f"`{label}`" if column_identity(label) == label else label)
    return labels, codes


def _has_short_run(record: Record, gradients: Array) -> bool:
    return bool(np.nan_to_num(gradients[..., len(record.terms) :]).any())


def joint_cov_sqrts(record: Record) -> Array:
    """As `Record.cov_sqrts`, for the coefficients followed by the auxiliary ones."""
    assert record.auxiliary is not None
    return square_root(np.nan_to_num(record.auxiliary.cov))[:, None]


def auxiliary_df(record: Record) -> Array | None:
    """The units or clusters less one in each slice, if the fit's own tests use Student's t."""
    shares = record.shares
    return None if shares is None else shares.any(axis=(2, 3)).sum(axis=1) - 1.0


def _joint_df(record: Record, gradients: Array) -> Array:
    """For each of ``(batch, row, coefficient)``, the fewer of its long and short run's."""
    k, of_short_run = len(record.terms), auxiliary_df(record)
    of_long_run = record.df_of(gradients[..., :k])  # NaN for a row without the long run
    assert of_long_run is not None
    assert of_short_run is not None
    return np.fmin(of_long_run, np.where(gradients[..., k:].any(-1), of_short_run[:, None], np.nan))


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
    """Functions of the coefficients, by the delta method.

    `gradients` has one more axis: the coefficients, and perhaps after them the short run.
    """
    rows = gradients.reshape(len(values), -1, gradients.shape[-1])
    if _has_short_run(record, rows):
        errors = delta_std_errors(rows, joint_cov_sqrts(record)).reshape(values.shape)
        df = None if record.shares is None else _joint_df(record, rows)
    else:
        rows = rows[..., : len(record.terms)]
        errors = delta_std_errors(rows, record.cov_sqrts).reshape(values.shape)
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
    """Coefficients over ``term`` that can also be indexed by a term's label, as in ``b["x"]``.

    Only a label reaches the short run, whose codes and values are in ``encoding["short_run"]``.
    """

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str) or key in self.coords:
            return super().__getitem__(key)
        own = list(self.indexes["term"])
        beside = self.encoding.get("short_run", {})
        terms, codes = [*own, *beside], [*own, *(code for code, _ in beside.values())]
        if key not in terms:
            # Another spelling of a term reads as a restriction on that term alone.
            weights = read_restrictions(key, terms, codes)[0]
            if np.count_nonzero(weights) != 1 or weights.sum() != 1:
                raise FormulaError(f"There is no term {key!r}. {suggest(key, terms)}")
            key = terms[int(weights.argmax())]
        return self.sel(term=key, drop=True) if key in own else xr.DataArray(beside[key][1])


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
    k, (labels, codes), shapes = len(record.terms), _names(record), []

    def labelled(row: Array) -> _Coefficients:
        coefficients = _Coefficients(template.copy(data=row[:k]))
        coefficients.encoding["short_run"] = {
            labels[at]: (codes[at], row[at]) for at in range(k, len(row))
        }
        return coefficients

    def on_rows(params: Array) -> Array:
        """The function at each row of `params`: ``(row, value)``."""
        returned = [function(labelled(row)) for row in params]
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

    params, auxiliary = _all_params(record), record.auxiliary
    cov = auxiliary.cov if auxiliary is not None and record.corrects_errors else record.cov
    values = on_rows(params)
    return values, numerical_jacobian(on_rows, params, cov), shapes[0] == ()
