"""Warnings, cautions and notes: with advice on the screen, and as a journal's footnote in print."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from xpanel._utils.messages import InPython, Keywords, Message, option

_SENTENCE_END = re.compile(r"(?<=[.])\s+(?=[A-Z])")
_ADVICE = re.compile(
    r"(Add|But first|Compare|Confirm|Drop|For that coefficient|Leave|Pass|Prefer|Raise|Read|Report"
    r"|Run|Stress|Test|Try|Use|Write)\b"
    r"|.*(\b[a-z_]+=['\w]|\(\.\.\.\)|\bcsa\(|\b(result|xp|data)\.[a-z]| --[a-z])"
)
_KINDS = ("Warning", "Caution", "Note")
_AUTOCORRELATION = re.compile(r"residual autocorrelation (-?[\d.]+)")
_OPTION = re.compile(r" \((?:[a-z_]+='\w+'|--[a-z]+ \w+)\)")
# What a reader who has not seen the program needs said otherwise, or not at all.
_REWORDED = {
    r"^residual autocorrelation (.+?), so": r"the residuals' first-order autocorrelation is \1, so",
    r"\b(by|or) csa\(\)": r"\1 cross-section averages",
    r"this fit's weights='(.*?)'": r"the weights \1",
    r"^(ardl|leads_lags)\(\.\.\.\) is ignored.*": "",
    r", listed in result\.dropped": "",
    r"[:;] (use|check) .*": ".",
    r"^With max=(\d+),": r"With up to \1 leads and lags,",
    r"^\S+( True)? counts the factors twice": "This estimator counts the factors twice",
    r", like any regressor\..*": ".",
}


class Remark(NamedTuple):
    """`kind` is ``"Warning"``, ``"Caution"``, ``"Note"`` or nothing. `about` names columns."""

    kind: str
    text: str
    about: tuple[str, ...] = ()

    def worded(self, for_print: bool) -> str:
        about = ", ".join(self.about)
        if not for_print:
            heading = f"{self.kind} on {about}" if about else self.kind
            return f"{heading}: {self.text}" if heading else self.text
        text = self.text
        for pattern, replacement in _REWORDED.items():
            text = re.sub(pattern, replacement, text)
        # The first sentence always says what is the matter.
        first, *rest = _SENTENCE_END.split(text)
        text = " ".join([first, *(each for each in rest if not _ADVICE.match(each))])
        heading = about or self.kind
        return f"{heading}: {text}" if heading and text else text


def without_options(text: str) -> str:
    """Without asides such as ``(method='sdols')``."""
    return _OPTION.sub("", text).replace(option(method="sdols"), "smooth DOLS")


def merged(by_title: dict[str, list[Remark]]) -> list[Remark]:
    """Each distinct remark once, with the titles that it is about; the gravest first."""
    about: dict[Remark, dict[str, str]] = {}
    for title, remarks in by_title.items():
        for remark in remarks:
            # Cautions that differ only in the autocorrelation become one.
            root = _AUTOCORRELATION.match(remark.text)
            alike = remark._replace(text=remark.text[root.end() :]) if root else remark
            about.setdefault(alike, {})[title] = root[1] if root else ""
    found = []
    for (kind, text, _), roots in about.items():
        if any(values := list(roots.values())):
            listed = values[0] if len(set(values)) == 1 else ", ".join(values)
            text = f"residual autocorrelation {listed}{text}"
        found.append(Remark(kind, text, tuple(roots)))
    return sorted(found, key=lambda each: _KINDS.index(each.kind))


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
    name = name.replace("_", "-")
    if value is ... or value is True:
        return f"--{name}"
    if value is False:
        return f"--no-{name}"
    flags = []
    for word in map(str, value if isinstance(value, list | tuple) else [value]):
        # Double quotes work in every shell. After a space, a leading dash would be an option.
        quoted = word if re.fullmatch(r"\w([\w.]*\w)?", word) else f'"{word}"'
        flags.append(f"--{name}={quoted}" if word.startswith("-") else f"--{name} {quoted}")
    return " ".join(flags)
