"""What a command writes: JSON, CSV and notes, to the console or to a file."""

from __future__ import annotations

import csv
import errno
import io
import json
import math
import os
import secrets
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import show
from xpanel._utils.notes import Note
from xpanel._utils.version import __version__
from xpanel.reporting.diagnosis import Diagnosis
from xpanel.reporting.formats.exports import command_line_text
from xpanel.reporting.notes import finding_and_advice, for_command_line
from xpanel.reporting.trial import Trial
from xpanel.result import Result

_NOTE_KEYS = ("code", "severity", "finding", "advice")


def result_json(result: Result, summary: str, notes: list[Note]) -> str:
    """The coefficients, and for each slice its ``glance()`` and its dropped units."""
    fits = result.glance()
    if fits.index.names != [None]:  # the labels of a batch
        fits = fits.reset_index()
    dropped = result.dropped
    rows = fits.to_dict("records")
    by_fit = [dropped] if isinstance(dropped, list) else dropped.values.ravel()
    return _json(
        notes,
        formula=result.formula,
        method=result.method,
        coefficients=result.tidy().reset_index().to_dict("records"),
        fits=[row | {"dropped": units} for row, units in zip(rows, by_fit, strict=True)],
        summary=summary,
    )


def trial_json(result: Result, trial: Trial, notes: list[Note]) -> str:
    """The trial's settings, the rows of its table and its verdict."""
    return _json(
        notes,
        formula=result.formula,
        method=result.method,
        **trial.table.attrs,
        figures=trial.tidy().reset_index().to_dict("records"),
        verdict=trial.verdict,
    )


def diagnosis_json(report: Diagnosis, notes: list[Note]) -> str:
    """The recommended model, and each test's figures or the reason why it has none."""

    def by_statistic(values: Any) -> Any:
        return values.to_series().to_dict() if isinstance(values, xr.DataArray) else values

    tests: dict[str, dict[str, Any]] = {}
    for name, test in report.tests.items():
        if isinstance(test, str):
            tests[name] = {"error": test}
        else:
            tests[name] = {
                "title": test.title,
                "null": test.null,
                "stat": by_statistic(test.stat),
                "pvalue": by_statistic(test.pvalue),
            }
    summary = command_line_text(report)
    return _json(
        notes, formula=report.formula, options=report.options, tests=tests, summary=summary
    )


def _json(notes: list[Note], /, **fields: Any) -> str:
    """The version, the `fields`, and the notes twice: as sentences, and in their parts."""
    notes = _distinct(notes)
    answer = {
        "xpanel": __version__,
        **fields,
        "warnings": [finding_and_advice(note) for note in notes],
        "notes": [{name: getattr(note, name) for name in _NOTE_KEYS} for note in notes],
    }
    return json.dumps(_plain(answer), indent=2, allow_nan=False) + "\n"


def print_notes(notes: list[Note]) -> None:
    """Write each note to standard error as one line, which ends with its code."""
    for note in _distinct(notes):
        text = for_command_line(finding_and_advice(note))
        emit(f"xpanel: warning: {text} [{note.code}]\n", sys.stderr)


def _distinct(notes: list[Note]) -> list[Note]:
    """Each note once, though a file that is read twice, or a refit, may have repeated it."""
    return list({(note.code, note.finding, note.advice): note for note in notes}.values())


def _plain(value: Any) -> Any:
    """`value` in JSON's types, which have no NaN, infinity or date. Text has flags for options."""
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        return for_command_line(value)
    return value if isinstance(value, int | None) else show(value)


def csv_of(tidy: pd.DataFrame) -> str:
    """A tidy table with its index as columns, at full precision."""
    table = tidy.reset_index()
    return "".join(map(_csv_line, [table.columns, *table.itertuples(index=False)]))


def _csv_line(row: Iterable[Any]) -> str:
    # The writer quotes a carriage return in a cell only if its own lines end with one.
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\r\n").writerow(map(_cell, row))
    return stream.getvalue().removesuffix("\r\n") + "\n"


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if pd.isna(value) else value


def check_destination(output: str, inputs: Iterable[str]) -> None:
    """Refuse an --output that cannot or should not be written, before the work is done."""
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
