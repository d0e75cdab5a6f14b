"""Results as JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel import __version__
from xpanel.errors import show

if TYPE_CHECKING:
    from xpanel import Diagnosis, Result
    from xpanel.results.tables.trial import Trial


def result_json(result: Result, warnings: list[str]) -> str:
    fits = result.glance()
    fits = fits if fits.index.names == [None] else fits.reset_index()
    dropped = result.dropped
    rows = fits.to_dict("records")
    by_fit = [dropped] if isinstance(dropped, list) else dropped.values.ravel()
    return _json(
        formula=result.formula,
        method=result.method,
        coefficients=result.tidy().reset_index().to_dict("records"),
        fits=[row | {"dropped": units} for row, units in zip(rows, by_fit, strict=True)],
        summary=str(result.summary()),
        warnings=warnings,
    )


def trial_json(result: Result, trial: Trial, warnings: list[str]) -> str:
    return _json(
        formula=result.formula,
        method=result.method,
        **trial.table.attrs,
        figures=trial.tidy().reset_index().to_dict("records"),
        verdict=trial.verdict,
        warnings=warnings,
    )


def diagnosis_json(report: Diagnosis, warnings: list[str]) -> str:
    def by_statistic(values: Any) -> Any:
        return values.to_series().to_dict() if isinstance(values, xr.DataArray) else values

    tests = {
        name: {"error": test}
        if isinstance(test, str)
        else {
            "title": test.title,
            "null": test.null,
            "stat": by_statistic(test.stat),
            "pvalue": by_statistic(test.pvalue),
        }
        for name, test in report.tests.items()
    }
    return _json(
        formula=report.formula,
        options=report.options,
        tests=tests,
        summary=repr(report),
        warnings=warnings,
    )


def _json(*, warnings: list[str], **fields: Any) -> str:
    answer = {"xpanel": __version__, **fields, "warnings": list(dict.fromkeys(warnings))}
    return json.dumps(_plain(answer), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no NaN, no infinity and no dates."""
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else show(value)


def csv_of(tidy: pd.DataFrame) -> str:
    table = tidy.reset_index()
    stream = io.StringIO()
    rows = [table.columns, *table.itertuples(index=False)]
    csv.writer(stream, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return stream.getvalue()


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if pd.isna(value) else value
