"""A formula as the user typed it: its lexemes, errors that point at them, and foreign spellings.

Of the spellings of R, Stata and EViews we accept a few, the `ALIASES`. The others get an error
that shows ours.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from xpanel._utils.errors import FormulaError

MAX_LENGTH = 10_000
MAX_DEPTH = 30

NAME = r"\.?[^\W\d][\w.]*"
QUOTED_OR_STRING = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_LEXEME = re.compile(
    rf"(?P<quoted>`[^`]*`)|(?P<string>{QUOTED_OR_STRING})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|(?P<symbol>\*\*|[<>=!]=|%in%|\S)"
)
OPENERS = {"(": ")", "[": "]", "{": "}"}


class Lexeme(NamedTuple):
    """A piece of `text` that begins at `start` in the whole `source`.

    Its `kind` is "name", "quoted" (a name in backticks), "string", "number" or "symbol".
    """

    kind: str
    text: str
    start: int
    source: str

    @property
    def end(self) -> int:
        return self.start + len(self.text)


def lex(source: str) -> list[Lexeme]:
    """Cut a formula, an expression or a hypothesis into lexemes."""
    if len(source) > MAX_LENGTH:
        raise FormulaError(f"The text has {len(source):,} characters; the limit is {MAX_LENGTH:,}.")
    return [
        Lexeme(str(match.lastgroup), match[0], match.start(), source)
        for match in _LEXEME.finditer(source)
    ]


def mark(lexemes: Lexeme | Sequence[Lexeme], message: str) -> FormulaError:
    """An error that shows the text with `lexemes` underlined."""
    if isinstance(lexemes, Lexeme):
        lexemes = [lexemes]
    first, last = lexemes[0], lexemes[-1]
    line = re.sub(r"\s", " ", first.source)
    carets = " " * first.start + "^" * (last.end - first.start)
    return FormulaError(message + f"\n    {line}\n    {carets}")


def require_balanced(lexemes: Sequence[Lexeme]) -> None:
    """Insist that every quote and bracket is closed."""
    opened: list[Lexeme] = []
    for lexeme in lexemes:
        if lexeme.text in ("`", "'", '"'):
            raise mark(lexeme, "This quote is never closed.")
        if lexeme.text in OPENERS:
            opened.append(lexeme)
            if len(opened) > MAX_DEPTH:
                raise mark(lexeme, f"Brackets may be nested at most {MAX_DEPTH} deep.")
        elif lexeme.text in OPENERS.values():
            expected = OPENERS[opened.pop().text] if opened else None
            if lexeme.text != expected:
                raise mark(lexeme, "This bracket closes nothing.")
    if opened:
        raise mark(opened[-1], "This bracket is never closed.")


def closing(lexemes: Sequence[Lexeme], opening: int) -> int:
    """The place of the bracket that closes the one at `opening`."""
    depth = 0
    for place in range(opening, len(lexemes)):
        depth += _change_of_depth(lexemes[place])
        if depth == 0:
            return place
    raise mark(lexemes[opening], "This bracket is never closed.")


def split(lexemes: Sequence[Lexeme], *separators: str) -> list[list[Lexeme]]:
    """Cut at separators outside all brackets. Each must have something on both sides."""
    parts: list[list[Lexeme]] = [[]]
    depth = 0
    for lexeme in lexemes:
        depth += _change_of_depth(lexeme)
        if depth or lexeme.text not in separators:
            parts[-1].append(lexeme)
        elif not parts[-1]:
            raise mark(lexeme, f"Something is missing before {lexeme.text!r}.")
        elif lexeme is lexemes[-1]:
            raise mark(lexeme, f"Something is missing after {lexeme.text!r}.")
        else:
            parts.append([])
    return parts


def _change_of_depth(lexeme: Lexeme) -> int:
    if lexeme.text in OPENERS:
        return 1
    return -1 if lexeme.text in OPENERS.values() else 0


# -------------------- The spellings of other programs

# fixest's and R's names for our functions.
ALIASES = {"l": "lag", "f": "lead", "d": "diff", "factor": "C", "as.factor": "C"}

_STATA_OPERATOR = re.compile(r"((?:[LFDS]\d{0,4}\.?)+)\.([^\W\d]\w*)", re.IGNORECASE)
# What to write for a function that we lack.
_FUNCTIONS = {
    "i": "C(x) for categories, or C(g):x for a slope in each",
    "dlog": "diff(log(x))",
    "offset": "the difference as the response, I(y - x)",
    "ifelse": "a comparison, which is 0 or 1: I(a * (x > 0) + b * (x <= 0))",
    "interaction": "a:b, or a^b after the bar",
    "as.numeric": "the variable itself, after converting it with pandas.to_numeric",
    "Within": "the variable itself, and '| entity'",
    "ns": 'cr(x, df=4, constraints="center")',
} | dict.fromkeys(("sw", "sw0", "csw", "csw0"), "one formula for each model, and use xp.compare")
# Each pattern is looked for only in a formula that failed to parse.
_SYNTAX = {
    r"\b[LFDSlfds]\d*\(\s*\d+\s*/\s*\d+\s*\)\.": "For Stata's L(1/2).x write lag(x, 1:2).",
    r"\b[LFDlfd]\d*\.\(": "For Stata's L.(a b) write lag(a) + lag(b).",
    r"\w#": "For Stata's a#b write a:b, for a##b write a*b, and for c.x#c.x write x**2.",
    r"\w\$\w": "For R's d$x write x: names are looked up in the data.",
    r"\w::\w": "Leave out the R package's name, as in lag(x).",
    r"@\w": "For EViews' @trend write time, or '| entity[time]' for a trend in each unit.",
    r"~\s*\.(\s|$)": "R's '.' is not expanded: name the regressors.",
    r"(?<![\w.])\(\s*\w[^()=<>!]*(~|=(?!=))": (
        "For lfe's (e ~ z) and Stata's (e = z) write y ~ x + [e ~ z], or y ~ x | entity | e ~ z."
    ),
    r"^(?!.*~).*\w[\s=]+\w": "For Stata's 'y x1 x2' write y ~ x1 + x2.",
}


def syntax_advice(text: str) -> str | None:
    """Our spelling, if a formula that failed to parse has another program's syntax."""
    return next((advice for form, advice in _SYNTAX.items() if re.search(form, text)), None)


def variable_advice(name: str) -> str | None:
    """Our spelling of a name that is not in the data, if it is Stata's or R's syntax."""
    if name in ("T", "F"):
        return "Write True or False in full."
    factor_variable = re.fullmatch(r"(i|ib\d+|c)\.(\w+)", name)
    if factor_variable:
        prefix, variable = factor_variable.groups()
        ours = variable if prefix == "c" else f"C({variable})"
        return f"For Stata's {name} write {ours}."
    # The pattern could backtrack for long on a very long name.
    match = _STATA_OPERATOR.fullmatch(name) if len(name) <= 100 else None
    if match is None:
        return None
    operators, code = match.groups()
    for letter, digits in reversed(re.findall(r"([LFDS])(\d*)", operators.upper())):
        order = int(digits or 1)
        if letter == "D":  # Stata's D2 is the difference of the difference, and S2 is x - L2.x
            code = "diff(" * min(order, 9) + code + ")" * min(order, 9)
        else:
            function = {"L": "lag", "F": "lead", "S": "diff"}[letter]
            code = f"{function}({code})" if order == 1 else f"{function}({code}, {order})"
    return f"For Stata's {name} write {code}."


def function_advice(name: str, order: float | None) -> str | None:
    """Advice on an unknown function. `order` is given if a variable was called with a number."""
    if order is not None and order.is_integer():
        shift = "lag" if order < 0 else "lead"
        return f"For EViews' {name}({order:g}) write {shift}({name}, {abs(order):g})."
    return f"Write {_FUNCTIONS[name]}." if name in _FUNCTIONS else None


def refuse_shadowed_aliases(text: str, context: Mapping[str, Any]) -> None:
    """Refuse a call such as ``f(x)`` if the user has passed a function `f` too: ours would win."""
    for alias, ours in ALIASES.items():
        if callable(context.get(alias)) and re.search(rf"(?<![\w.]){re.escape(alias)}\s*\(", text):
            raise FormulaError(
                f"In a formula {alias}(...) means {ours}(...), so the function {alias!r} in "
                "context would not be called. Give it another name."
            )
