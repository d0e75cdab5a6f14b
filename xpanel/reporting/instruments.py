"""What a summary says of a fit's instruments: the first stages, and the tests of 2SLS."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel.reporting.formats.model import Block, Figure, Grid, Row, listing
from xpanel.reporting.text import number, probability
from xpanel.results.first_stage import first_stage
from xpanel.results.record import Record


def instrument_blocks(record: Record, verbose: bool) -> list[Block]:
    """For a single fit. The first stages' coefficients are shown only if `verbose`."""
    stages = first_stage(record)
    if stages is None:
        return []
    lines = [_strength(stages.sel(term=term), stages.sizes["term"]) for term in stages["term"]]
    if not record.spec.instruments:
        return [[*lines]]
    lines += _tests(record, verbose)
    if "anderson_rubin" in stages and (verbose or record.slices[0].has("weak_instruments")):
        lines.append(_anderson_rubin(stages))
    return [_coefficients(stages), [*lines]] if verbose else [[*lines]]


def _strength(stage: xr.Dataset, n_endogenous: int) -> str:
    name = "First stage" if n_endogenous == 1 else "Conditional first stage"
    text = f"{name} of {stage['term'].item()}: "
    text += _as_F("F", stage["F"].item(), stage["df_num"].item(), stage["df_denom"].item())
    if "wald" in stage:
        figures = (stage[each].item() for each in ("wald", "wald_df_num", "wald_df_denom"))
        text += ", " + _as_F("Wald", *figures)
    return f"{text}, partial R-squared {stage['partial_r2'].item():.3f}"


def _as_F(name: str, value: float, df_num: float, df_denom: float) -> str:
    figure = "n/a" if np.isnan(value) else f"{value:,.1f}"
    return f"{name}({df_num:.0f}, {df_denom:.0f}) = {figure}"


def _tests(record: Record, verbose: bool) -> list[str]:
    """The tests that go with the fit's covariance; if `verbose`, the classical ones beside them."""
    statistics = {name: values[0] for name, values in record.statistics.items()}

    def outcomes(titles: dict[str, str]) -> str:
        names = [name for name in titles if name in statistics]
        return "; ".join(
            f"{titles[name]} {statistics[name]:.2f} (p {probability(statistics[name + '_pvalue'])})"
            for name in (names if verbose else names[:1])
            if not np.isnan(statistics[name])
        )

    lines = []
    overidentification = outcomes({"hansen": "Hansen's J", "sargan": "Sargan"})
    if overidentification:
        df = statistics["overidentified_df"]
        lines.append(f"Overidentification, {df:.0f} df: {overidentification}")
    endogeneity = outcomes({"wu_hausman_robust": "robust F", "wu_hausman": "classical F"})
    if endogeneity:
        lines.append(f"Wu-Hausman test of exogeneity: {endogeneity}")
    return lines


def _anderson_rubin(stages: xr.Dataset) -> str:
    pieces = stages["anderson_rubin"].values
    if np.isnan(pieces).all():
        text = "cannot be computed with this covariance"
    elif pieces[0, 0] > pieces[0, 1]:
        text = "empty, which speaks against the instruments"
    else:
        text = ", and ".join(f"{_end(low)} to {_end(high)}" for low, high in pieces)
    return f"Anderson-Rubin 95% interval for {stages['term'].item()}: {text}"


def _end(value: float) -> str:
    if np.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    return number(value)


def _coefficients(stages: xr.Dataset) -> Grid:
    """A column for each endogenous regressor, and a row for each instrument."""
    rows: list[Row] = [["First stage (std. error)", *map(str, stages["term"].values)]]
    for instrument in stages["instrument"].values:
        own = stages.sel(instrument=instrument)
        if own["estimate"].notnull().all():
            pairs = zip(own["estimate"].values, own["std_error"].values, strict=True)
            rows.append(
                [str(instrument), *(Figure(f"{number(b)} ({number(s)})") for b, s in pairs)]
            )
    return listing(rows)
