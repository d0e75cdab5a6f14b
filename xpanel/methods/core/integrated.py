"""What the long-run estimators ask of a model's I(1) regressors."""

from __future__ import annotations

import numpy as np

from xpanel.arrays import ratio
from xpanel.errors import FormulaError, PanelError, listing
from xpanel.formula.design import Design
from xpanel.formula.expression import is_call, tree_of
from xpanel.formula.identity import unshifted
from xpanel.formula.orders import Series
from xpanel.formula.spec import bare
from xpanel.methods.core.mean_group import PeriodDemeaned
from xpanel.methods.core.persistence import looks_stationary
from xpanel.report import Report
from xpanel.spelling import option
from xpanel.transforms.series import autocorrelation, difference

_SCREENED_UNITS = 50


def require_integrated(design: Design, remedy: str) -> dict[str, Series]:
    """The I(1) regressors, as the estimator sees them; there must be at least one."""
    bases = design.meaning.bases
    for name in bases:
        if unshifted(name) == unshifted(design.spec.response.code):
            raise FormulaError(
                f"{name} is a lag or lead of the response, which cannot be an I(1) regressor of "
                "its own long-run relation. For a dynamic model use csa(lags=...) or "
                f"{option(method='ols')}."
            )
    if not bases:
        labels = listing(column.label for column in design.exogenous)
        raise PanelError(
            f"No regressor is I(1): each of {labels} is declared stationary, categorical, constant "
            f"or a function of time, at a time step of {design.layout.calendar.describe()}. "
            + remedy
        )
    seen = {}
    for name, base in bases.items():
        seen[name] = base._replace(flat=base.flat & (design.periods > 2))
        if isinstance(design, PeriodDemeaned):
            level = design.demeaned(base.level)
            seen[name] = seen[name]._replace(level=level, change=difference(level))
    return seen


def warn_unless_integrated(design: Design, bases: dict[str, Series], report: Report) -> None:
    for name, base in bases.items():
        report.warn(
            f"differenced {name}",
            f"{name} is treated as I(1), like any regressor. If it is stationary, as differences "
            f"usually are, write stationary({name}).",
            is_call(tree_of(name), "diff"),
        )
        flat = base.flat & design.units
        report.warn(
            f"flat {name}",
            lambda b, name=name, flat=flat: (  # type: ignore[misc]
                f"{bare(name)} is constant or exactly linear over time in "
                f"{design.layout.name_units(flat[b])}, so it is not I(1) there. These units are "
                f"kept; check their data, or write stationary({name})."
            ),
            flat.any(axis=1),
        )


def warn_if_stationary(design: Design, name: str, base: Series, harm: str, report: Report) -> None:
    if not is_call(tree_of(name), "diff"):  # which has a warning of its own
        report.warn(
            f"stationary {name}",
            f"{bare(name)} looks stationary. {harm} Write stationary({name}).",
            looks_stationary(design, base.level),
        )


def reverts(base: Series) -> bool:
    """A quick screen: whether the first units' changes tend to be undone in the next period."""
    change = np.asarray(base.change[:, :_SCREENED_UNITS])
    change = change - np.nan_to_num(change).mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.nansum(change**2, axis=2, keepdims=True))
    return bool((autocorrelation(ratio(change, sizes, np.nan), 0.0) < -0.2).any())
