"""Notes and settings as text. No other file lays them out.

Text is worded for one of three media:

- ``"screen"``: a Python prompt or a notebook. A note has its finding, its advice and its code.
- ``"command_line"``: the same, with each option spelt as a flag.
- ``"print"``: Markdown, HTML, LaTeX and Word, for readers who never ran the program. A note has
  only its finding, and one that concerns only the caller is left out.

A page (see `formats.model`) holds three kinds of `Sentence`: a str, which is the same everywhere; a
`Note`, which is printed in full; and a `Wording`, which has one text for the screen and another for
print. `gravest_notes` and `footnotes` shorten notes to wordings, for a summary and for a table.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from xpanel._utils.errors import XPanelError, message_of
from xpanel._utils.messages import InPython, Keywords, Message, count, in_python, joined, listing
from xpanel._utils.notes import SEVERITIES, Note, Setting
from xpanel.reporting.text import WIDTH, one_line, wrapped

Medium = Literal["screen", "command_line", "print"]

MOST_NOTES = 3
MOST_LINES = 2

# Settings whose title is not simply their name with spaces.
_SETTING_TITLES = {
    "long_run_variance": "Long-run variance",
    "long_run_variances": "Long-run variances",
    "p_values": "P-values",
}


class Wording(NamedTuple):
    """One sentence in two forms. An empty form is left out of its medium."""

    on_screen: str
    in_print: str


Sentence = str | Note | Wording


def text_of(sentence: Sentence, medium: Medium) -> str:
    """A sentence as it reads in `medium`."""
    if isinstance(sentence, Note):
        sentence = in_full(sentence)
    if isinstance(sentence, Wording):
        sentence = sentence.in_print if medium == "print" else sentence.on_screen
    return for_command_line(sentence) if medium == "command_line" else sentence


def finding_and_advice(note: Note) -> Message:
    """All that a note says, without its severity or its code."""
    return joined(" ", filter(None, [note.finding, note.advice]))


def gravest_first(notes: Iterable[Note]) -> list[Note]:
    """Warnings, then cautions, then notes; each in the order given."""
    return sorted(notes, key=lambda note: SEVERITIES.index(note.severity))


def in_full(note: Note) -> Wording:
    """``Warning: finding advice [code]``, and in print ``Warning: finding``."""
    return Wording(_on_screen(note, finding_and_advice(note)), _in_print(note, note.finding))


def in_two_lines(note: Note) -> Wording:
    """The fullest form of a note that takes at most two lines of a summary."""
    brief = note.brief or note.finding
    forms = [
        finding_and_advice(note),
        joined(" ", filter(None, [brief, note.advice])),
        note.finding,
        brief,
    ]
    fitting = next((text for text in forms if _fits(_on_screen(note, text))), None)
    if fitting is None:
        fitting = _truncated(note, brief)
    in_print = note.finding if _fits(_in_print(note, note.finding)) else brief
    return Wording(_on_screen(note, fitting), _in_print(note, in_print))


def as_heading(note: Note, in_print: str) -> Wording:
    """A note above the table that its advice refers to. `in_print` takes the advice's place."""
    on_screen = Message(finding_and_advice(note), f" [{note.code}]")
    return Wording(on_screen, Message(note.finding, " ", in_print))


def gravest_notes(notes: Sequence[Note]) -> list[Sentence]:
    """What a summary says: at most three notes of two lines each, and how many more there are.

    A dropped unit, one that decides the estimate, and a doubt about the tests are always among the
    three.
    """
    ordered = gravest_first(notes)
    places = range(len(ordered))
    codes_shown = ("dropped_units", "maximum_moves")
    about_units = [place for place in places if ordered[place].code in codes_shown]
    doubts = [place for place in places if ordered[place].severity == "caution"]
    by_priority = list(dict.fromkeys([*about_units[:2], *doubts[:1], *places]))
    shown, hidden = sorted(by_priority[:MOST_NOTES]), sorted(by_priority[MOST_NOTES:])

    sentences: list[Sentence] = [in_two_lines(ordered[place]) for place in shown]
    if hidden:
        codes = listing(dict.fromkeys(ordered[place].code for place in hidden))
        more = count(len(hidden), "more note")
        where = in_python("summary(verbose=True)", "--verbose")
        sentences.append(Wording(f"{more} ({codes}): see " + where + ".", f"{more} not shown."))
    return sentences


def footnotes(
    notes_by_column: Mapping[str, Sequence[Note]], every_column: str = "all columns"
) -> list[Wording]:
    """One short footnote for each distinct finding, naming its columns; the gravest first.

    A footnote is a note's `brief`. Of the notes that have none, a warning is shown on the screen
    only, a caution has its finding, and any other is left out. `every_column` stands for the
    titles if there are more than two and the finding holds of them all. A table with a single
    column may give it the title ``""``.
    """
    first_note: dict[str, Note] = {}
    titles_by_text: dict[str, dict[str, None]] = {}
    for title, notes in notes_by_column.items():
        for note in notes:
            if note.brief or note.severity != "note":
                text = note.brief or note.finding
                first_note.setdefault(text, note)
                titles_by_text.setdefault(text, {})[title] = None

    wordings = []
    for note in gravest_first(first_note.values()):
        text = note.brief or note.finding
        titles = titles_by_text[text]
        about = heading = ", ".join(titles)
        if len(titles) == len(notes_by_column) > 2:
            about, heading = every_column, every_column[0].upper() + every_column[1:]
        wordings.append(Wording(_on_screen(note, text, about), _in_print(note, text, heading)))
    return wordings


def failure_footnotes(errors_by_cell: Mapping[str, XPanelError]) -> list[Wording]:
    """Footnotes on the cells that could not be computed.

    Only the screen has the reasons, since an error speaks to the caller.
    """
    cells_by_reason: dict[str, list[str]] = {}
    for cell, error in errors_by_cell.items():
        cells_by_reason.setdefault(message_of(error), []).append(cell)
    wordings = []
    for reason, cells in cells_by_reason.items():
        sentence = f"{', '.join(cells)}: not computed."
        wordings.append(Wording(sentence + " " + reason, sentence))
    return wordings


def setting_title(name: str) -> str:
    """``Standard errors`` for ``"standard_errors"``."""
    return _SETTING_TITLES.get(name, name.replace("_", " ").capitalize())


def setting_lines(settings: Mapping[str, Setting]) -> dict[str, str]:
    """The text of each setting by its title: a block of a page."""
    return {setting_title(name): setting.text for name, setting in settings.items()}


def for_command_line(text: str) -> str:
    """The text with each option that it names spelt as a flag."""
    if not isinstance(text, Message):
        return text
    words = []
    for part in text.parts:
        if isinstance(part, Keywords):
            words.append(" ".join(_flag(name, value) for name, value in part.values.items()))
        elif isinstance(part, InPython):
            words.append(for_command_line(part.otherwise))
        else:
            words.append(part)
    return "".join(words)


def _flag(name: str, value: Any) -> str:
    """One option as a shell takes it: ``--max-iter 5``, ``--no-small-sample``."""
    name = name.replace("_", "-")
    if value is ... or value is True:
        return f"--{name}"
    if value is False:
        return f"--no-{name}"
    flags = []
    for word in map(str, value if isinstance(value, list | tuple) else [value]):
        # Double quotes work in every shell. After a space, a leading dash would be an option.
        quoted = word if _needs_no_quotes(word) else f'"{word}"'
        flags.append(f"--{name}={quoted}" if word.startswith("-") else f"--{name} {quoted}")
    return " ".join(flags)


def _needs_no_quotes(word: str) -> bool:
    """Whether it has only letters, digits and underscores, with perhaps dots between them."""
    is_plain = all(char.isalnum() or char in "_." for char in word)
    return is_plain and word != "" and word == word.strip(".")


def _on_screen(note: Note, text: str, about: str = "") -> Message:
    heading = note.severity.capitalize() + (f" on {about}" if about else "")
    code = f" [{note.code}]" if note.code else ""  # What an earlier release stored may have none.
    return Message(f"{heading}: ", text, code)


def _in_print(note: Note, text: str, heading: str = "") -> str:
    """Nothing, if it has no `brief` and so concerns only the caller. A caution concerns all."""
    if not note.brief and note.severity != "caution":
        return ""
    return Message(heading or note.severity.capitalize(), ": ", text)


def _fits(text: str) -> bool:
    """Whether it takes at most two lines, as Python spells it. That is all that a pickle keeps."""
    return len(wrapped(one_line(text), "", "  ", WIDTH)) <= MOST_LINES


def _truncated(note: Note, text: str) -> str:
    """The last resort, as when labels are very long: the first words, and the note's variable."""
    words = text.split()
    variable = note.values.get("variable")
    ending = "..." if variable is None else f"... ({variable})"
    while len(words) > 1 and not _fits(_on_screen(note, " ".join([*words, ending]))):
        words.pop()
    return " ".join([*words, ending])
