"""`xp.compare`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import listing, show
from xpanel.estimators.linear.mmqr import QUANTILE
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Block, Grid, Page
from xpanel.reporting.names import estimator_name, notes_on_fit
from xpanel.reporting.notes import footnotes
from xpanel.reporting.plots.canvas import unflagged
from xpanel.reporting.plots.estimates import coefficients
from xpanel.reporting.tables import coefficients as estimates
from xpanel.reporting.tables.cells import Style, names
from xpanel.reporting.tables.settings import sample_rows, setting_rows
from xpanel.reporting.tables.tests import Test, Tested, extra_rows, table_of_tests
from xpanel.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SLICES = 12


class Comparison(Exports):
    """The table that `xp.compare` returns."""

    def __init__(
        self,
        grids: list[Block],
        figures: pd.DataFrame,
        results: dict[str, Result],
        shown: list[str],
        style: Style,
    ) -> None:
        self._grids, self._figures, self._results = grids, figures, results
        self._shown, self._style = shown, style

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_grid" in stored:  # from an earlier release
            grid, results = stored["_grid"], stored["_results"]
            made = compare(results, labels=stored["_labels"])
            stored = vars(made) | {"_grids": [Grid(grid.header, grid.sections, grid.notes)]}
        vars(self).update(stored)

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
        if not self._results:
            raise XPanelError("This table has only tests, and so no coefficients to plot.")
        records = {title: each._record for title, each in self._results.items()}
        if not self._style.cautions:
            records = {title: unflagged(each) for title, each in records.items()}
        labels = estimates.term_labels(list(records.values()), self._style.labels)
        if terms is None:
            terms = [row for row in self._shown if any(row in own for own in labels)]
        return coefficients(records, dict(zip(records, labels, strict=True)), terms, level, ax)

    def _pages(self) -> list[Page]:
        return [Page("", self._grids)]


def compare(
    results: Any,
    *,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    stats: str | Sequence[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    beneath: str = "se",
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    cautions: bool = True,
) -> Comparison:
    """Set fitted models, or tests, side by side.

    Parameters
    ----------
    results : list or dict of Result, Diagnostic or Wald test
        The keys of a dict are the titles. A batch of up to 12 fits gives a column to each.
    digits : int
        Decimals. A small number gets more, so that it keeps two significant digits.
    stars : bool or list of float
        The p-values below which an estimate earns a star. True is ``[0.1, 0.05, 0.01]``.
    labels : dict, optional
        Text to show in place of terms, responses, effects and statistics. Terms of different
        models that are given the same label share a row.
    keep, drop : str or list, optional
        The terms to show, in this order, or to leave out. A categorical stands for all its levels.
        Short-run terms of an ``ardl`` fit are shown only if they are kept.
    stats : list, optional
        Numeric columns of `Result.glance`. By default ``n_units``, ``n_periods``, ``nobs``, and
        ``r2``, ``r2_within`` and ``sigma`` where a model has them.
    rows : dict, optional
        Further rows by their label: a list with a value for each column, a dict by title, or a
        function of a result such as `xp.cd_test`. A value is text, a number or a test.
    beneath : {"se", "t", "p", "ci"}
        What stands beneath an estimate: its standard error, t statistic, p-value or 95% interval.
    caption : str, optional
    notes : str or list, optional
        Your own, which follow the legend.
    cautions : bool
        Whether the models' and tests' warnings, cautions and notes are under the table.

    Returns
    -------
    Comparison
        Print it, or call ``to_latex``, ``to_docx``, ``to_markdown``, ``to_html``, ``tidy`` or
        ``plot``.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> model = "log(gsp) ~ log(emp) | entity"
    >>> fits = {name: xp.fit(model, states, method=name) for name in ("ols", "sdols")}
    >>> table = xp.compare(fits, rows={"CD": xp.cd_test}, beneath="t", caption="Elasticities")
    >>> table.tidy()["estimate"].round(2).tolist()
    [1.05, 1.09]
    """
    style = Style.read(digits, stars, labels, caption, notes, cautions, beneath)
    fits, tests = _columns(results)
    of_fits = {"keep": keep, "drop": drop, "stats": stats, "rows": rows}
    grids: list[Block] = []
    figures, shown = {}, []
    if fits:
        frames = estimates.estimate_frames([each._record for each in fits.values()], style)
        shown = estimates.chosen_rows(frames, names("keep", keep), names("drop", drop))
        stats = None if stats is None else names("stats", stats)
        grids.append(_table_of_fits(fits, frames, shown, stats, rows or {}, style))
        for title, frame in zip(fits, frames, strict=True):
            figures[title] = (
                frame.loc[[row for row in shown if row in frame.index]]
                .set_index("term")
                .drop(columns="usual")
            )
    elif given := [name for name, value in of_fits.items() if value is not None]:
        raise XPanelError(f"{listing(given)} has no meaning for a table of tests. Leave it out.")
    if tests:
        own = style._replace(caption="", notes=()) if fits else style
        grids.append(table_of_tests(tests, isinstance(results, Mapping), own))
        figures |= {title: each.figures for title, each in tests.items()}
    tidy = pd.concat(figures).rename_axis(["column", "term" if fits else "statistic"])
    if not isinstance(results, Mapping):  # a legend of bare numbers would say nothing
        fits = {f"{title} {estimator_name(r._record)}": r for title, r in fits.items()}
    return Comparison(grids, tidy, fits, shown, style)


def _table_of_fits(
    fits: dict[str, Result],
    frames: list[pd.DataFrame],
    shown: list[str],
    stats: list[str] | None,
    rows: Any,
    style: Style,
) -> Grid:
    models = [each._record for each in fits.values()]
    extra, on_extra, said = extra_rows(rows, fits, style)
    sections = [
        estimates.estimate_rows(frames, shown, style),
        setting_rows(models, style),
        sample_rows(models, stats, style),
        extra,
    ]
    legend = [*estimates.legend(models, style), *on_extra]
    usual = estimates.chosen_rows(frames, [], [])
    if hidden := [row for row in usual if row not in shown]:
        legend.append(f"Not shown: {listing(hidden, limit=4)}.")
    own = footnotes({title: notes_on_fit(each._record) for title, each in fits.items()})
    return style.grid(["", *fits], sections, legend, [*own, *said])


def _columns(results: Any) -> tuple[dict[str, Result], dict[str, Tested]]:
    if isinstance(results, Mapping):
        titled = [(str(title), each) for title, each in results.items()]
    else:
        several = isinstance(results, Iterable) and not isinstance(results, str)
        titled = [(f"({n})", each) for n, each in enumerate(results if several else [results], 1)]
    if not titled:
        raise XPanelError("There is nothing to compare. Pass a list or a dict of results.")
    fits, tests = [], []
    for title, each in titled:
        if isinstance(each, Result):
            alone = len(titled) == 1 and not isinstance(results, Mapping)
            fits += _slices(title, each, alone)
        elif isinstance(each, Test):
            tests.append((title, Tested.of(each, f"Column {title}")))
        else:
            raise XPanelError(
                f"Column {title} is a {type(each).__name__}, not a result of xp.fit or of a test. "
                "Pass a list or a dict of them."
            )
    if len(dict([*fits, *tests])) < len(fits) + len(tests):
        raise XPanelError("Two columns have the same title. Give each its own.")
    return dict(fits), dict(tests)


def _slices(title: str, result: Result, alone: bool) -> list[tuple[str, Result]]:
    record, layout = result._record, result._record.layout
    if not layout.batch:
        return [(title, result)]
    if layout.n_slices > MAX_SLICES and list(layout.batch) != [QUANTILE]:
        record.require_single(f"Column {title}")
    columns = []
    for index in range(layout.n_slices):
        if record.slices[index].failed:
            why = record.slices[index].notes[-1]
            raise XPanelError(
                f"Column {title}, {layout.name_slice(index)}: {why.finding} {why.advice}"
            )
        labels = [_slice_title(*each) for each in layout.slice_labels(index).items()]
        prefix = [] if alone and not record.has_quantiles else [title]
        columns.append((" ".join([*prefix, *labels]), Result(record.one_slice(index))))
    return columns


def _slice_title(dim: str, label: Any) -> str:
    if isinstance(label, bool | np.bool_):
        return dim if label else f"not {dim}"
    if isinstance(label, str):
        return label
    return f"q{label:g}" if dim == QUANTILE else f"{dim} {show(label)}"
