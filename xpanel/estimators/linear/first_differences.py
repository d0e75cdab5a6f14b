r"""First differences: least squares on the changes from one period to the next.

.. math:: \Delta y_{it} = \beta' \Delta x_{it} + \Delta effects + \Delta u_{it}

The formula states the model in levels. Differencing removes its intercept and unit effects, turns a
unit trend into a unit effect, and leaves time effects as time effects. A change is taken between
adjacent periods only, and never across a gap.

References
----------
Wooldridge (2010), Econometric Analysis of Cross Section and Panel Data, section 10.6.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import listing
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.choices import SHORT_RUN
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.pooled import fit_pooled
from xpanel.estimators.core.sample import require_units
from xpanel.formula.coding import Column
from xpanel.formula.design import Design, WithColumns
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.spec import Term
from xpanel.transforms.effects import Effect
from xpanel.transforms.series import difference, masked, over_time, unit_ranges

DIFFERENCED_LAG = NoteKind(
    "differenced_lag",
    "warning",
    "The change in {term} can be correlated with that in the error, which biases the estimates "
    "however long the panel is.",
    "Difference the formula with diff(), and instrument that term by an earlier level.",
    "First differences can be biased with {term} among the regressors.",
)


def first_differences(design: Design, options: Options, report: Report) -> Estimate:
    """Regress the change in the response on those in the regressors and the effects."""
    change = difference(masked(design.response, design.mask))
    sample = design.restricted(~np.isnan(change))
    require_units(sample, sample.periods > 0, "no two adjacent periods")

    columns = [
        replace(column, values=_change(design, column.values))
        for column in design.regressors
        if column.term != Term(())  # the intercept
    ]
    _require_changes(sample, columns)
    dynamic = terms_of_the_response(design.spec)
    if dynamic:
        report.add(DIFFERENCED_LAG, term=dynamic[0].label)
    report.setting("differences", "first; the residuals and fitted values are changes")

    # What is left of the effects is no longer the formula's, so it is removed and not reported.
    effects = _differenced_effects(design)
    has_constant = any(effect.is_by_period for effect in effects) or _has_trends(design)
    spec = replace(design.spec, terms=_without_intercept(design), absorbs_constant=has_constant)
    regression = WithColumns.of(replace(sample, spec=spec, effects=()), change, columns)
    return fit_pooled(regression, effects, options, report)


def _change(design: Design, values: Array) -> Array:
    return difference(over_time(values, design.layout))


def _without_intercept(design: Design) -> tuple[Term, ...]:
    return tuple(term for term in design.spec.plain_terms if term != Term(()))


def _has_trends(design: Design) -> bool:
    """Whether an effect has a linear trend, whose change is a constant."""
    slopes = [slope for effect in design.spec.effects for slope in effect.slopes]
    return any(design.meaning.series(slope).is_linear for slope in slopes)


def _differenced_effects(design: Design) -> list[Effect]:
    """The effects of the differenced equation."""
    effects = []
    for named in design.effects:
        effect = named.effect
        if effect.is_by_period:
            effects.append(effect)
        elif effect.cells is not None:
            raise FormulaError(
                f"First differences take effects of units, groups and periods, and their slopes, "
                f"but not {named.spec.group_label!r}. Put it before the bar, as a categorical."
            )
        elif named.spec.slopes:
            slopes = effect.columns[named.spec.intercept :]
            effects.append(replace(effect, columns=tuple(_change(design, each) for each in slopes)))
    return effects


def _require_changes(sample: Design, columns: list[Column]) -> None:
    """Differencing leaves nothing of a regressor that is constant within units."""
    if not columns:
        raise FormulaError("First differences remove the intercept. Add a regressor.")
    low, high = unit_ranges([column.values for column in columns], sample.mask)
    changes = np.asarray(((low < 0) | (high > 0)).any(axis=1))  # (batch, regressor)
    labels = [column.label for at, column in enumerate(columns) if not changes[:, at].all()]
    if labels:
        raise PanelError(
            f"{listing(labels)} never changes within a unit, so nothing is left of it in first "
            "differences. Drop it from the formula."
        )


FIRST_DIFFERENCES = Estimator(
    name="fd",
    title="First differences",
    short_title="FD",
    fit=first_differences,
    explains="differences",
    covariances={"pooled": SHORT_RUN},
    chunks=True,
    r_squared=True,
    residual_checks=True,
)
