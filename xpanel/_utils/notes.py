"""Notes and settings: what an estimator, a test or a reader has to say beside its numbers.

The path of a warning is:

1. The file that detects a problem declares a `NoteKind`: a code, a severity and the wording.
2. `Report.add` fills in the values, for each slice of the batch in which the problem occurs. For a
   dropped unit that happens after a refit: `require_units` raises, and `estimate_dropping_units`
   catches that, fits again without the unit, and adds the note (`estimators/core/sample.py`).
3. The record of the fit keeps the resulting `Note`. `advice.residual_checks.notes_of` adds the
   cautions that the residuals give, and that list is ``result.notes``.
4. `panel.batches.issue_warnings` passes those of severity ``"warning"`` to `warn`, once for each
   code and variable. Python gets a `PanelWarning`; the command line has opened
   `collected_warnings`, and prints what that gathers.
5. `reporting.notes` lays them out, for a summary, a table's footnotes or the command line.

Code that has no result to attach a note to, as a reader of files has not, calls `warn` itself.
Decisions rest on a note's code and values, and never on its words.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any, Literal, NamedTuple

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.messages import Listing, message, show

Severity = Literal["warning", "caution", "note"]
SEVERITIES: tuple[Severity, ...] = ("warning", "caution", "note")  # the gravest first

_PACKAGE = str(Path(__file__).parents[1])


@dataclass(frozen=True)
class Note:
    """One thing to know about a result.

    Attributes
    ----------
    code : str
        Names the kind of note, as ``"dropped_units"`` does. The manual lists the codes.
    severity : {"warning", "caution", "note"}
        A warning says that the sample is not what was passed, or that a number may be wrong; it is
        also issued as a `PanelWarning`. A caution doubts the p-values. A note only informs.
    finding : str
        What was found.
    advice : str
        What to do about it. It may be empty.
    brief : str
        The finding in few words, for a table's footnote. Empty if a reader of the table has no use
        for it.
    values : dict
        The figures and labels behind the finding, such as ``units``.
    slice : dict
        In a batch, the labels of the slice that it is about.
    """

    code: str
    severity: Severity
    finding: str
    advice: str = ""
    brief: str = ""
    values: dict[str, Any] = field(default_factory=dict, hash=False)
    slice: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class NoteKind:
    """A kind of note. Calling it with values gives the `Note`.

    `finding`, `advice` and `brief` are templates for `message`. A finding names no option, since
    it may be printed in a journal; the advice does. Together they should fit two lines.

    `brief` is by default the finding. It should leave out figures that differ between fits, so
    that the columns of a table can share one footnote.
    """

    code: str
    severity: Severity
    finding: str
    advice: str = ""
    brief: str | None = None

    def __call__(self, **values: Any) -> Note:
        finding = message(self.finding, **values)
        brief = finding if self.brief is None else message(self.brief, **values)
        advice = message(self.advice, **values)
        return Note(self.code, self.severity, finding, advice, brief, plain(values))


class Setting(NamedTuple):
    """A convention behind the numbers: in words for a summary, and as `values` for a table."""

    text: str
    values: dict[str, Any]


class Report:
    """The notes, settings and statistics of each slice of a batch, gathered while it is computed.

    Among the values given to `add` and `setting`, an array has one entry for each slice, and a
    function is called with the slice's position. Any other value is shared by all slices.
    `statistics` become the entries of ``glance()``.
    """

    def __init__(self, n_slices: int) -> None:
        self.n_slices = n_slices
        self.notes: list[list[Note]] = [[] for _ in range(n_slices)]
        self.settings: list[dict[str, Setting]] = [{} for _ in range(n_slices)]
        self.statistics: dict[str, Array] = {}

    def add(self, kind: NoteKind, where: Any = True, **values: Any) -> None:
        """Attach a note to the slices in which `where` is true."""
        for index in np.flatnonzero(np.broadcast_to(where, self.n_slices)).tolist():
            self._attach(index, kind(**_in_slice(values, index)))

    def remove(self, kind: NoteKind) -> None:
        """Withdraw a note that a later step has made untrue."""
        self.notes = [[note for note in own if note.code != kind.code] for own in self.notes]

    def setting(self, name: str, template: str, /, **values: Any) -> None:
        """Record a convention, such as ``"standard_errors"``. `template` is as for `message`."""
        varies = any(map(_varies_by_slice, values.values()))
        setting = None
        for index, settings in enumerate(self.settings):
            if setting is None or varies:
                own = _in_slice(values, index)
                setting = Setting(message(template, **own), plain(own))
            settings[name] = setting

    def statistic(self, name: str, values: Any) -> None:
        """Record a number for each slice, such as ``"bandwidth"``."""
        self.statistics[name] = np.broadcast_to(values, self.n_slices)

    def include(self, other: Report) -> None:
        """Take over all that another report on the same slices holds."""
        self.statistics |= other.statistics
        for index in range(self.n_slices):
            self.settings[index] |= other.settings[index]
            for note in other.notes[index]:
                self._attach(index, note)

    def _attach(self, index: int, note: Note) -> None:
        # A step that runs again, as in an iteration, replaces what it said before.
        others = [each for each in self.notes[index] if subject_of(each) != subject_of(note)]
        self.notes[index] = [*others, note]


def subject_of(note: Note) -> tuple[str, Any]:
    """What tells a slice's notes apart: the code, and the value ``variable`` if there is one."""
    return note.code, note.values.get("variable")


def _varies_by_slice(value: Any) -> bool:
    return callable(value) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _in_slice(values: Mapping[str, Any], index: int) -> dict[str, Any]:
    own = dict(values)
    for name, value in values.items():
        if callable(value):
            own[name] = value(index)
        elif _varies_by_slice(value):
            own[name] = value[index]
    return own


def plain(value: Any) -> Any:
    """`value` in built-in types, which any later release can unpickle. Other labels become text."""
    if isinstance(value, Listing):
        return plain(list(value.items))
    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list):
        return [plain(each) for each in value]
    if isinstance(value, tuple):
        return tuple(plain(each) for each in value)
    if value is None or isinstance(value, int | float):
        return value
    return show(value)


class PanelWarning(UserWarning):
    """A result was computed, but something about it needs the user's attention.

    The message starts with the note's code, so that
    ``warnings.filterwarnings("ignore", "dropped_units")`` silences one kind.

    Attributes
    ----------
    code : str
    note : Note
    """

    code: str = ""
    note: Note | None = None


_COLLECTED: ContextVar[list[Note] | None] = ContextVar("collected", default=None)


def warn(note: Note) -> None:
    """Issue a note as a `PanelWarning` that points at the user's own line."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append(note)
        return
    warning = PanelWarning(str(note.code + ": " + note.finding + " " + note.advice).rstrip())
    warning.code, warning.note = note.code, note
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[Note]]:
    """Gather our warnings instead of issuing them. Unlike a filter, this is safe in threads."""
    notes: list[Note] = []
    token = _COLLECTED.set(notes)
    try:
        yield notes
    finally:
        _COLLECTED.reset(token)


PanelWarning.__module__ = "xpanel"  # as in errors.py
