r"""Common correlated effects: cross-section averages stand in for unobserved factors.

.. math:: y_{it} = a_i' d_t + \beta_i' x_{it} + g_i' (\bar y_t, \bar x_t) + e_{it}

Averages are over the units present in each period, the unit itself included, and are formed before
they are lagged.

References
----------
Pesaran (2006), Econometrica 74, 967-1012.
Kapetanios, Pesaran and Yamagata (2011), Journal of Econometrics 160, 326-348.
Chudik and Pesaran (2015), Journal of Econometrics 188, 393-420, for lagged averages.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xpanel.arrays import ONE, Array
from xpanel.errors import PanelError, count, listing
from xpanel.formula.coding import Column
from xpanel.formula.design import Design
from xpanel.formula.expression import bind, is_call, number, spell, tree_of
from xpanel.formula.spec import Term, bare
from xpanel.methods.core.contract import Estimate, Options, Report
from xpanel.methods.core.heterogeneous import fit_with_loadings, require_unit_effects
from xpanel.methods.core.sample import precision
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import by_period, unit_specific
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import all_observed, period_counts, period_means, shifts, unit_ranges

FEW_UNITS = 10


def cce(design: Design, options: Options, report: Report) -> Estimate:
    require_unit_effects(design, "csa()")
    return fit_with_loadings(*averages(design, report), options, report)


def averages(design: Design, report: Report, within: bool = False) -> tuple[Design, list[Array]]:
    """The design on the periods that have every average, and those averages."""
    assert design.spec.csa is not None
    asked = replace(design.spec.csa, within=design.spec.csa.within or within)
    n_units = design.units.sum(axis=1)
    if (n_units < 3).any():
        raise PanelError("Cross-section averages need at least three units.")
    if asked.lags >= design.shape[2] - 1:
        raise PanelError(f"csa(lags={asked.lags}) leaves none of the {design.shape[2]} periods.")
    report.note(
        "few units",
        lambda b: f"Averages of only {n_units[b]} units are a poor stand-in for the factors.",
        n_units < FEW_UNITS,
    )

    current = {design.spec.response.code: design.response}
    current |= {code: design.evaluator.numbers(code) for code in asked.extra}
    current |= {column.code: column.values for column in design.exogenous}
    # A lag of an averaged series is averaged only if the lagged averages do not reach back to it.
    lags = {c.code: order for c in design.regressors if (order := _lag_of(c, current))}
    current = {
        code: values for code, values in current.items() if lags.get(code, np.inf) > asked.lags
    }
    present = design.mask
    if len(current) <= len(design.exogenous) + len(asked.extra):
        present = map_units(all_observed, design.units[..., None], list(current.values()))

    counts = period_counts(present)
    average = (
        _net_of_levels(present, counts) if asked.within else partial(period_means, mask=present)
    )
    common = []
    for code, values in current.items():
        window = range(1 if code in lags else asked.lags + 1)
        means = average(values)
        # The average of deviations from period means is only rounding error, and no factor.
        size = np.nanmax(np.abs(unit_ranges([values], present)), axis=(0, 2, 3))[:, None, None]
        real = np.fmax.reduce(np.abs(means), axis=2, keepdims=True) > precision(design) * size
        common += shifts(means * real, window)
    lagged = f", with {count(asked.lags, 'lag')}" * bool(asked.lags)
    net = ", net of the units' levels" * asked.within
    report.fact("Averages", f"of {listing(map(bare, current), limit=20)}{net}{lagged}")
    report.warn(
        "changing units",
        "The averages jump when units enter or leave, so the result depends on the units' levels "
        "and can be biased. Compare with csa(within=True), which does not depend on them.",
        ((counts > 0) & (counts < n_units[:, None])).any(axis=1) & (not asked.within),
    )
    if any(_lag_of(c, {design.spec.response.code: None}) for c in design.regressors):
        advised = int(design.periods.max() ** (1 / 3))
        report.note(
            "dynamic",
            "With a lagged response the estimates have a bias of order 1/T"
            + f"; Chudik and Pesaran advise csa(lags={advised}) here" * (asked.lags < advised)
            + ".",
        )
    return design.restricted(~np.isnan(sum(common))), common


def _net_of_levels(mask: Array, counts: Array) -> Callable[[Array], Array]:
    """Period means net of the units' own levels: the time effects of a two-way fit."""
    _, n_units, n_periods = mask.shape
    projection = Projection(mask, [by_period(n_units, n_periods), unit_specific(n_units, [ONE])])

    def average(values: Array) -> Array:
        return np.where(counts[:, None] > 0, projection.coefficients(values, 1)[0].mT, np.nan)

    return average


def _lag_of(column: Column, series: dict) -> float:
    """The order, if a regressor is a lag of one of `series`; otherwise 0."""
    if not isinstance(column.term, Term) or len(column.term.factors) != 1:
        return 0
    tree = tree_of(column.term.factors[0].code)
    if not is_call(tree, "lag"):
        return 0
    arguments = bind(tree, "x", "n")
    order = number(arguments["n"]) if "n" in arguments else 1
    return max(order or 0, 0) if spell(arguments["x"]) in series else 0
