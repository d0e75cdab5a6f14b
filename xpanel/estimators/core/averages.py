"""Cross-section averages.

They are over the units present in each period, the unit itself included, and are formed before they
are lagged.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import count, listing
from xpanel._utils.notes import Report
from xpanel.estimators.base import Estimate
from xpanel.estimators.core.sample import effect_coefficients, precision
from xpanel.formula.design import Design
from xpanel.formula.identity import Shifted, shifted
from xpanel.formula.powers import product_code
from xpanel.formula.spec import Averages, Term, bare
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import by_period, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import all_observed, period_counts, period_means, shifts, unit_ranges

FEW_UNITS = 10


def averages(design: Design, report: Report, within: bool = False) -> tuple[Design, list[Array]]:
    """The design on the periods that have every average, and those averages."""
    assert design.spec.csa is not None
    asked = replace(design.spec.csa, within=design.spec.csa.within or within)
    if (design.units.sum(axis=1) < 3).any():
        raise PanelError("Cross-section averages need at least three units.")
    if asked.lags >= design.shape[2] - 1:
        raise PanelError(f"csa(lags={asked.lags}) leaves none of the {design.shape[2]} periods.")

    series = {design.spec.response.code: design.response}
    series |= {code: design.evaluator.numbers(code) for code in asked.extra}
    series |= {column.code: column.values for column in design.plain_columns}
    lags = _lags_of_others(design, asked)
    # A lag of an averaged series is averaged only if the lagged averages do not reach back to it.
    averaged = {c: values for c, values in series.items() if lags.get(c, np.inf) > asked.lags}
    present = design.mask
    if len(averaged) < len(series):
        present = map_units(all_observed, design.units[..., None], list(averaged.values()))

    average = partial(period_means, mask=present)
    if asked.within:
        present, average = _net_of_own_effects(design, present)  # type: ignore[assignment]
    common = []
    for code, values in averaged.items():
        means = average(values)
        # The average of deviations from period means is only rounding error, and no factor.
        size = np.nanmax(np.abs(unit_ranges([values], present)), axis=(0, 2, 3))[:, None, None]
        real = np.fmax.reduce(np.abs(means), axis=2, keepdims=True) > precision(design) * size
        most = asked.lags
        if code == design.spec.response.code and asked.response_lags is not None:
            most = asked.response_lags
        common += shifts(means * real, range(1 if code in lags else most + 1))
    _describe(design, asked, list(averaged), period_counts(present), report)
    return design.restricted(~np.isnan(sum(common))), common


def require_unit_effects(design: Design, directive: str) -> None:
    for named in design.effects:
        if not named.effect.is_unit_specific:
            raise FormulaError(
                f"With {directive}, each unit has its own loading on what is common, which takes "
                f"the place of time effects. Remove {named.spec.group_label!r} after the bar, and "
                "keep only effects of the unit, such as entity, entity[time] or entity[d]."
            )


def with_effects_alone(estimate: Estimate) -> Estimate:
    """Intercepts beside common series would depend on those series' arbitrary levels."""
    design = estimate.design
    effects = [named.effect for named in design.effects]
    alone = Projection(design.mask, effects, design.row_weights, n_reported=len(effects))
    return replace(estimate, effects=effect_coefficients(design, alone, estimate.effect_slopes))


def _lags_of_others(design: Design, asked: Averages) -> dict[str, int]:
    """The regressors that are lags of a series which is averaged itself, with their orders."""
    regressors = _numeric_regressors(design)
    others = [shifted(code) for code in (design.spec.response.code, *asked.extra)]
    others += regressors.values()
    lags = {}
    for code, own in regressors.items():
        first = min(each.lag for each in others if each._replace(lag=0) == own._replace(lag=0))
        # A lead is averaged on its own, so that the present value keeps its lagged averages.
        if first < 0 and own._replace(lag=0) in others:
            first = 0
        if own.lag > first:
            lags[code] = own.lag - first
    return lags


def _numeric_regressors(design: Design) -> dict[str, Shifted]:
    return {
        column.code: shifted(product_code([factor.code for factor in column.term.factors]))
        for column in design.plain_columns
        if isinstance(column.term, Term) and column.term.factors
        if column.label == column.term.label
    }


def _net_of_own_effects(design: Design, mask: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Period means net of the units' own levels and trends: the time effects of a joint fit."""
    _, n_units, n_periods = design.shape
    own = [named.effect for named in design.effects if named.effect.is_unit_specific]
    mask = map_units(all_observed, mask, [column for effect in own for column in effect.columns])
    effects = [by_period(n_units, n_periods), unit_specific(n_units, [ONE]), *own]
    projection, counts = Projection(mask, effects, n_reported=1), period_counts(mask)

    def average(values: Array) -> Array:
        return np.where(counts[:, None] > 0, projection.coefficients(values)[0].mT, np.nan)

    return mask, average


def _describe(
    design: Design, asked: Averages, codes: list[str], counts: Array, report: Report
) -> None:
    n_units, text = design.units.sum(axis=1), f"of {listing(map(bare, codes), limit=20)}"
    if asked.within:
        text += ", net of the units' own effects"
    if asked.lags:
        text += f", with {count(asked.lags, 'lag')}"
    if asked.response_lags is not None:
        text += f"; {count(asked.response_lags, 'lag')} for the response"
    report.fact("Averages", text)
    report.note(
        "few units",
        lambda b: f"Averages of only {n_units[b]} units are a poor stand-in for the factors.",
        n_units < FEW_UNITS,
    )
    report.warn(
        "changing units",
        "The averages jump when units enter or leave, so the result depends on the units' levels "
        "and can be biased. Compare with csa(within=True), which does not depend on them.",
        ((counts > 0) & (counts < n_units[:, None])).any(axis=1) & (not asked.within),
    )
    response = shifted(design.spec.response.code)
    own = (each for each in _numeric_regressors(design).values() if each.series == response.series)
    if any(each.lag > response.lag for each in own):
        text = "With a lagged response the estimates have a bias of order 1/T"
        if asked.lags < (advised := int(design.periods.max() ** (1 / 3))):
            text += f"; Chudik and Pesaran advise csa(lags={advised}) here"
        report.note("dynamic", f"{text}.")
