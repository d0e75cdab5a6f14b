"""Breaks at known dates, written out as ordinary terms and effects.

In ``y ~ x + breaks(1990)`` the directive becomes ``x:I(time >= 1990) + I(time >= 1990)``. The dummy
``I(time >= 1990)`` is a *step*, and the periods between two dates are a *regime*. The search for
unknown dates is in `estimators.breaks`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import count
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import quote, spell, tree_of
from xpanel.formula.parser import BREAKS_WITH_INSTRUMENTS, extended, parse, without
from xpanel.formula.spec import Breaks, ModelSpec, Term
from xpanel.panel.panel import Panel

Date = float | str
# The end of a label that belongs to a break: its step, or in a batch its number.
STEP = re.compile(r"(?:^|:)(I\((?:\w+|`[^`]+`) >= ([-\d.e]+|'[^']+')\)|break\d+)$")


def with_breaks(spec: ModelSpec, panel: Panel, breaks: Breaks) -> ModelSpec:
    """`spec`, with the terms and effects of `breaks` in place of any directive."""
    if spec.instruments:
        raise FormulaError(BREAKS_WITH_INSTRUMENTS)
    has_time_effects = spec.has_time_effects(Evaluator(panel, {}, {}).clock)
    terms, effects = [], []
    for step, _ in _steps(panel, breaks.dates):
        for term in shifting_terms(spec, breaks):
            terms.append(":".join([*(factor.code for factor in term.factors), step]))
        if breaks.levels == "entity" or (spec.csa and breaks.levels == "common"):
            # Averages give each unit a loading on the step in any case.
            slopes = own_slopes(spec, breaks, panel) if breaks.levels == "entity" else []
            shifts = [step, *(f"I({slope} * {step})" for slope in slopes)]
            effects.append(f"entity[[{', '.join(shifts)}]]")
        elif breaks.levels == "common" and not has_time_effects:
            terms.append(step)
    if breaks.dates and not (terms or effects):
        raise FormulaError(
            "Nothing is left to shift: time effects already let the common level change. Name a "
            "slope with on=, or use levels='entity'."
        )
    text = without(spec.text, "breaks") if spec.breaks else spec.text
    new = parse(extended(text, terms, effects))
    return replace(
        spec, text=new.text, terms=new.terms, effects=new.effects, names=new.names, breaks=None
    )


def _steps(panel: Panel, dates: Sequence[Date]) -> list[tuple[str, Date]]:
    """The code of each date's dummy, with that date, in the order of time."""
    clock = quote(panel.layout.roles.time) if "time" in panel.names else "time"
    steps = [(spell(tree_of(f"I({clock} >= {date!r})")), date) for date in dates]
    # Dates may be text, so they are ordered by how many periods follow them.
    evaluator = Evaluator(panel, {}, {})
    return sorted(steps, key=lambda step: -evaluator.numbers(step[0]).sum())


def numbered(labels: Sequence[str], spec: ModelSpec) -> tuple[str, ...]:
    """The labels with ``break1``, ``break2``, ... for the steps that `spec` does not write out.

    The slices of a batch, each with dates of its own, can then share their labels.
    """
    typed = {term.label for term in spec.terms}
    added = (label for label in labels if label not in typed)
    found = dict.fromkeys(match[1] for match in map(STEP.search, added) if match)
    renamed = list(labels)
    for number, step in enumerate(found, 1):
        for place, label in enumerate(renamed):
            if label.endswith(step) and label not in typed:
                renamed[place] = label.removesuffix(step) + f"break{number}"
    return tuple(renamed)


def date_of(panel: Panel, position: int) -> Date:
    """How a formula names the period at this place of the grid."""
    calendar = panel.layout.calendar
    if calendar.unit:
        return calendar.label(position)
    # Rounded down, since a twelfth of a year has no exact digits.
    value = float(calendar.trend(0)[position])
    return int(value) if value % 1 == 0 else float(np.floor(value * 1e6) / 1e6)


def shifting_terms(spec: ModelSpec, breaks: Breaks) -> list[Term]:
    """The terms whose slopes shift, in formula order."""
    slopes = {term.label: term for term in spec.plain_terms if term.factors}
    if breaks.on is None:
        return [term for label, term in slopes.items() if label != "C(time)"]
    chosen = []
    for name in breaks.on:
        if name in slopes:
            chosen.append(name)
        elif name != "level":
            chosen += _labels_meant(name, slopes)
    return [term for label, term in slopes.items() if label in chosen]


def _labels_meant(name: str, slopes: Mapping[str, Term]) -> list[str]:
    """The regressors that ``on=`` names in another spelling, or several at once."""
    wanted = [term.identity for term in parse(f"`<y>` ~ 0 + {name}").plain_terms]
    labels = [label for label, term in slopes.items() if term.identity in wanted]
    if not labels or len(labels) < len(wanted):
        raise FormulaError(
            f"on={name!r} is no regressor. Choose from {', '.join([*slopes, 'level'])}."
        )
    return labels


def own_slopes(spec: ModelSpec, breaks: Breaks, panel: Panel) -> list[str]:
    """The variables on which a coefficient of each unit's own shifts, as of ``entity[time]``."""
    if breaks.on is not None:
        return []
    units = ({"entity"}, set(panel.layout.roles.entity))
    return [slope for each in spec.effects if set(each.groups) in units for slope in each.slopes]


def require_regimes(breaks: Breaks, panel: Panel, observed: Array) -> None:
    """Insist on two or more of the `observed` periods, ``(batch, time)``, in every regime."""
    evaluator, calendar = Evaluator(panel, {}, {}), panel.layout.calendar
    steps = _steps(panel, breaks.dates)
    regime = sum(evaluator.numbers(code)[0, 0] for code, _ in steps)
    for seen in observed:
        lengths = np.bincount(np.asarray(regime, int)[seen], minlength=len(steps) + 1)
        place = int(lengths.argmin())
        if lengths[place] < 2:
            first, last = map(calendar.label, np.flatnonzero(seen)[[0, -1]])
            bounds = []
            if place > 0:
                bounds.append(f"from {steps[place - 1][1]!r}")
            if place < len(steps):
                bounds.append(f"before {steps[place][1]!r}")
            raise PanelError(
                f"The regime {' and '.join(bounds)} has {count(lengths[place], 'period')} of the "
                f"sample, which runs from {first} to {last}, and needs at least 2. A date is the "
                "first period of the new regime: move it, or leave it out."
            )
