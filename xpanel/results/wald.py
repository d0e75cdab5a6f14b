"""Tests and estimates derived from the coefficients: Wald tests and the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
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
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Page, listing
from xpanel.reporting.names import remarks_in_brief
from xpanel.reporting.notes import Remark
from xpanel.reporting.text import number, probability
from xpanel.results.record import Record

Function = Callable[[xr.DataArray], Any]


@dataclass(frozen=True)
class WaldTest(Exports):
    """A Wald statistic, chi-squared with `df` degrees of freedom under `null`.

    If `df_denom` is not None, it is an F statistic with `df` and `df_denom` degrees of freedom.
    """

    null: str
    stat: Any
    df: int
    pvalue: Any
    df_denom: Any = None
    _remarks: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        if isinstance(self.stat, xr.DataArray):
            table = xr.Dataset({"stat": self.stat, "pvalue": self.pvalue})
            law = f"chi2({self.df})"
            if self.df_denom is not None:
                table["df_denom"], law = self.df_denom, f"F({self.df}, df_denom)"
            return f"Wald test of {self.null}: {law}, upper tail\n{table.to_dataframe()}"
        law = "chi2" if self.df_denom is None else "F"
        return (
            f"Wald test of {self.null}: {law}({self._degrees()}) = {self.stat:.4g}, "
            f"p = {self.pvalue:.4g}"
        )

    def _repr_html_(self) -> str | None:
        if isinstance(self.stat, xr.DataArray):
            return None  # a notebook then shows the text
        return super()._repr_html_()

    def tidy(self) -> pd.DataFrame:
        """One row for each slice."""
        figures = {"stat": self.stat, "df": self.df, "pvalue": self.pvalue}
        figures |= {} if self.df_denom is None else {"df_denom": self.df_denom}
        if isinstance(self.stat, xr.DataArray):
            return xr.Dataset(figures).to_dataframe()
        return pd.DataFrame([figures])

    def _pages(self) -> list[Page]:
        if isinstance(self.stat, xr.DataArray):
            raise XPanelError("A table needs the test of one fit. For a batch, use tidy().")
        rows = [
            ["Null", "Chi-squared" if self.df_denom is None else "F", "df", "p-value"],
            [self.null, number(self.stat), self._degrees(), probability(self.pvalue)],
        ]
        return [Page("Wald test", [listing(rows), [Remark(*each) for each in self._remarks]])]

    def _degrees(self) -> str:
        return str(self.df) if self.df_denom is None else f"{self.df}, {self.df_denom:.1f}"


def wald(record: Record, hypothesis: str | Sequence[str] | Function) -> WaldTest:
    if callable(hypothesis):
        gaps, gradients, _ = _linearised(record, hypothesis)
        null, accuracy = "a function of the coefficients = 0", 1e-7
    else:
        matrix, values = read_restrictions(hypothesis, record.terms, record.codes)
        # In a batch, a slice may lack the terms of a break that others have.
        absent = np.where(np.isnan(record.params) @ np.abs(matrix.T) > 0, np.nan, 0.0)
        gaps, gradients = np.nan_to_num(record.params) @ matrix.T + absent - values, matrix[None]
        accuracy = 1e-13
        null = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
    roots = np.nan_to_num(record.cov_roots) if record.spec.breaks else record.cov_roots
    stat, q = wald_statistic(gaps, gradients, roots, accuracy), gaps.shape[1]
    if np.isnan(stat).all():
        raise XPanelError(
            "The covariance of these restrictions is singular, as when one follows from the "
            "others, or with fewer clusters than restrictions. Test fewer at once, or choose "
            "another cov."
        )
    said = () if record.layout.batch else tuple(remarks_in_brief(record))
    if record.shares is None:
        pvalue = special.chdtrc(q, stat)
        return WaldTest(null, record.scalar(stat), q, record.scalar(pvalue), None, said)
    stat, df = hotelling(stat, gradients, record.shares)
    pvalue = special.fdtrc(q, df, stat)
    return WaldTest(null, record.scalar(stat), q, record.scalar(pvalue), record.scalar(df), said)


def coefficient_table(record: Record, level: float = 0.95) -> xr.Dataset:
    return estimate_table(record, record.params, record.errors, record.df, level, "term")


def function_table(
    record: Record, values: Array, gradients: Array, level: float, /, *axes: str, **coords: Any
) -> xr.Dataset:
    """Functions of the coefficients, by the delta method. `gradients` has one more axis."""
    rows = gradients.reshape(len(values), -1, len(record.terms))
    errors, df = delta_std_errors(rows, record.cov_roots).reshape(values.shape), record.df_of(rows)
    df = None if df is None else df.reshape(values.shape)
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
    """Estimates with their standard errors, tests against zero and intervals."""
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
            weights = read_restrictions(key, terms, terms)[0]
            if np.count_nonzero(weights) != 1 or weights.sum() != 1:
                raise FormulaError(f"There is no term {key!r}. {suggest(key, terms)}")
            key = terms[int(weights.argmax())]
        return self.sel(term=key, drop=True)


def delta(record: Record, function: Function, level: float) -> xr.Dataset:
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
