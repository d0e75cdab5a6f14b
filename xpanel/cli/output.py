"""Results as JSON and CSV.

Writing to the console and to files.
"""

from __future__ import annotations

import csv
import errno
import io
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import show
from xpanel._utils.version import __version__

if TYPE_CHECKING:
    from xpanel import Diagnosis, Result
    from xpanel.reporting.trial import Trial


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
    answer = {
        "xpanel": __version__,
        **fields,
        "warnings": list(dict.fromkeys(getattr(w, "finding", w) for w in warnings)),
    }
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


def check_destination(output: str, inputs: Iterable[str]) -> None:
    """Refuse before the work is done, not after."""
    target = Path(output).expanduser().resolve()
    for each in inputs:
        source = Path(each).expanduser().resolve()
        same = target.exists() and source.exists() and target.samefile(source)
        if same or source in target.parents:
            raise XPanelError(f"--output {output} would overwrite the input. Choose another name.")
    if target.exists() and not target.is_file():
        raise XPanelError(f"--output {output} is a folder or a device. Name a file.")
    if not target.parent.is_dir():
        raise XPanelError(f"The folder of --output {output} does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise XPanelError(f"--output {output} cannot be written: permission is denied.")


def save(text: str, output: str) -> None:
    """Write a file whole or not at all, by renaming a finished copy."""
    target = Path(output).expanduser().resolve()
    draft = target.with_name(f".xpanel-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", errors="backslashreplace") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, output) from error
    finally:
        draft.unlink(missing_ok=True)


def emit(text: str, stream: TextIO | None, *, exact: bool = False) -> None:
    """Print, escaping what the console cannot show. `exact` text goes to a pipe as UTF-8."""
    if stream is None:
        return
    try:
        if exact and hasattr(stream, "buffer") and not stream.isatty():
            stream.flush()
            stream.buffer.write(text.encode("utf-8", "backslashreplace"))
        else:
            encoding = stream.encoding or "utf-8"
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python flushes again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        # A reader such as head has seen enough. Windows calls that an invalid argument.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise
