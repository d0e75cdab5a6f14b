"""Checks on the variables after the bar, each of whose values gets an effect."""

from __future__ import annotations

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError
from xpanel.formula.expression import quote
from xpanel.formula.spec import INSTRUMENT_SYNTAX, EffectSpec
from xpanel.panel.panel import Categories, Panel, grouping_keys
from xpanel.panel.stored import StoredPanel
from xpanel.transforms.series import varies_between_units

# Steps that differ by less than this share are even, as those of rounded decimal years are.
_EVEN_STEPS = 0.15


def refuse_measurements(effect: EffectSpec, panel: Panel) -> None:
    """Refuse a group that is a measured number, such as a rate, unless it stands in ``C(...)``.

    plm puts instruments after the bar, and here they would be absorbed value by value.
    """
    if isinstance(panel, StoredPanel):  # A fit has already accepted these data.
        return
    for group in effect.groups:
        if group in effect.declared:
            continue
        for name, values in grouping_keys(panel, group).items():
            if isinstance(values, Categories):
                continue
            levels = np.unique(values[~np.isnan(values)])
            if _is_measured(values, levels):
                example = levels[levels % 1 != 0][0]
                code = quote(name)
                raise FormulaError(
                    f"{name!r} stands after the bar, where each of its {len(levels):,} values, "
                    f"such as {example:.6g}, would get an effect. If it is an instrument, write "
                    f"{INSTRUMENT_SYNTAX.format(z=code)}. If it is a control, put it before the "
                    f"bar. If its values do name groups, write C({code})."
                )


def _is_measured(values: Array, levels: Array) -> bool:
    """Whether numbers, ``(1, unit, time)``, have too many fractional `levels` to be codes.

    Fractions that are fixed for each unit or each period may be labels, as sector 10.1, a latitude
    or the year 1990.25 are. They count as such if they repeat, or are evenly spaced. A few units
    may change their label, as firms do their sector.
    """
    if len(levels) <= tuning.MAX_FRACTIONAL_GROUPS or not (levels % 1).any():
        return False
    by_unit = np.fmin.reduce(values, axis=2)
    n_units = np.count_nonzero(~np.isnan(by_unit))
    n_changing = np.count_nonzero(by_unit < np.fmax.reduce(values, axis=2))
    # Where most units are fixed, the others must move among the labels that those have.
    fixed = by_unit[by_unit == np.fmax.reduce(values, axis=2)]
    if n_changing < n_units / 2 and np.isin(levels, fixed).mean() > 0.5:
        n_places = n_units
    elif not varies_between_units(values):
        n_places = np.count_nonzero(~np.isnan(values).all(axis=1))
    else:
        return True
    steps = np.diff(levels)
    is_even = np.mean(steps < (1 + _EVEN_STEPS) * steps.min()) > 0.5
    return not is_even and bool(len(levels) > n_places / 2)
