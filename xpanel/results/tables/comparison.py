"""`xp.compare`."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from xpanel.errors import XPanelError, require_integer
from xpanel.results.plots.estimates import coefficients
from xpanel.results.result import Result
from xpanel.results.tables.content import build_grid, term_labels
from xpanel.results.tables.exports import Exports
from xpanel.results.tables.grid import Grid
from xpanel.results.wording import estimator_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARS = (0.1, 0.05, 0.01)


class Comparison(Exports):
    """The table that `xp.compare` returns. It shows as itself at a prompt and in a notebook."""

    def __init__(self, grid: Grid, results: dict[str, Result], labels: dict[str, str]) -> None:
        self._grid, self._results, self._labels = grid, results, labels

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Each model's coefficients with their intervals. This needs the ``plot`` extra."""
        records = {title: each._record for title, each in self._results.items()}
        names = dict(zip(records, term_labels(list(records.values()), self._labels), strict=True))
        return coefficients(records, names, terms, level, ax)


def compare(
    results: Result | Iterable[Result] | Mapping[Any, Result],
    *,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | None = None,
) -> Comparison:
    """Set fitted models side by side.

    Parameters
    ----------
    results : list or dict of Result
        The keys of a dict are the columns' titles; otherwise columns are numbered.
    digits : int
        Decimals. A small number gets more, so that it keeps two significant digits.
    stars : bool or list of float
        The p-values below which an estimate earns a star. True is ``[0.1, 0.05, 0.01]``.
    labels : dict, optional
        Text to show in place of terms and responses. Terms of different models that are given
        the same label share a row.

    Returns
    -------
    Comparison
        Print it, or call ``to_text``, ``to_markdown``, ``to_html``, ``to_latex``, ``to_docx`` or
        ``plot``. Every warning, caution and note of the models' summaries is under the table.
    """
    digits, levels = require_integer("digits", digits, 0, 15), _star_levels(stars)
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise XPanelError("labels is a dict of text by term, such as {'log(gdp)': 'Income'}.")
    titled = _titled(results)
    grid = build_grid(
        {title: each._record for title, each in titled.items()}, labels, digits, levels
    )
    if not isinstance(results, Mapping):  # a legend of bare numbers would say nothing
        titled = {f"{title} {estimator_name(r._record)}": r for title, r in titled.items()}
    return Comparison(grid, titled, dict(labels))


def _titled(results: Any) -> dict[str, Result]:
    if isinstance(results, Mapping):
        titled = [(str(title), each) for title, each in results.items()]
    else:
        several = isinstance(results, Iterable) and not isinstance(results, str)
        titled = [(f"({n})", each) for n, each in enumerate(results if several else [results], 1)]
    if not titled:
        raise XPanelError("There is nothing to compare. Pass a list or a dict of results.")
    if len(dict(titled)) < len(titled):
        raise XPanelError("Two columns have the same title. Give each its own.")
    for title, each in titled:
        if not isinstance(each, Result):
            raise XPanelError(
                f"Column {title} is a {type(each).__name__}, not a result of xp.fit. Pass a list "
                "or a dict of results."
            )
    columns = dict(column for title, each in titled for column in _by_quantile(title, each))
    for title, each in columns.items():
        each._record.require_single(f"Column {title}")
    return columns


def _by_quantile(title: str, result: Result) -> list[tuple[str, Result]]:
    record = result._record
    if not record.has_quantiles or len(record.layout.batch) > 1:
        return [(title, result)]
    quantiles = enumerate(record.options["quantiles"])
    return [(f"{title} q{each:g}", Result(record.one_slice(at))) for at, each in quantiles]


def _star_levels(stars: Any) -> list[float]:
    if stars is None or isinstance(stars, bool):
        return list(_STARS) if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    valid = all(isinstance(each, numbers.Real) and 0 < float(each) < 1 for each in levels)
    if not valid or len(set(levels)) < len(levels):
        raise XPanelError(
            f"stars is True, False or distinct p-values such as [0.05, 0.01], not {stars!r}."
        )
    return sorted(levels, reverse=True)
