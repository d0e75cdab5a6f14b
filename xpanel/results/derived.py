"""Tests and estimates derived from the coefficients: Wald, the delta method, turning points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xpanel.arrays import Array, ratio
from xpanel.errors import FormulaError, XPanelError, suggest
from xpanel.fit.record import Record
from xpanel.formula.expression import read_expression, spell, tree_of, variables
from xpanel.formula.integrated import is_part_of
from xpanel.formula.lexer import lex
from xpanel.formula.restrictions import read_restrictions
from xpanel.formula.spec import bare
from xpanel.inference.hypothesis import (
    critical_value,
    delta_std_errors,
    hotelling,
    numerical_jacobian,
    two_sided_pvalue,
    wald_statistic,
)
from xpanel.results import markup
from xpanel.results.text import number, probability


@dataclass(frozen=True)
class WaldTest:
    """A Wald statistic, chi-squared with `df` degrees of freedom under `null`.

    If `df_denom` is not None, it is an F statistic with `df` and `df_denom` degrees of freedom.
    """

    null: str
    stat: Any
    df: int
    pvalue: Any
    df_denom: Any = None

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
        rows = [
            ["Null", "Chi-squared" if self.df_denom is None else "F", "df", "p-value"],
            [self.null, number(self.stat), self._degrees(), probability(self.pvalue)],
        ]
        return markup.frame(markup.heading("Wald test"), markup.table(rows))

    def _degrees(self) -> str:
        return str(self.df) if self.df_denom is None else f"{self.df}, {self.df_denom:.1f}"


def wald(record: Record, hypothesis: str | Sequence[str]) -> WaldTest:
    matrix, values = read_restrictions(hypothesis, record.terms, record.codes)
    stat = wald_statistic(record.params, record.roots, matrix, values)
    if np.isnan(stat).all():
        raise XPanelError(
            "The covariance of these restrictions is singular, as with fewer clusters than "
            "restrictions. Test fewer at once, or choose another cov."
        )
    null = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
    q = len(values)
    if record.shares is None:
        return WaldTest(null, record.scalar(stat), q, record.scalar(special.chdtrc(q, stat)))
    stat, df = hotelling(stat, matrix, record.shares)
    pvalue = special.fdtrc(q, df, stat)
    return WaldTest(null, record.scalar(stat), q, record.scalar(pvalue), record.scalar(df))


def coefficient_table(record: Record, level: float = 0.95) -> xr.Dataset:
    return _table(record, record.params, record.errors, record.df, level, "term")


def function_table(
    record: Record, values: Array, gradients: Array, level: float, /, *axes: str, **coords: Any
) -> xr.Dataset:
    """Functions of the coefficients, by the delta method. `gradients` has one more axis."""
    rows = gradients.reshape(len(values), -1, len(record.terms))
    errors, df = delta_std_errors(rows, record.roots).reshape(values.shape), record.df_of(rows)
    df = None if df is None else df.reshape(values.shape)
    return _table(record, values, errors, df, level, *axes, **coords)


def _table(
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


def delta(record: Record, function: Callable[[xr.DataArray], Any], level: float) -> xr.Dataset:
    if not callable(function):
        raise XPanelError("delta takes a function, as in result.delta(lambda b: b['x'] / b['z']).")
    template = xr.DataArray(np.zeros(len(record.terms)), {"term": list(record.terms)})
    shapes = []

    def on_rows(params: Array) -> Array:
        found = [function(_Coefficients(template.copy(data=row))) for row in params]
        try:
            numbers = np.array(found, dtype=float)
        except (TypeError, ValueError):
            raise XPanelError("The function must return a number or a list of numbers.") from None
        shapes.append(numbers.shape[1:])
        return numbers.reshape(len(params), -1)

    values = on_rows(record.params)
    gradients = numerical_jacobian(on_rows, record.params, record.cov)
    if shapes[0] == ():
        return function_table(record, values[:, 0], gradients, level)
    return function_table(record, values, gradients, level, "value", value=range(values.shape[1]))


def curved_variables(record: Record) -> list[str]:
    """The variables that have powers among the terms."""
    return [name.removeprefix("range ") for name in record.arrays if name.startswith("range ")]


def polynomial_terms(record: Record, variable: str) -> tuple[str, dict[int, int]]:
    """The canonical spelling of `variable`, and the place among the terms of each of its powers."""
    spec = record.spec
    if not isinstance(variable, str) or not variable.strip():
        raise FormulaError("Name the variable as it is typed in the formula, such as 'log(gdp)'.")
    bases = {bare(f.base): f.base for f in spec.regressor_factors if f.base is not None}
    base = bases.get(variable) or spell(read_expression(lex(variable)))
    if base not in bases.values():
        raise FormulaError(
            f"{variable!r} is not a regressor of the model. {suggest(variable, bases)}"
        )
    own, clock = set(variables(tree_of(base))), set(record.layout.roles.time_names)
    own |= clock if own & clock else set()

    def moves_with(code: str) -> bool:
        names = set(variables(tree_of(code), skip=("slag",)))
        return bool(names) and (names <= own or is_part_of(base, code))

    powers = {}
    slopes = [slope for effect in spec.effects for slope in effect.slopes]
    others = [slope for slope in slopes if moves_with(slope)]
    for term in spec.plain_terms:
        plain = len(term.factors) == 1 and term.factors[0].base == base
        degree = term.factors[0].degree if plain else None
        if degree is not None and not degree % 1:
            powers[int(degree)] = record.terms.index(term.label)
        elif any(moves_with(factor.code) for factor in term.factors):
            others.append(term.label)
    if others:
        raise FormulaError(
            f"{variable} also enters through {others[0]}, so its curve is not a plain polynomial. "
            "Use result.delta for a function of the coefficients."
        )
    return base, powers


def turning_points(record: Record, variable: str, level: float) -> xr.Dataset:
    base, powers = polynomial_terms(record, variable)
    if max(powers) < 2:
        raise FormulaError(f"The model is linear in {variable}. Add {base}**2 for a turning point.")
    degrees, places = np.array(list(powers)), list(powers.values())
    slopes = np.zeros((len(record.params), degrees.max()))
    slopes[:, degrees - 1] = degrees * record.params[:, places]
    points = np.full((len(slopes), degrees.max() - 1), np.nan)
    for row, coefficients in zip(points, slopes, strict=True):
        if np.isfinite(coefficients).all():
            roots = np.roots(coefficients[::-1])
            real = np.sort(roots[roots.imag == 0].real)
            row[: len(real)] = real
    if not record.layout.batch:
        points = points[:, ~np.isnan(points[0])]

    # Implicit differentiation of p'(x) = 0 gives the gradient of each root.
    at = points[..., None]
    second = degrees * (degrees - 1) * at ** np.maximum(degrees - 2, 0)
    curvature = (second * record.params[:, None, places]).sum(axis=-1)
    jacobian = np.zeros((*points.shape, len(record.terms)))
    jacobian[..., places] = -ratio(degrees * at ** (degrees - 1), curvature[..., None], np.nan)
    coords = {"point": range(1, points.shape[1] + 1)}
    table = function_table(record, points, jacobian, level, "point", **coords)
    low, high = record.arrays[f"range {base}"].T[..., None]
    kinds = np.select([curvature < 0, curvature > 0], ["maximum", "minimum"], "")
    return table.drop_vars(["tstat", "pvalue"]).assign(
        kind=record.label(kinds, "point", **coords),
        in_sample=record.label((low <= points) & (points <= high), "point", **coords),
    )
