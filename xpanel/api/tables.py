"""The tables of a paper as users call them. `reporting.tables` makes them, from records."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from xpanel._utils.errors import XPanelError
from xpanel.panel.calendar import Freq
from xpanel.panel.memory import within_memory
from xpanel.panel.roles import Entity
from xpanel.reporting.tables.cells import Style
from xpanel.reporting.tables.comparison import Comparison, Selection, side_by_side
from xpanel.reporting.tables.description import Description, read_variables
from xpanel.reporting.tables.unit_roots import UnitRootTable, read_choices, run_unit_root_tests
from xpanel.result import Result
from xpanel.results.record import Record


@within_memory("The description")
def describe(
    data: Any,
    variables: str | Sequence[str] | None = None,
    *,
    digits: int = 3,
    labels: Mapping[str, str] | xr.Dataset | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Description:
    """Summarise variables overall, between units and within them, with the panel's shape and gaps.

    The figures are those of Stata's ``xtsum``. Each variable is taken on all its own observations.

    Parameters
    ----------
    data : Dataset or DataFrame
    variables : str or list, optional
        Names, or expressions such as ``"log(gdp)"``. By default, all numeric variables.
    digits, labels, caption, notes : optional
        As in `xp.compare`.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Description
        A table in every format. ``plot(variable)`` draws the units' series.

    Examples
    --------
    >>> import xpanel as xp
    >>> table = xp.describe(xp.datasets.load("produc"), ["log(gsp)", "unemp"])
    >>> table.tidy().loc["unemp", ["sd_between", "sd_within"]].round(2).tolist()
    [1.27, 1.84]
    """
    style = Style.read(digits, False, labels, caption, notes)
    panel, values = read_variables(data, variables, entity, time, freq, context)
    return Description(values, panel.layout, style)


def unit_root_table(
    data: Any,
    variables: str | Sequence[str] | None = None,
    *,
    tests: str | Sequence[str] = ("cips", "ips", "llc"),
    trend: str | Sequence[str] = "c",
    lags: int | str | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    digits: int = 2,
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | xr.Dataset | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    cautions: bool = True,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> UnitRootTable:
    """Test several variables for unit roots by several tests, in levels and in differences.

    Parameters
    ----------
    data, variables
        As in `xp.describe`.
    tests : list
        Of those of `xp.unit_root`. Of Fisher's statistics the table has P.
    trend : {"c", "ct", "n"} or list
        The deterministic terms in levels; a list gives a section to each. Differences have a
        constant, unless this is ``"n"``.
    lags, bootstrap, seed : optional
        As in `xp.unit_root`. Hadri's test has no bootstrap, and takes only a number of lags.
    digits, stars, labels, caption, notes, cautions : optional
        As in `xp.compare`.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    UnitRootTable
        A table in every format, with each statistic's 5% critical value. That comes from the same
        null as its p-value, and so differs between variables. ``tidy()`` has all three levels.

    References
    ----------
    Pesaran (2007); Im, Pesaran and Shin (2003); Levin, Lin and Chu (2002).

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> table = xp.unit_root_table(states, "log(gsp)", tests="cips", trend="ct", bootstrap=0)
    >>> table.tidy()["stat"].round(2).tolist()
    [-0.77, -1.42]
    """
    style = Style.read(digits, stars, labels, caption, notes, cautions)
    tests, trends = read_choices(tests, trend)
    panel, values = read_variables(data, variables, entity, time, freq, context)
    options = {"lags": lags, "bootstrap": bootstrap, "seed": seed}
    outcomes = run_unit_root_tests(values, panel.layout, tests, trends, options, warns=not cautions)
    return UnitRootTable(outcomes, style)


def compare(
    results: Any,
    *,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | xr.Dataset | None = None,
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
    labels : dict or Dataset, optional
        Text to show in place of terms, responses, effects and statistics. Terms of different
        models that are given the same label share a row. A panel gives each variable its
        ``long_name``, also inside a term such as ``log(gdp)``.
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
        Whether the table has a footnote for each distinct finding among the models' and tests'
        notes.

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
    columns = [
        (title, each._record if isinstance(each, Result) else each)
        for title, each in _titled(results)
    ]
    if isinstance(rows, Mapping):
        rows = {label: _of_record(row) if callable(row) else row for label, row in rows.items()}
    selection = Selection(keep, drop, stats, rows)
    return side_by_side(columns, selection, style, has_titles=isinstance(results, Mapping))


def _titled(results: Any) -> list[tuple[str, Any]]:
    """Each result with its key in a dict, or else with its number."""
    if isinstance(results, Mapping):
        titled = [(str(title), each) for title, each in results.items()]
    elif isinstance(results, Iterable) and not isinstance(results, str):
        titled = [(f"({place})", each) for place, each in enumerate(results, 1)]
    else:
        titled = [("(1)", results)]
    if not titled:
        raise XPanelError("There is nothing to compare. Pass a list or a dict of results.")
    return titled


def _of_record(function: Callable[[Result], Any]) -> Callable[[Record], Any]:
    """A user's function of a result, as a function of its record."""
    return lambda record: function(Result(record))
