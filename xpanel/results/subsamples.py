"""Fits on parts of the data: the rows of ``subset=``, and each group of ``split=``.

`cut_to_parts` finds the rows of each part, and the panel's `Cut` then hides all others from the
fit. The groups of a split are a batch dim, and so are the windows of `results.rolling`.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import message, option, option_name
from xpanel._utils.notes import Note, NoteKind, Setting, warn
from xpanel.formula.design import group_effect
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of
from xpanel.formula.functions import Basis
from xpanel.formula.parser import code_of, is_one_sided
from xpanel.panel.long import LongTable
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.panel.panel import Categories, Panel
from xpanel.panel.stored import StoredPanel
from xpanel.results.record import OVER_TIME, EffectLevels, Record, spread
from xpanel.transforms.effects import as_categories

UNASSIGNED_ROWS = NoteKind(
    "unassigned_rows",
    "warning",
    "{variable} is missing for {cells}, which are left out.",
    brief="Rows in which {variable} is missing are left out.",
)

_EXAMPLES = {"split": "region", "subset": "year >= 1990"}


def require_text(name: str, given: Any) -> None:
    """Check the type of ``split=`` or ``subset=``."""
    if not isinstance(given, str | None):
        raise XPanelError(
            message(
                "{name} is text, as in {example}, not a {kind}.",
                name=option_name(name),
                example=option(**{name: _EXAMPLES[name]}),
                kind=type(given).__name__,
            )
        )


def cut_to_parts(
    panel: Panel, split: str | None, subset: str | None, context: Mapping[str, Any]
) -> Panel:
    """The panel with a batch dim for the groups, and with the `rows` of each of its slices."""
    if panel.chunked:
        raise needs_memory(option_name("subset" if split is None else "split"))
    evaluator = Evaluator(panel, context, {})
    rows = np.ones((1, 1, 1), bool) if subset is None else _condition(subset, evaluator)
    if not (rows & panel.present).any():
        raise PanelError(option(subset=subset) + " holds for no row of the data.")
    if isinstance(panel.source, LongTable):
        rows = rows & panel.present  # a period without rows has no value of a common series either
    if split is None:
        return replace(panel, rows=np.broadcast_to(rows, (len(rows), *panel.shape[1:])), _cache={})

    groups = _groups(split, evaluator)
    rows, codes = np.broadcast_arrays(rows, groups.codes)
    _warn_of_missing(np.isnan(codes) & rows, split, panel)
    assigned = _with_rows(rows & ~np.isnan(codes), panel)
    used = np.unique(np.broadcast_to(codes, panel.shape)[assigned])
    if not len(used):
        raise PanelError(option(split=split) + " is missing in every row.")
    layout = panel.layout
    require_memory(
        FLOAT_BYTES * len(used) * math.prod(panel.shape),
        f"Laying out {len(used):,} groups of {layout.describe_grid()}",
        f"Check that {split} names groups, and is no measurement.",
    )
    # Over (batch, group, unit, time).
    members = rows[:, None] & (codes[:, None] == used[:, None, None])
    members = np.broadcast_to(members, (panel.shape[0], len(used), *panel.shape[1:]))
    grouped = panel.repeated_over(split, groups.levels[used.astype(int)])
    return replace(grouped, rows=members.reshape(grouped.shape))


def with_parts_described(record: Record, subset: str | None, left_out: Sequence[Note]) -> Record:
    """The record with the subset as a setting, and the notes on rows that were `left_out`."""
    slices = [replace(each, notes=(*left_out, *each.notes)) for each in record.slices]
    return with_subset(replace(record, slices=slices), subset)


def fitted_on_cut(panel: Panel, fit: Callable[[Panel], Record]) -> Callable[[Panel], Record]:
    """`fit`, for groups of the slices of a cut `panel`, so that their records can be joined.

    Windows are fitted on their own stretch of the calendar, and keep only their own periods.
    """

    @cache
    def all_levels(groups: tuple[str, ...]) -> pd.MultiIndex:
        return group_effect(panel.uncut(), groups, [ONE]).level_labels()[1]

    def fit_group(group: Panel) -> Record:
        if isinstance(group, StoredPanel) and group.windows is not None:
            group = group.on_own_periods()
        record = fit(group)
        arrays, effects = dict(record.arrays), []
        for place, (columns, own) in enumerate(record.effects):
            labels = all_levels(tuple(own.names))
            effects.append(EffectLevels(columns, labels))
            places = np.tile(labels.get_indexer(own).astype(float), (len(group.slices), 1))
            if group.windows is None:
                values = record.effect_values(place)
                arrays[f"effect {place}"] = spread(values, places, 1, len(labels), np.nan)
            else:
                arrays[f"places {place}"] = places
        if group.windows is not None:
            for name in OVER_TIME.keys() & arrays.keys():
                arrays[name] = _own_periods(
                    arrays[name], group.windows[group.slices], *OVER_TIME[name]
                )
        return replace(record, layout=panel.layout, arrays=arrays, effects=effects)

    return fit_group


def _own_periods(values: Array, windows: Array, axis: int, outside: float) -> Array:
    """Each slice of `values` from the first period of its window, as long as the longest."""
    places = windows[:, :1] + np.arange(np.diff(windows).max() + 1)
    slices = np.arange(len(values))[:, None]
    own = np.moveaxis(values, axis, 1)[slices, np.minimum(places, windows[:, 1:])]
    own[places > windows[:, 1:]] = outside
    return np.moveaxis(own, 1, axis)


def with_subset(record: Record, condition: str | None) -> Record:
    """The record with the text of ``subset=`` as the first of each slice's settings."""
    if not condition:
        return record
    subset = {"subset": Setting(condition, {"condition": condition})}
    slices = [replace(each, settings=subset | each.settings) for each in record.slices]
    return replace(record, slices=slices)


def _condition(text: str, evaluator: Evaluator) -> Array:
    """Where the text of ``subset=`` is true."""
    if is_one_sided(text):
        condition = text.lstrip(" ~").rstrip()
        raise PanelError(
            message(
                "{given} could mean two things. For the rows where the condition holds, as in R, "
                "write {kept}. For the others, as in pandas, write {negated}.",
                given=option(subset=text),
                kept=option(subset=condition),
                negated=option(subset=f"not {condition}"),
            )
        )
    values = evaluator.value(code_of(text, evaluator.panel.names))
    if isinstance(values, Categories | Basis) or not np.isin(np.nan_to_num(values), (0, 1)).all():
        raise PanelError(
            message(
                "{given} is not true or false in each row. Write a condition, as in {example}.",
                given=option(subset=text),
                example=option(subset=_EXAMPLES["subset"]),
            )
        )
    _warn_of_missing(np.isnan(values), text, evaluator.panel)
    return values == 1


def _groups(text: str, evaluator: Evaluator) -> Categories:
    """The groups that the text of ``split=`` makes."""
    panel = evaluator.panel
    if text in (*panel.layout.roles.keys, *panel.layout.batch, "entity", *evaluator.clock):
        raise PanelError(
            option(split=text) + " names a dim that the result already has. Split by a variable "
            "that groups its labels, or by a copy of it under another name."
        )
    code = code_of(text, panel.names)
    values = evaluator.value(code)
    if isinstance(values, Basis):
        raise PanelError(option(split=text) + " must be one variable.")
    groups = as_categories(values)

    # Truth values were evaluated as 0 and 1, and get their labels back.
    source = panel.source.frame if isinstance(panel.source, LongTable) else panel.source
    is_comparison = isinstance(tree_of(code), ast.Compare)
    if is_comparison or (text in source and pd.api.types.is_bool_dtype(source[text].dtype)):
        return replace(groups, levels=groups.levels.astype(bool))
    return groups


def _with_rows(cells: Array, panel: Panel) -> Array:
    """Those of `cells` for which the data have a row."""
    return np.broadcast_to(cells & panel.present, panel.shape)


def _warn_of_missing(missing: Array, text: str, panel: Panel) -> None:
    """Name the rows that belong to no part, since the expression `text` is `missing` in them."""
    if not missing.any():
        return
    cells = _with_rows(missing, panel)
    if cells.any():
        warn(UNASSIGNED_ROWS(variable=text, cells=panel.layout.name_cells(cells)))
