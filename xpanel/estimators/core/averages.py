r"""The cross-section averages of ``csa()``, which stand in for unobserved common factors.

.. math:: \bar z_t = \frac{1}{N_t} \sum_i z_{it}

They are over the units present in each period, the unit itself included, and are formed before they
are lagged. CCE, CS-DL, CS-ARDL and smooth DOLS give each unit its own coefficients on them.

References
----------
Pesaran (2006), Econometrica 74, 967-1012.
Chudik and Pesaran (2015), Journal of Econometrics 188, 393-420, for lagged averages.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import count, listing, message
from xpanel._utils.notes import NoteKind, Report
from xpanel.estimators.base import Estimate
from xpanel.estimators.core.regression import pooled_rows, regress
from xpanel.estimators.core.sample import effect_coefficients, precision, rounding_errors
from xpanel.formula.breaks import STEP
from xpanel.formula.design import Design
from xpanel.formula.identity import Shifted, shifted
from xpanel.formula.powers import product_code
from xpanel.formula.spec import Averages, Term, bare
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import Effect, by_period, unit_specific
from xpanel.transforms.linalg import lengths
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import (
    all_observed,
    difference,
    masked,
    period_counts,
    period_means,
    shifts,
    unit_ranges,
)

FEW_AVERAGED_UNITS = NoteKind(
    "few_averaged_units",
    "note",
    "Averages of only {n_units} units are a poor stand-in for the factors.",
    brief="Averages of few units are a poor stand-in for the factors.",
)
UNBALANCED_AVERAGES = NoteKind(
    "unbalanced_averages",
    "warning",
    "The averages jump when units enter or leave, so the result depends on the units' levels and "
    "can be biased.",
    "Compare with csa(within=True).",
    "Cross-section averages jump when units enter or leave, which can bias the estimates.",
)
LAGGED_RESPONSE_BIAS = NoteKind(
    "lagged_response_bias",
    "note",
    "With a lagged response the estimates have a bias of order 1/T.",
    "{remedy}",
)


def averages(design: Design, report: Report, within: bool = False) -> tuple[Design, list[Array]]:
    """The design on the periods that have every average, and those averages: ``(batch, 1, time)``.

    `within` takes them net of the units' own effects, whatever the formula says.
    """
    assert design.spec.csa is not None
    asked = replace(design.spec.csa, within=design.spec.csa.within or within)
    if (design.units.sum(axis=1) < 3).any():
        raise PanelError("Cross-section averages need at least three units.")
    if asked.lags >= design.shape[2] - 1:
        raise PanelError(f"csa(lags={asked.lags}) leaves none of the {design.shape[2]} periods.")

    series = {design.spec.response.code: design.response}
    series |= {code: design.evaluator.numbers(code) for code in asked.extra}
    series |= {column.code: column.values for column in design.plain_columns}
    # A lag of an averaged series is averaged only if the lagged averages do not reach back to it.
    lag_orders = _lags_of_averaged_series(design, asked)
    covered = {code for code, order in lag_orders.items() if order <= asked.lags}
    averaged = {code: values for code, values in series.items() if code not in covered}
    present = design.mask
    if covered:  # A period that lacks only such a lag still has its averages.
        present = map_units(all_observed, design.units[..., None], list(averaged.values()))

    average: Callable[[Array], Array] = partial(period_means, mask=present)
    if asked.within:
        present, average = _within_averaging(design, present)
    columns = []
    for code, values in averaged.items():
        means = average(values)
        # The average of deviations from period means is only rounding error, and no factor.
        size = np.nanmax(np.abs(unit_ranges([values], present)), axis=(0, 2, 3))[:, None, None]
        is_nonzero = np.fmax.reduce(np.abs(means), axis=2, keepdims=True) > precision(design) * size
        n_lags = asked.lags
        if code in lag_orders:
            n_lags = 0
        elif code == design.spec.response.code and asked.response_lags is not None:
            n_lags = asked.response_lags
        columns += shifts(means * is_nonzero, range(n_lags + 1))
    _report_averages(design, asked, list(averaged), period_counts(present), report)
    return design.restricted(~np.isnan(sum(columns))), columns


def require_unit_effects(design: Design, subject: str) -> None:
    """Refuse effects that units share, such as time effects. `subject` is what replaces them."""
    for named in design.effects:
        if not named.effect.is_unit_specific:
            raise FormulaError(
                message(
                    "With {subject}, each unit has its own loading on what is common, which takes "
                    "the place of time effects. Remove {effect!r} after the bar, and keep only "
                    "effects of the unit, such as entity, entity[time] or entity[d].",
                    subject=subject,
                    effect=named.spec.group_label,
                )
            )


def require_own_variation(design: Design, absorber: str) -> None:
    """Refuse a regressor that changes alike in all units, or a combination of them that does.

    An estimate of what is common, the `absorber`, takes up its effect. That estimate is inexact,
    so the regression would still give a coefficient, of about zero. Cross-section averages are
    exact, and need no such check.
    """
    levels = [*(column.values for column in design.regressors), design.response]
    changes = [difference(masked(level, design.mask)) for level in levels]
    has_change = map_units(all_observed, design.mask, changes[-1:])
    noise = lengths(rounding_errors(design, *unit_ranges(levels, design.mask)))

    def identified(effects: list[Effect]) -> Array:
        rows = pooled_rows(Projection(has_change, effects).residuals(changes))
        return regress(rows, noise, len(design.regressors)).identified

    # What is constant or collinear in any case is left to the regression's own error.
    shared = (identified([]) & ~identified([by_period(*design.shape[1:])])).any(axis=0)
    if shared.any():
        labels = [design.regressors[place].label for place in np.flatnonzero(shared)]
        advice = "Drop it, or give each unit its own coefficient on it, as in '| entity[w]'."
        if STEP.search(labels[0]):
            advice += " If breaks(...) added it, write breaks(..., levels='entity')."
        raise PanelError(
            f"{listing(labels)} changes alike in all units, alone or together with other "
            f"regressors, so it is absorbed by {absorber} and has no coefficient. {advice}"
        )


def with_effects_alone(estimate: Estimate) -> Estimate:
    """The estimate with effects that are fitted, given its slopes, without the common series.

    Intercepts fitted beside those series would depend on the series' arbitrary levels.
    """
    design = estimate.design
    effects = [named.effect for named in design.effects]
    alone = Projection(design.mask, effects, design.row_weights, n_reported=len(effects))
    return replace(estimate, effects=effect_coefficients(design, alone, estimate.effect_slopes))


def _lags_of_averaged_series(design: Design, asked: Averages) -> dict[str, int]:
    """The regressors that are lags of a series which is averaged itself, with their orders."""
    regressors = _numeric_regressors(design)
    series = [shifted(code) for code in (design.spec.response.code, *asked.extra)]
    series += regressors.values()
    orders = {}
    for code, regressor in regressors.items():
        unshifted = regressor._replace(lag=0)
        lags = [each.lag for each in series if each._replace(lag=0) == unshifted]
        # A lead is averaged on its own, so that the present value keeps its lagged averages.
        first = 0 if 0 in lags and min(lags) < 0 else min(lags)
        if regressor.lag > first:
            orders[code] = regressor.lag - first
    return orders


def _numeric_regressors(design: Design) -> dict[str, Shifted]:
    """Each regressor that is no level of a categorical, as a series and its lag."""
    regressors = {}
    for column in design.plain_columns:
        term = column.term
        if isinstance(term, Term) and term.factors and column.label == term.label:
            regressors[column.code] = shifted(product_code([each.code for each in term.factors]))
    return regressors


def _within_averaging(design: Design, mask: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The cells to average, and a function for their means net of the units' levels and trends.

    These means are the time effects of a joint fit with the units' own effects.
    """
    _, n_units, n_periods = design.shape
    own = [named.effect for named in design.effects if named.effect.is_unit_specific]
    mask = map_units(all_observed, mask, [column for effect in own for column in effect.columns])
    effects = [by_period(n_units, n_periods), unit_specific(n_units, [ONE]), *own]
    projection, counts = Projection(mask, effects, n_reported=1), period_counts(mask)

    def average(values: Array) -> Array:
        return np.where(counts[:, None] > 0, projection.coefficients(values)[0].mT, np.nan)

    return mask, average


def _report_averages(
    design: Design, asked: Averages, codes: list[str], counts: Array, report: Report
) -> None:
    """`counts` are the units averaged in each period."""
    variables = [bare(code) for code in codes]
    text = "of " + listing(variables, limit=20)
    if asked.within:
        text += ", net of the units' own effects"
    if asked.lags:
        text += f", with {count(asked.lags, 'lag')}"
    if asked.response_lags is not None:
        text += f"; {count(asked.response_lags, 'lag')} for the response"
    report.setting(
        "averages",
        "{text}",
        text=text,
        variables=variables,
        within=asked.within,
        lags=asked.lags,
        response_lags=asked.response_lags,
    )

    n_units = design.units.sum(axis=1)
    report.add(FEW_AVERAGED_UNITS, n_units < tuning.FEW_UNITS_FOR_AVERAGES, n_units=n_units)
    if not asked.within:
        report.add(UNBALANCED_AVERAGES, ((counts > 0) & (counts < n_units[:, None])).any(axis=1))

    response = shifted(design.spec.response.code)
    regressors = _numeric_regressors(design).values()
    if any(each.series == response.series and each.lag > response.lag for each in regressors):
        advised = int(design.periods.max() ** tuning.AVERAGE_LAGS_EXPONENT)
        remedy = ""
        if asked.lags < advised:
            remedy = f"Chudik and Pesaran advise csa(lags={advised}) here."
        report.add(LAGGED_RESPONSE_BIAS, remedy=remedy, advised_lags=advised)
