"""The printed summary: the estimates, and all that is needed to reconcile them elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import count
from xpanel._utils.notes import collected_warnings
from xpanel.advice.check import second_opinion
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.spec import bare
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Block, Cell, Code, Figure, Page, listing, worded
from xpanel.reporting.formats.plain import to_text
from xpanel.reporting.names import FIT_STATISTICS, effect_names, notes_on_fit
from xpanel.reporting.notes import Sentence, setting_lines
from xpanel.reporting.text import number, probability
from xpanel.results import dynamics
from xpanel.results.curves import curve_in, curved_variables, turning_points
from xpanel.results.dynamics import changes, regimes
from xpanel.results.impacts import KINDS, LONG_RUN_KINDS, impacts
from xpanel.results.record import Record
from xpanel.results.refit import sample_summary
from xpanel.results.wald import coefficient_table

MAX_SLICES = 6
# Impacts take a solve per unit, which should not hold up a printout.
MAX_UNITS_FOR_IMPACTS = 2_000

_POOLINGS = {"pooled": "pooled", "weighted": "pooled with weights", "mean_group": "mean group"}


class Summary(Exports, str):
    """The text of `Result.summary`, which can be had in every format of a table."""

    _made: list[Page]
    _figures: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """One row per coefficient."""
        return self._figures.copy()

    def _pages(self) -> list[Page]:
        # An earlier release stored only the text.
        return vars(self).get("_made") or [Page("", [Code("".join(self))])]


def summarize(record: Record) -> Summary:
    n_slices = record.layout.n_slices
    pages = [_page(record, index) for index in range(min(n_slices, MAX_SLICES))]
    if n_slices > MAX_SLICES:
        pages.append(
            Page("", [[f"... and {n_slices - MAX_SLICES:,} more slices: see result.tidy()."]])
        )
    summary = Summary(to_text(worded(pages, "screen")))
    summary._made, summary._figures = pages, coefficient_table(record).to_dataframe()
    return summary


def _page(batch: Record, index: int) -> Page:
    record, said = batch.one_slice(index), batch.slices[index]
    heading = f"{record.title} ({record.method}), {_POOLINGS[record.options['pooling']]}"
    if batch.layout.batch:
        heading += f": {batch.layout.name_slice(index)}"
    blocks: list[Block] = []
    if not said.failed:
        before = {"Formula": record.formula, "Equation": _equation(record), **_sample(record)}
        blocks = [
            before | setting_lines(said.settings) | _degrees(record) | _fit(record),
            _coefficients(record),
        ]
        blocks += [*_auxiliary(record), _regimes(record)]
        blocks += [_first_stage(record), _turning_points(record), _impacts(record)]
        blocks += _calibrated(record)
    return Page(heading, [*blocks, [*notes_on_fit(record)]], "ruled")


def _fit(record: Record) -> dict[str, str]:
    known = {name: record.statistics.get(name, [np.nan])[0] for name in FIT_STATISTICS}
    # Not every console can show a superscript.
    words = {"r2": "R-squared", "r2_within": "within R-squared", "sigma": "residual std. error"}
    parts = [f"{words[name]} {number(value)}" for name, value in known.items() if value == value]
    return {"Fit": ", ".join(parts)} if parts else {}


def _equation(record: Record) -> str:
    spec, roles = record.spec, record.layout.roles
    spatial = {term.label: term for term in spec.spatial}
    own = f"[{','.join(roles.entity)}]" if record.options["pooling"] == "mean_group" else ""
    parts, slopes = [], 0
    for label in record.terms:
        if label in spatial:
            parts.append(f"rho*({spatial[label].weights} {spec.response.label})")
        elif label == "Intercept":
            parts.append(f"a{own}")
        else:
            slopes += 1
            parts.append(f"b{slopes}{own}*{label}")
    parts = parts if len(parts) <= 12 else [*parts[:11], "..."]
    if record.corrects_errors:
        long_run = " - ".join([f"lag({spec.response.label})", *parts])
        parts = [f"adjustment*({long_run})", "short run"]
    parts += effect_names(record)
    extras = {"leads_lags": "leads and lags", "csa": "cross-section averages", "factors": "factors"}
    parts += [
        w
        for name, w in extras.items()
        if getattr(spec, name) and name not in record.estimator.ignores
    ]
    response = f"diff({spec.response.label})" if record.corrects_errors else spec.response.label
    return f"{response} = {' + '.join(parts)} + u"


def _sample(record: Record) -> dict[str, str]:
    layout, arrays = record.layout, {name: each[0] for name, each in record.arrays.items()}
    lengths = arrays["unit_nobs"][arrays["unit_nobs"] > 0].astype(int)
    used = np.flatnonzero(arrays["period_nobs"])
    spread = count(lengths[0], "period") + " each"
    if lengths.min() < lengths.max():
        spread = f"{lengths.min():,} to {lengths.max():,} periods (mean {lengths.mean():.1f})"
    span = " to ".join(layout.calendar.label(position) for position in used[[0, -1]])
    gone = arrays["n_complete_in_dropped"]
    losses = {
        "to missing values and lags": arrays["n_cells"] - arrays["n_complete"],
        "to differences, leads and lags": arrays["n_complete"] - gone - lengths.sum(),
        f"in {count(arrays['dropped'].sum(), 'dropped unit')}": gone,
    }
    lost = ", ".join(f"{int(size):,} {cause}" for cause, size in losses.items() if size)
    gaps = layout.calendar.size - len(layout.calendar.labels)
    return {
        "Sample": f"{count(lengths.sum(), 'observation')}: {count(len(lengths), 'unit')} "
        f"({' x '.join(layout.roles.entity)}), {spread}, {span}",
        "Lost": f"of {count(arrays['n_cells'], 'cell')}, {lost}" if lost else "nothing",
        "Time step": f"{layout.calendar.describe()} ({layout.roles.time})"
        + (f", with {count(gaps, 'period')} absent from the data" if gaps else ""),
    }


def _degrees(record: Record) -> dict[str, str]:
    df, nobs = int(record.df_resid[0]), int(record.unit_nobs.sum())
    k = len(record.terms)
    law = "the normal law" if record.shares is None else "Student's t, with the df of each row"
    return {
        "Degrees of freedom": f"{df:,} = {nobs:,} - {k} reported - {nobs - df - k:,} other "
        f"coefficients; tests use {law}"
    }


def _coefficients(record: Record) -> Block:
    return _estimates(coefficient_table(record), "Long run" if record.corrects_errors else "")


def _auxiliary(record: Record) -> list[Block]:
    if (parts := dynamics.location_scale(record)) is not None:
        return [_estimates(parts.sel(part="scale"), "Scale")]
    if (short_run := dynamics.short_run(record)) is None:
        return []
    periods = dynamics.half_life(short_run["estimate"][0]).item()
    closing: Block = (
        [] if np.isnan(periods) else [f"Half of a gap closes in {periods:.1f} periods."]
    )
    return [_estimates(short_run, "Short run"), closing]


def _regimes(record: Record) -> Block:
    if not changes(record):
        return []
    slopes = regimes(record).stack(row=("term", "regime"))
    names = [", ".join(pair) for pair in slopes.indexes["row"]]
    return _estimates(
        slopes.drop_vars(["row", "term", "regime"]).assign(term=("row", names)), "Slope"
    )


def _estimates(estimates: xr.Dataset, title: str) -> Block:
    columns = [
        estimates["term"].values,
        *(map(number, estimates[name].values) for name in ("estimate", "std_error")),
        (f"{z:.2f}" if abs(z) < 1e6 else f"{z:.2e}" for z in estimates["tstat"].values),
        map(probability, estimates["pvalue"].values),
        *(map(number, estimates[name].values) for name in ("lower", "upper")),
    ]
    header = [title, "Estimate", "Std. error", "z", "P>|z|", "[95% conf.", "interval]"]
    if "df" in estimates:
        header[3:5] = ["t", "df", "P>|t|"]
        columns.insert(4, (f"{df:.1f}" for df in estimates["df"].values))
    rows = [[term, *map(Figure, figures)] for term, *figures in zip(*columns, strict=True)]
    return listing([header, *rows])


def _calibrated(record: Record) -> list[Block]:
    opinion = second_opinion(record)
    if opinion is None:
        return []
    heading = opinion.note.finding + " " + opinion.note.advice
    if opinion.fit is None:
        return [[heading]]
    own, theirs = record.slices[0], opinion.fit.slices[0].notes
    further: Block = [
        "That fit warns: " + n.finding
        for n in theirs
        if n.severity == "warning" and not own.has(n.code)
    ]
    return [[heading], _coefficients(opinion.fit), further]


def _first_stage(record: Record) -> Block:
    if "first_stage" not in record.arrays:
        return []
    return [
        f"First stage of {term.label}: F({top:.0f}, {bottom:.0f}) = {statistic:,.1f}, "
        f"partial R-squared {share:.3f}"
        for term, (share, statistic, top, bottom) in zip(
            record.spec.spatial, record.arrays["first_stage"][0], strict=True
        )
    ]


def _turning_points(record: Record) -> Block:
    sentences: list[Sentence] = []
    for base in curved_variables(record):
        try:
            points = turning_points(record, curve_in(record, base), 0.95)
        except FormulaError:
            continue
        low, high = map(number, sample_summary(record, base)[0, :2])
        inside = points.to_dataframe().query("in_sample")
        if inside.empty:
            sentences.append(f"{bare(base)} has no turning point in the sample, {low} to {high}.")
        sentences += [
            f"Turning point: {point.kind} at {bare(base)} = {number(point.estimate)}, 95% "
            f"interval {number(point.lower)} to {number(point.upper)}; inside the sample's range, "
            f"{low} to {high}"
            for point in inside.itertuples()
        ]
    return sentences


def _impacts(record: Record) -> Block:
    if not record.spec.spatial or record.slices[0].has("unstable"):
        return []
    if record.layout.n_units > MAX_UNITS_FOR_IMPACTS:
        return ["Direct, indirect and total impacts: see result.impacts()."]
    try:
        with collected_warnings():
            table, listed = impacts(record, 0.95)
    except XPanelError as error:
        return [f"No impacts. {error}"]
    curved = {(row.variable, row.lag) for row in listed if row.degree > 1}
    labels = {
        row.name: f"{row.name}, at its mean" if (row.variable, row.lag) in curved else row.name
        for row in listed
        if row.degree == 1
    }
    horizons: dict[str, tuple[str, ...]] = {"": KINDS}
    if terms_of_the_response(record.spec):
        horizons = {", short run": KINDS}
    if table.sizes["impact"] > len(KINDS):
        horizons[", long run"] = LONG_RUN_KINDS
    rows: list[Sequence[Cell]] = [["Impacts (std. error)", *(kind.title() for kind in KINDS)]]
    for term, label in labels.items():
        for horizon, kinds in horizons.items():
            figures = table.sel(term=term, impact=list(kinds))
            if figures["estimate"].notnull().all():
                rows.append([label + horizon, *map(Figure, _with_errors(figures))])
    return listing(rows)


def _with_errors(row: xr.Dataset) -> list[str]:
    pairs: zip[tuple[Array, Array]] = zip(
        row["estimate"].values, row["std_error"].values, strict=True
    )
    return [f"{number(value)} ({number(error)})" for value, error in pairs]
