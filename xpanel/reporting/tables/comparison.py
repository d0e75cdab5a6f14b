"""Fits side by side: the table of `xp.compare`.

From the top it has the coefficients, which are laid out here; how each model was fitted, and to
what (`settings`); and the user's own rows (`tests`). Tests among the columns get a second table.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import listing, show, suggest
from xpanel._utils.notes import Note, warn
from xpanel.advice.residual_checks import notes_on_fit
from xpanel.estimators.base import QUANTILE
from xpanel.formula.restrictions import column_identity
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Block, Cell, Grid, Page, Row
from xpanel.reporting.names import estimator_name
from xpanel.reporting.notes import finding_and_advice, footnotes
from xpanel.reporting.plots.estimates import coefficients
from xpanel.reporting.tables.cells import BENEATH, Style, paired_rows, text_list
from xpanel.reporting.tables.settings import sample_rows, setting_rows
from xpanel.reporting.tables.tests import Test, TestColumn, extra_rows, table_of_tests
from xpanel.results.codings import OTHER_BASE, OTHER_SCALE, Coding, disagreements
from xpanel.results.dynamics import ADJUSTMENT, short_run
from xpanel.results.record import Record
from xpanel.results.wald import coefficient_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SLICES = 12

_ADJUSTMENT_ROW = ADJUSTMENT.capitalize()
# A categorical's level in the formula language, as in ``C(g)[T.north]:x``.
_LEVEL = re.compile(r"(?<=.)\[[^\]]*\](?=:|$)")


class Comparison(Exports):
    """The table that `xp.compare` returns."""

    def __init__(
        self,
        grids: list[Block],
        figures: pd.DataFrame,
        records: dict[str, Record],
        shown: list[str],
        style: Style,
    ) -> None:
        self._grids, self._figures = grids, figures
        # For the plot: the fits by their titles in its legend, and the rows of the table.
        self._records, self._shown, self._style = records, shown, style

    def __getstate__(self) -> dict[str, Any]:
        records = {title: record.to_stored() for title, record in self._records.items()}
        return vars(self) | {"_records": records}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_records" in stored:
            records = {title: Record.from_stored(r) for title, r in stored["_records"].items()}
        else:  # Earlier releases held each fit as a Result.
            records = {title: each._record for title, each in stored.pop("_results").items()}
        if "_grid" in stored:  # The first of them held only that, the labels and the printed cells.
            style, grid = Style(labels=stored["_labels"] or {}), stored["_grid"]
            remade = side_by_side(list(records.items()), Selection(), style, has_titles=True)
            stored = vars(remade) | {"_grids": [Grid(grid.header, grid.sections, grid.notes)]}
        vars(self).update(stored, _records=records)

    def tidy(self) -> pd.DataFrame:
        """One row for each column of the table and each of its terms or statistics."""
        return self._figures.copy()

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Each model's coefficients with their intervals. This needs the ``plot`` extra."""
        if not self._records:
            raise XPanelError("This table has only tests, and so no coefficients to plot.")
        records = self._records
        labels = _term_labels(list(records.values()), self._style)
        if terms is None:
            terms = [row for row in self._shown if any(row in own for own in labels)]
        names = dict(zip(records, labels, strict=True))
        return coefficients(records, names, terms, level, ax, self._style.cautions)

    def _pages(self) -> list[Page]:
        return [Page("", self._grids)]


class Selection(NamedTuple):
    """The arguments of `xp.compare` that choose the rows of a table of fits, not yet checked."""

    keep: Any = None
    drop: Any = None
    stats: Any = None
    rows: Any = None


def side_by_side(
    columns: Sequence[tuple[str, object]], selection: Selection, style: Style, has_titles: bool
) -> Comparison:
    """Compare records of fits, and tests. Unless it `has_titles`, the columns are numbered."""
    fits, tests = _fits_and_tests(columns, has_titles)
    grids: list[Block] = []
    figures: dict[str, pd.DataFrame] = {}
    shown: list[str] = []
    if fits:
        frames = _estimate_frames(list(fits.values()), style)
        keep, drop = text_list("keep", selection.keep), text_list("drop", selection.drop)
        shown = _chosen_rows(frames, keep, drop)
        grids.append(_table_of_fits(fits, frames, shown, selection, style))
        for title, frame in zip(fits, frames, strict=True):
            own_rows = [row for row in shown if row in frame.index]
            figures[title] = frame.loc[own_rows].set_index("term").drop(columns="by_default")
    else:
        given = [name for name, value in selection._asdict().items() if value is not None]
        if given:
            raise XPanelError(
                f"{listing(given)} has no meaning for a table of tests. Leave it out."
            )
    if tests:
        # The caption and the user's notes go with the first table.
        own_style = style._replace(caption="", notes=()) if fits else style
        grids.append(table_of_tests(tests, has_titles, own_style))
        figures |= {title: test.tidy for title, test in tests.items()}
    tidy = pd.concat(figures).rename_axis(["column", "term" if fits else "statistic"])
    if not has_titles:  # A plot's legend of bare numbers would say nothing.
        fits = {f"{title} {estimator_name(record)}": record for title, record in fits.items()}
    return Comparison(grids, tidy, fits, shown, style)


def _fits_and_tests(
    columns: Sequence[tuple[str, object]], has_titles: bool
) -> tuple[dict[str, Record], dict[str, TestColumn]]:
    """Sort the columns by kind, with one for each slice of a batch of fits."""
    fits, tests = [], []
    for title, each in columns:
        if isinstance(each, Record):
            fits += _slices(title, each, is_alone=len(columns) == 1 and not has_titles)
        elif isinstance(each, Test):
            tests.append((title, TestColumn.of(each, f"Column {title}")))
        else:
            raise XPanelError(
                f"Column {title} is a {type(each).__name__}, not a result of xp.fit or of a test. "
                "Pass a list or a dict of them."
            )
    titles = [title for title, _ in [*fits, *tests]]
    if len(set(titles)) < len(titles):
        raise XPanelError("Two columns have the same title. Give each its own.")
    return dict(fits), dict(tests)


def _slices(title: str, record: Record, is_alone: bool) -> list[tuple[str, Record]]:
    """The title and the record of each column that a fit fills."""
    layout = record.layout
    if not layout.batch:
        return [(title, record)]
    if layout.n_slices > MAX_SLICES and list(layout.batch) != [QUANTILE]:
        record.require_single(f"Column {title}")
    prefix = [] if is_alone and not record.has_quantiles else [title]
    columns = []
    for index, each in enumerate(record.slices):
        if each.failed:
            place = f"Column {title}, {layout.name_slice(index)}: "
            raise XPanelError(place + finding_and_advice(each.notes[-1]))
        labels = [_slice_title(dim, label) for dim, label in layout.slice_labels(index).items()]
        columns.append((" ".join([*prefix, *labels]), record.one_slice(index)))
    return columns


def _slice_title(dim: str, label: Any) -> str:
    if isinstance(label, bool | np.bool_):  # The dim is a condition, as from split="year > 1990".
        return dim if label else f"not {dim}"
    if isinstance(label, str):
        return label
    return f"q{label:g}" if dim == QUANTILE else f"{dim} {show(label)}"


def _table_of_fits(
    fits: dict[str, Record],
    frames: list[pd.DataFrame],
    shown: list[str],
    selection: Selection,
    style: Style,
) -> Grid:
    records = list(fits.values())
    stats = None if selection.stats is None else text_list("stats", selection.stats)
    extra = extra_rows(selection.rows or {}, fits, style)
    sections = [
        _estimate_rows(frames, shown, style),
        setting_rows(records, style),
        sample_rows(records, stats, style),
        extra.rows,
    ]
    legend = [*_legend(records, style), *extra.legend]
    hidden = [row for row in _chosen_rows(frames, [], []) if row not in shown]
    if hidden:
        legend.append(f"Not shown: {listing(hidden, limit=4)}.")
    on_rows = _notes_on_unlike_rows(fits, frames, shown)
    on_fits = footnotes({title: [*on_rows[title], *notes_on_fit(fits[title])] for title in fits})
    return style.grid(["", *fits], sections, legend, [*on_fits, *extra.footnotes])


def _notes_on_unlike_rows(
    fits: dict[str, Record], frames: Sequence[pd.DataFrame], shown: Sequence[str]
) -> dict[str, list[Note]]:
    """Each column's notes on the rows that it shares with another base level or scale."""
    by_row: dict[str, dict[str, Coding]] = {row: {} for row in shown}
    for (title, record), frame in zip(fits.items(), frames, strict=True):
        for row, coding in zip(frame.index, record.codings, strict=False):  # then the short run
            by_row.get(row, {})[title] = coding
    bases: dict[str, dict[str, Sequence[str]]] = {}
    scales: dict[str, dict[str, Sequence[str]]] = {}
    for codings in by_row.values():
        for kind, found in (("bases", bases), ("scales", scales)):
            for variable, by_title in disagreements(codings, kind).items():
                found.setdefault(variable, {}).update(by_title)

    notes: dict[str, list[Note]] = {title: [] for title in fits}
    for variable, by_title in bases.items():
        each = [f"{listing(levels, limit=3)} in {title}" for title, levels in by_title.items()]
        note = OTHER_BASE(variable=variable, bases="; ".join(each))
        warn(note)
        for title in by_title:
            notes[title].append(note)
    for variable, by_title in scales.items():
        for title in by_title:
            notes[title].append(OTHER_SCALE(variable=variable))
    return notes


def _term_labels(records: Sequence[Record], style: Style) -> list[list[str]]:
    """The text to show for each model's terms. Spellings of one term get that of the first."""
    spellings: dict[Hashable, list[str]] = {}
    for record in records:
        for term, code in zip(record.terms, record.codes, strict=True):
            spellings.setdefault(column_identity(code), []).append(term)

    def shown(term: str, code: str) -> str:
        alike = spellings[column_identity(code)]
        return style.label(next((n for n in (term, *alike) if n in style.labels), alike[0]))

    by_model = [list(map(shown, record.terms, record.codes)) for record in records]
    for record, names in zip(records, by_model, strict=True):
        repeated = [name for name in names if names.count(name) > 1]
        if repeated:
            raise XPanelError(
                f"labels gives the name {repeated[0]!r} to two terms of {record.formula!r}. Give "
                "each its own."
            )
    return by_model


def _estimate_frames(records: Sequence[Record], style: Style) -> list[pd.DataFrame]:
    """Each model's estimates, indexed by the text of their rows.

    The column ``term`` has their own names, and ``by_default`` says which are shown without
    ``keep=``: of an error-correction model's short run, only the adjustment.
    """
    frames = []
    for record, names in zip(records, _term_labels(records, style), strict=True):
        frame = coefficient_table(record).to_dataframe().reset_index().set_axis(names)
        frame["by_default"] = True
        dynamics = short_run(record)
        if dynamics is not None:
            rows = dynamics.to_dataframe().reset_index()
            rows["by_default"] = rows["term"] == ADJUSTMENT
            rows["term"] = rows["term"].replace(ADJUSTMENT, _ADJUSTMENT_ROW)
            rows = rows[~rows["term"].isin(frame["term"])]
            frame = pd.concat([frame, rows.set_axis(list(map(style.label, rows["term"])))])
        if frame.index.has_duplicates:
            raise XPanelError(f"labels gives two terms of {record.formula!r} one name.")
        frames.append(frame)
    return frames


def _chosen_rows(
    frames: Sequence[pd.DataFrame], keep: Sequence[str], drop: Sequence[str]
) -> list[str]:
    """The rows to show, in order. A name stands for a row, a term, or a categorical's levels."""
    rows_and_terms = [(str(row), term) for frame in frames for row, term in frame["term"].items()]
    rows_and_terms.sort(key=lambda pair: pair[1] == _ADJUSTMENT_ROW)  # It comes last.

    def rows_named(name: str) -> list[str]:
        identity = column_identity(name)
        rows = [
            row
            for row, term in rows_and_terms
            if name in (row, term, _LEVEL.sub("", term)) or column_identity(term) == identity
        ]
        if not rows:
            known = dict.fromkeys(each for pair in rows_and_terms for each in pair)
            raise XPanelError(f"No model has the term {name!r}. {suggest(name, known)}")
        return rows

    if keep:
        kept = [row for name in keep for row in rows_named(name)]
    else:
        by_default = {row for frame in frames for row in frame.index[frame["by_default"]]}
        kept = [row for row, _ in rows_and_terms if row in by_default]
    dropped = {row for name in drop for row in rows_named(name)}
    return [row for row in dict.fromkeys(kept) if row not in dropped]


def _estimate_rows(frames: Sequence[pd.DataFrame], shown: Sequence[str], style: Style) -> list[Row]:
    rows: list[Row] = []
    for name in shown:
        cells: list[tuple[Cell, Cell]] = [
            style.estimate(frame.loc[name]) if name in frame.index else ("", "") for frame in frames
        ]
        rows += paired_rows(name, cells)
    return rows


def _legend(records: Sequence[Record], style: Style) -> list[str]:
    """What stands beneath the estimates, and the distribution from which the stars come."""
    uses_t = [record.shares is not None for record in records]
    if all(uses_t):
        distribution = "Student's t"
    elif any(uses_t):
        distribution = "Student's t for robust, jackknife and two-way errors, otherwise normal"
    else:
        distribution = "normal"
    return [BENEATH[style.beneath], style.star_legend(f" (two-sided, {distribution})")]
