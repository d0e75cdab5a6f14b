"""Warnings, cautions and notes: with advice on the screen, and as a journal's footnote in print."""

from __future__ import annotations

import re
from typing import NamedTuple

_SENTENCE_END = re.compile(r"(?<=[.])\s+(?=[A-Z])")
_ADVICE = re.compile(
    r"(Add|Compare|Confirm|Drop|For that coefficient|Leave|Pass|Prefer|Raise|Read|Run|Test|Try|Use"
    r"|Write)\b|.*(\b[a-z_]+=['\w]|\(\.\.\.\)|\bcsa\(|\b(result|xp|data)\.[a-z]| --[a-z])"
)
_OPTION = re.compile(r" \((?:[a-z_]+='\w+'|--[a-z]+ \w+)\)")
# What a reader who has not seen the program needs said otherwise, or not at all.
_REWORDED = {
    r"^residual autocorrelation (\S+),": r"the residuals' first-order autocorrelation is \1,",
    r"^(ardl|leads_lags)\(\.\.\.\) is ignored.*": "",
    r", listed in result\.dropped": "",
    r"[:;] (use|check) .*": ".",
    r"^With max=(\d+),": r"With up to \1 leads and lags,",
    r"^\S+( True)? counts the factors twice": "This estimator counts the factors twice",
    r", like any regressor\..*": ".",
}


class Remark(NamedTuple):
    """`kind` is ``"Warning"``, ``"Caution"`` or ``"Note"``. `about` names columns or rows."""

    kind: str
    text: str
    about: tuple[str, ...] = ()

    def worded(self, for_print: bool) -> str:
        about = ", ".join(self.about)
        if not for_print:
            return f"{self.kind}{' on ' * bool(about)}{about}: {self.text}"
        text = self.text
        for pattern, replacement in _REWORDED.items():
            text = re.sub(pattern, replacement, text)
        # The first sentence always says what is the matter.
        first, *rest = _SENTENCE_END.split(text)
        text = " ".join([first, *(each for each in rest if not _ADVICE.match(each))])
        return text and f"{about or self.kind}: {text}"


def without_options(text: str) -> str:
    """Without asides such as ``(method='sdols')``."""
    return _OPTION.sub("", text)


def merged(by_title: dict[str, list[Remark]]) -> list[Remark]:
    """Each distinct remark once, with the titles that it is about; the gravest first."""
    about: dict[Remark, list[str]] = {}
    for title, remarks in by_title.items():
        for remark in dict.fromkeys(remarks):
            about.setdefault(remark, []).append(title)
    return [
        remark._replace(about=tuple(titles))
        for kind in ("Warning", "Caution", "Note")
        for remark, titles in about.items()
        if remark.kind == kind
    ]
