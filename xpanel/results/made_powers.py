"""Regressors that the data show to be polynomials in a variable: poly(x, 2), or a stored square."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import XPanelError
from xpanel.fit.record import Record
from xpanel.fit.refit import remembered, stored_panel
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.polynomials import product_code
from xpanel.formula.spec import Term
from xpanel.formula.values import Basis

MOST_DEGREES = 4
# What a polynomial may leave of a column. One that the user names may be rounded more coarsely.
_ROUNDING, _ROUNDING_IF_NAMED = 1e-5, 1e-2
_MOST_UNITS = 200


class MadePower(NamedTuple):
    """The column at `place`, of `term`, in powers 1 and up of a variable: ``(slice, degree)``."""

    term: Term
    place: int
    weights: Array


def made_powers(
    record: Record, variable: str, terms: Collection[Term], named: int | None = None
) -> list[MadePower]:
    """Those columns of `terms` that are polynomials in `variable`."""
    made: dict[int, MadePower] = {}
    for index in np.flatnonzero(~np.isnan(record.params).any(axis=1)):
        for term, place, weights in _in_slice(record.one_slice(int(index)), variable, terms, named):
            blank = MadePower(term, place, np.zeros((len(record.params), MOST_DEGREES)))
            made.setdefault(place, blank).weights[index, : len(weights)] = weights
        if not made:
            break
    return list(made.values())


def _in_slice(
    record: Record, variable: str, terms: Collection[Term], named: int | None
) -> Iterator[tuple[Term, int, Array]]:
    state = dict(record.slices[0]["state"])
    evaluator = Evaluator(stored_panel(record), remembered(record, None), state)
    units = np.flatnonzero(record.unit_nobs[0])[:_MOST_UNITS]
    mask = ~np.isnan(np.asarray(record.resids[:, units]))

    def columns(code: str, label: str) -> dict[str, Array]:
        try:
            value = evaluator.value(code)
        except XPanelError:  # it needs the user's own function, or is a product with a category
            return {}
        parts = {label: value} if hasattr(value, "ndim") else {}
        if isinstance(value, Basis):
            parts = {f"{label}[{field}]": column for field, column in value.columns.items()}
        return {name: sample(column) for name, column in parts.items()}

    def sample(column: Array) -> Array:
        column = np.asarray(column if column.shape[1] == 1 else column[:, units])
        return np.broadcast_to(column, mask.shape)[mask]

    x = columns(variable, "").get("")
    for term in (term for term in terms if term.factors and x is not None):
        code = product_code([factor.code for factor in term.factors])
        for label, values in columns(code, term.label).items():
            place = record.terms.index(label) if label in record.terms else None
            rounding = _ROUNDING_IF_NAMED if place == named else _ROUNDING
            if place is not None and (weights := _as_polynomial(values, x, rounding)) is not None:
                yield term, place, weights


def _as_polynomial(values: Array, x: Array, rounding: float) -> Array | None:
    if len(np.unique(x)) <= 2 * MOST_DEGREES or np.ptp(values) == 0:
        return None

    def fitted(degree: int) -> tuple[Array, float]:
        fit = np.polynomial.Polynomial.fit(x, values, degree)
        return fit, float(np.std(fit(x) - values) / np.std(values))

    least = fitted(MOST_DEGREES + 1)[1]
    # A power is exact at its own degree, where a smooth function is only ever close.
    for degree in range(1, MOST_DEGREES + 1) if least < rounding else ():
        fit, error = fitted(degree)
        if error < 1e-11 or error < min(rounding, 1.5 * least):
            return fit.convert().coef[1:]
    return None
