"""The printed summary of a fit, with a page for each slice.

A page has the formula and the sample, the estimates, what else that kind of model has to show, and
the gravest notes. The verbose one has every note, and all that is needed to reconcile the numbers
with other software.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.errors import FormulaError, XPanelError, message_of
from xpanel._utils.messages import count, in_python
from xpanel._utils.notes import Note, collected_warnings
from xpanel.advice.check import second_opinion
from xpanel.advice.residual_checks import notes_on_fit
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.spec import bare
from xpanel.reporting.formats.exports import Exports
from xpanel.reporting.formats.model import Block, Code, Figure, Grid, Page, Row, listing, worded
from xpanel.reporting.formats.plain import to_text
from xpanel.reporting.instruments import instrument_blocks
from xpanel.reporting.names import covariance_name, effect_names
from xpanel.reporting.notes import (
    Sentence,
    Wording,
    as_heading,
    gravest_first,
    gravest_notes,
    in_full,
    setting_lines,
)
from xpanel.reporting.text import WIDTH, number, probability
from xpanel.results import dynamics
from xpanel.results.breaks import regimes, slope_changes
from xpanel.results.curves import curve_in, curved_variables, turning_points
from xpanel.results.impacts import KINDS, LONG_RUN_KINDS, impacts
from xpanel.results.record import Record
from xpanel.results.refit import sample_summary
from xpanel.results.wald import coefficient_table

MAX_SLICES = 6
# Impacts take a solve per unit, which should not hold up a printout.
MAX_UNITS_FOR_IMPACTS = 2_000

_LEVEL = 0.95
_MOST_TERMS_IN_EQUATION = 12
_POOLINGS = {"pooled": "pooled", "weighted": "pooled with weights", "mean_group": "mean group"}
# In plain letters, since not every console can show a superscript.
_FIT = {"r2": "R-squared", "r2_within": "within R-squared", "sigma": "residual std. error"}
_CONTROLS = {"leads_lags": "leads and lags", "csa": "cross-section averages", "factors": "factors"}
# These settings say what was estimated, and not how. Even a short summary has them.
_ESSENTIAL_SETTINGS = ("differences", "subset", "weights", "quantile", "breaks", "factors", "bias")


class Summary(Exports, str):
    """The text of `Result.summary`, which can be had in every format of a table."""

    _made: list[Page]
    _figures: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """One row per coefficient."""
        return self._figures.copy()

    def _pages(self) -> list[Page]:
        if "_made" not in vars(self):  # An earlier release stored only the text.
            return [Page("", [Code("".join(self))])]
        return self._made


def summarize(record: Record, verbose: bool = False) -> Summary:
    """The summary of a fit, or of the first few slices of a batch."""
    n_slices = record.layout.n_slices
    pages = [_page(record, index, verbose) for index in range(min(n_slices, MAX_SLICES))]
    if n_slices > MAX_SLICES:
        more = f"... and {n_slices - MAX_SLICES:,} more slices"
        where = in_python("result.tidy() and result.notes", "--format json")
        pages.append(Page("", [[Wording(f"{more}: see " + where + ".", f"{more}.")]]))
    summary = Summary(to_text(worded(pages, "screen")))
    summary._made, summary._figures = pages, coefficient_table(record).to_dataframe()
    return summary


def _page(batch: Record, index: int, verbose: bool) -> Page:
    record = batch.one_slice(index)
    title = f"{record.title} ({record.method}), {_POOLINGS[record.options['pooling']]}"
    if batch.layout.batch:
        title += f": {batch.layout.name_slice(index)}"
    notes = notes_on_fit(record)
    if record.slices[0].failed:
        return Page(title, [[in_full(note) for note in notes]], "ruled")

    second_fit, further_notes = _second_opinion(record)
    notes = gravest_first([*notes, *further_notes])
    blocks: list[Block] = [
        _every_convention(record) if verbose else _essentials(record),
        _coefficients(record),
        _auxiliary_estimates(record),
        _regimes(record),
        [*_half_life(record), *_fit(record), *_turning_points(record)],
        *instrument_blocks(record, verbose),
        _impacts(record),
        *second_fit,
        [in_full(note) for note in notes] if verbose else gravest_notes(notes),
    ]
    return Page(title, blocks, "ruled")


def _essentials(record: Record) -> dict[str, str]:
    """The lines above the estimates of a short summary."""
    settings = record.slices[0].settings
    essential = {name: settings[name] for name in _ESSENTIAL_SETTINGS if name in settings}
    return {
        "Formula": record.formula,
        "Sample": _sample(record),
        **setting_lines(essential),
        "Standard errors": _standard_errors(record),
    }


def _standard_errors(record: Record) -> str:
    """As much about them as one line holds: the whole setting, its title, or only their name."""
    room = WIDTH - len("Standard errors  ")
    setting = record.slices[0].settings.get("standard_errors")
    texts = [] if setting is None else [setting.text, setting.values.get("title", "")]
    return next((text for text in texts if 0 < len(text) <= room), covariance_name(record))


def _every_convention(record: Record) -> dict[str, str]:
    """The lines above the estimates of a verbose summary."""
    return {
        "Formula": record.formula,
        "Equation": _equation(record),
        "Sample": _sample(record),
        "Lost": _lost_observations(record),
        "Time step": _time_step(record),
        **setting_lines(record.slices[0].settings),
        "Degrees of freedom": _degrees_of_freedom(record),
    }


def _equation(record: Record) -> str:
    """Such as ``y = b1*x + state effects + u``."""
    spec, response = record.spec, record.spec.response.label
    weights = {term.label: term.weights for term in spec.spatial}
    by_unit = ""
    if record.options["pooling"] == "mean_group":
        by_unit = f"[{','.join(record.layout.roles.entity)}]"

    parts, n_slopes = [], 0
    for label in record.terms:
        if label in weights:
            parts.append(f"rho*({weights[label]} {response})")
        elif label == "Intercept":
            parts.append(f"a{by_unit}")
        else:
            n_slopes += 1
            parts.append(f"b{n_slopes}{by_unit}*{label}")
    if len(parts) > _MOST_TERMS_IN_EQUATION:
        parts = [*parts[: _MOST_TERMS_IN_EQUATION - 1], "..."]
    if record.corrects_errors:
        gap = " - ".join([f"lag({response})", *parts])
        parts, response = [f"adjustment*({gap})", "short run"], f"diff({response})"
    parts += effect_names(record)
    for name, words in _CONTROLS.items():
        if getattr(spec, name) and name not in record.estimator.ignores:
            parts.append(words)
    return f"{response} = {' + '.join(parts)} + u"


def _sample(record: Record) -> str:
    """The observations, units and periods that were used."""
    layout, unit_nobs = record.layout, record.unit_nobs[0]
    lengths = unit_nobs[unit_nobs > 0].astype(int)
    if lengths.min() == lengths.max():
        periods = f"{count(lengths[0], 'period')} each"
    else:
        periods = f"{lengths.min():,} to {lengths.max():,} periods (mean {lengths.mean():.1f})"
    first, last = np.flatnonzero(record.period_nobs[0])[[0, -1]]
    return (
        f"{count(lengths.sum(), 'observation')}: {count(len(lengths), 'unit')} "
        f"({' x '.join(layout.roles.entity)}), {periods}, "
        f"{layout.calendar.label(first)} to {layout.calendar.label(last)}"
    )


def _lost_observations(record: Record) -> str:
    """The cells of the data that are not in the sample, by cause."""
    n_cells, n_complete = record.arrays["n_cells"][0], record.arrays["n_complete"][0]
    in_dropped = record.arrays["n_complete_in_dropped"][0]
    cause = "to differences, leads and lags"
    if record.estimator.explains == "transformed":
        cause = "to the estimator's transformation"
    losses = {
        "to missing values and lags": n_cells - n_complete,
        cause: n_complete - in_dropped - record.unit_nobs.sum(),
        f"in {count(record.dropped.sum(), 'dropped unit')}": in_dropped,
    }
    lost = ", ".join(f"{int(size):,} {why}" for why, size in losses.items() if size)
    return f"of {count(n_cells, 'cell')}, {lost}" if lost else "nothing"


def _time_step(record: Record) -> str:
    calendar = record.layout.calendar
    text = f"{calendar.describe()} ({record.layout.roles.time})"
    n_absent = calendar.size - len(calendar.labels)
    if n_absent:
        text += f", with {count(n_absent, 'period')} absent from the data"
    return text


def _degrees_of_freedom(record: Record) -> str:
    df, nobs, n_reported = int(record.df_resid[0]), int(record.unit_nobs.sum()), len(record.terms)
    distribution = "Student's t, with the df of each row"
    if record.shares is None:
        distribution = "the normal distribution"
    return (
        f"{df:,} = {nobs:,} - {n_reported} reported - {nobs - df - n_reported:,} other "
        f"coefficients; tests use {distribution}"
    )


def _coefficients(record: Record) -> Grid:
    return _estimates(coefficient_table(record), "Long run" if record.corrects_errors else "")


def _estimates(estimates: xr.Dataset, title: str) -> Grid:
    """A row for each ``term``, with its standard error, test and interval."""
    has_df = "df" in estimates
    test = ["t", "df", "P>|t|"] if has_df else ["z", "P>|z|"]
    rows: list[Row] = [[title, "Estimate", "Std. error", *test, "[95% conf.", "interval]"]]
    columns = {name: values.values for name, values in estimates.data_vars.items()}
    for place, term in enumerate(estimates["term"].values):
        own = {name: values[place] for name, values in columns.items()}
        figures = [number(own["estimate"]), number(own["std_error"])]
        figures.append(format(own["tstat"], ".2f" if abs(own["tstat"]) < 1e6 else ".2e"))
        if has_df:
            figures.append(f"{own['df']:.1f}")
        figures += [probability(own["pvalue"]), number(own["lower"]), number(own["upper"])]
        rows.append([str(term), *map(Figure, figures)])
    return listing(rows)


def _auxiliary_estimates(record: Record) -> Block:
    """The scale equation of a quantile fit, or the short run of an error-correction model."""
    parts = dynamics.location_scale(record)
    if parts is not None:
        return _estimates(parts.sel(part="scale"), "Scale")
    short_run = dynamics.short_run(record)
    return [] if short_run is None else _estimates(short_run, "Short run")


def _regimes(record: Record) -> Block:
    """With breaks: each slope in each regime, where the coefficients give only its changes."""
    if not slope_changes(record):
        return []
    slopes = regimes(record).stack(row=("term", "regime"))
    names = [", ".join(pair) for pair in slopes.indexes["row"]]
    slopes = slopes.drop_vars(["row", "term", "regime"]).assign(term=("row", names))
    return _estimates(slopes, "Slope")


def _half_life(record: Record) -> list[str]:
    """How fast an error-correction model returns to its long run, if it does."""
    short_run = dynamics.short_run(record)
    if short_run is None:
        return []
    periods = dynamics.half_life(short_run["estimate"][0]).item()
    return [] if np.isnan(periods) else [f"Half of a gap closes in {periods:.1f} periods."]


def _fit(record: Record) -> list[str]:
    """A line with those measures of fit that the estimator has."""
    values = {words: record.statistics.get(name, [np.nan])[0] for name, words in _FIT.items()}
    parts = [f"{words} {number(value)}" for words, value in values.items() if not np.isnan(value)]
    return [f"Fit: {', '.join(parts)}"] if parts else []


def _turning_points(record: Record) -> list[str]:
    """For each variable that has powers: its turning points within the sample's range."""
    sentences = []
    for variable in curved_variables(record):
        try:
            points = turning_points(record, curve_in(record, variable), _LEVEL)
        except FormulaError:
            continue
        name = bare(variable)
        low, high = map(number, sample_summary(record, variable)[0, :2])
        inside = points.to_dataframe().query("in_sample")
        if inside.empty:
            sentences.append(f"{name} has no turning point in the sample, {low} to {high}.")
        for point in inside.itertuples():
            sentences.append(
                f"Turning point: {point.kind} at {name} = {number(point.estimate)}, 95% interval "
                f"{number(point.lower)} to {number(point.upper)}; inside the sample's range, "
                f"{low} to {high}"
            )
    return sentences


def _impacts(record: Record) -> Block:
    """With a spatial lag: the direct, indirect and total impact of each regressor."""
    if not record.spec.spatial or record.slices[0].has("unstable"):
        return []
    if record.layout.n_units > MAX_UNITS_FOR_IMPACTS:
        return [Wording("Direct, indirect and total impacts: see result.impacts().", "")]
    try:
        with collected_warnings():
            table, regressors = impacts(record, _LEVEL)
    except XPanelError as error:
        return [Wording("No impacts. " + message_of(error), "No impacts can be computed.")]

    horizons: dict[str, tuple[str, ...]] = {}
    horizons[", short run" if terms_of_the_response(record.spec) else ""] = KINDS
    if table.sizes["impact"] > len(KINDS):
        horizons[", long run"] = LONG_RUN_KINDS
    # The powers of a variable have one row between them: its marginal impact at the mean.
    curved = {(each.variable, each.lag) for each in regressors if each.degree > 1}
    rows: list[Row] = [["Impacts (std. error)", *(kind.title() for kind in KINDS)]]
    for regressor in regressors:
        if regressor.degree != 1:
            continue
        label = regressor.name
        if (regressor.variable, regressor.lag) in curved:
            label += ", at its mean"
        for horizon, kinds in horizons.items():
            figures = table.sel(term=regressor.name, impact=list(kinds))
            if figures["estimate"].notnull().all():
                rows.append([label + horizon, *_with_errors(figures)])
    return listing(rows)


def _with_errors(figures: xr.Dataset) -> list[Figure]:
    pairs = zip(figures["estimate"].values, figures["std_error"].values, strict=True)
    return [Figure(f"{number(estimate)} ({number(error)})") for estimate, error in pairs]


def _second_opinion(record: Record) -> tuple[list[Block], list[Note]]:
    """If the tests are in doubt: the calibrated estimates, and the notes that come with them."""
    opinion = second_opinion(record)
    if opinion is None:
        return [], []
    second = opinion.fit
    if second is None:
        return [], [opinion.note]

    # In print there is no advice to say what the estimates are.
    averages = " with cross-section averages" if second.spec.csa else ""
    caption = f"{second.title}{averages}, {covariance_name(second)} standard errors:"
    heading: list[Sentence] = [as_heading(opinion.note, caption)]
    warnings = [
        _of_second_fit(note)
        for note in second.slices[0].notes
        if note.severity == "warning" and not record.slices[0].has(note.code)
    ]
    return [heading, _coefficients(second)], warnings


def _of_second_fit(note: Note) -> Note:
    """The note as one on a fit whose options the user did not choose, and so without advice."""
    where = "In the second fit: "
    brief = where + (note.brief or note.finding)
    return replace(note, finding=where + note.finding, advice="", brief=brief)
