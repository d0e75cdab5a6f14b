"""The coefficients' rows of a comparison."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import suggest
from xpanel.formula.restrictions import column_identity
from xpanel.reporting.formats.model import Row
from xpanel.reporting.tables.cells import BENEATH, Style, paired_rows
from xpanel.results.dynamics import ADJUSTMENT, short_run
from xpanel.results.record import Record
from xpanel.results.wald import coefficient_table

_LEVEL = re.compile(r"(?<=.)\[[^\]]*\](?=:|$)")


def term_labels(records: Sequence[Record], labels: Mapping[str, str]) -> list[list[str]]:
    """The text to show for each model's terms. Spellings of one term get that of the first."""
    spellings: dict[Hashable, list[str]] = {}
    for record in records:
        for term, code in zip(record.terms, record.codes, strict=True):
            spellings.setdefault(column_identity(code), []).append(term)

    def shown(term: str, code: str) -> str:
        alike = spellings[column_identity(code)]
        return next((labels[each] for each in (term, *alike) if each in labels), alike[0])

    by_model = [list(map(shown, record.terms, record.codes)) for record in records]
    for record, names in zip(records, by_model, strict=True):
        if repeated := [name for name in names if names.count(name) > 1]:
            raise XPanelError(
                f"labels gives the name {repeated[0]!r} to two terms of {record.formula!r}. Give "
                "each its own."
            )
    return by_model


def estimate_frames(models: Sequence[Record], style: Style) -> list[pd.DataFrame]:
    """Each model's estimates by the text that is shown, with their own names in ``term``."""
    frames = []
    for record, names in zip(models, term_labels(models, style.labels), strict=True):
        frame = coefficient_table(record).to_dataframe().reset_index().set_axis(names)
        frame["usual"] = True
        if (dynamic := short_run(record)) is not None:
            rows = dynamic.to_dataframe().reset_index()
            rows["usual"] = rows["term"] == ADJUSTMENT
            rows["term"] = rows["term"].replace(ADJUSTMENT, ADJUSTMENT.capitalize())
            rows = rows[~rows["term"].isin(frame["term"])]
            frame = pd.concat([frame, rows.set_axis(list(map(style.label, rows["term"])))])
        if frame.index.has_duplicates:
            raise XPanelError(f"labels gives two terms of {record.formula!r} one name.")
        frames.append(frame)
    return frames


def chosen_rows(
    frames: Sequence[pd.DataFrame], keep: Sequence[str], drop: Sequence[str]
) -> list[str]:
    """In order. A name stands for a row, a term, or all levels of a categorical."""
    pairs = [pair for frame in frames for pair in frame["term"].items()]
    pairs.sort(key=lambda pair: pair[1] == ADJUSTMENT.capitalize())
    usual = {row for frame in frames for row in frame.index[frame["usual"]]}

    def meant(name: str) -> list[str]:
        identity = column_identity(name)
        rows = [
            str(row)
            for row, term in pairs
            if name in (row, term, _LEVEL.sub("", term)) or column_identity(term) == identity
        ]
        if not rows:
            known = dict.fromkeys(each for pair in pairs for each in pair)
            raise XPanelError(f"No model has the term {name!r}. {suggest(name, known)}")
        return rows

    kept = [row for name in keep for row in meant(name)] or [
        str(row) for row, _ in pairs if row in usual
    ]
    dropped = {row for name in drop for row in meant(name)}
    return [row for row in dict.fromkeys(kept) if row not in dropped]


def estimate_rows(frames: Sequence[pd.DataFrame], shown: Sequence[str], style: Style) -> list[Row]:
    rows: list[Row] = []
    for name in shown:
        cells = [style.estimate(f.loc[name]) if name in f.index else ("", "") for f in frames]
        rows += paired_rows(name, cells)
    return rows


def legend(models: Sequence[Record], style: Style) -> list[str]:
    students = [each.shares is not None for each in models]
    law = "Student's t" if all(students) else "normal"
    if any(students) and not all(students):
        law = "Student's t for robust and two-way clustered errors, otherwise normal"
    return [BENEATH[style.beneath], style.star_legend(f" (two-sided, {law})")]
