"""Fits on parts of the data: the rows of ``subset=``, and each group of ``split=``.

`parts_of` finds the rows of each part, `seeing_only` hides all others from the fit, and
`with_parts_described` then tells the record about them. The groups of a split are a batch dim.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import message, option, option_name
from xpanel._utils.notes import Note, NoteKind, Setting, warn
from xpanel.covariance.clusters import cluster_groups
from xpanel.estimators.base import Options
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import tree_of
from xpanel.formula.functions import Basis
from xpanel.formula.parser import code_of, is_one_sided
from xpanel.formula.spec import ModelSpec
from xpanel.panel.long import LongTable
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.panel.panel import Categories, Panel, PartialPanel
from xpanel.results.record import Record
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


def parts_of(
    panel: Panel, split: str | None, subset: str | None, context: Mapping[str, Any]
) -> tuple[Panel, Array]:
    """The panel with a batch dim for the groups, and the rows that each of its slices has.

    The rows are a mask over ``(batch, unit, time)``.
    """
    if panel.chunked:
        raise needs_memory(option_name("subset" if split is None else "split"))
    evaluator = Evaluator(panel, context, {})
    rows = np.ones((1, 1, 1), bool) if subset is None else _condition(subset, evaluator)
    if not (rows & panel.present).any():
        raise PanelError(option(subset=subset) + " holds for no row of the data.")
    if isinstance(panel.source, LongTable):
        rows = rows & panel.present  # a period without rows has no value of a common series either
    if split is None:
        return panel, np.broadcast_to(rows, panel.shape)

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
    return grouped, members.reshape(grouped.shape)


def seeing_only(panel: Panel, rows: Array, spec: ModelSpec, options: Options) -> PartialPanel:
    """The panel with all but `rows` missing, except in the variables that group or cluster it.

    `panel` may have gained a last batch dim since `parts_of` gave its `rows`.
    """
    groupings = {group for effect in spec.effects for group in effect.groups}
    clusters = {group for name in options.clusters for group in cluster_groups(name, panel)}
    return PartialPanel(
        panel.source,
        panel.layout,
        panel.slices,
        rows=rows.repeat(panel.layout.n_slices // len(rows), axis=0),
        groupings=frozenset(groupings | clusters),
    )


def with_parts_described(
    record: Record, panel: PartialPanel, subset: str | None, left_out: Sequence[Note]
) -> Record:
    """The record with the subset as a setting, and the notes on rows that were `left_out`.

    Periods outside a part are not counted among the cells that its fit lost.
    """
    n_periods = len(record.layout.calendar.labels)
    n_inside = panel.rows[..., record.layout.calendar.positions].any(axis=1).sum(axis=1)
    n_cells = record.arrays["n_cells"] // n_periods * n_inside
    slices = [replace(each, notes=(*left_out, *each.notes)) for each in record.slices]
    record = replace(record, arrays=record.arrays | {"n_cells": n_cells}, slices=slices)
    return with_subset(record, subset)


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
