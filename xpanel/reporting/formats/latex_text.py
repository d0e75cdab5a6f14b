"""Any text as LaTeX that prints it, and what its characters ask of the document."""

from __future__ import annotations

import string
import unicodedata

from xpanel._utils.messages import listing

# pdfLaTeX reads these only with the T1 font encoding.
_NEED_T1 = set("ÐðÞþĄąĐđĘęĮįŊŋŲųǪǫ«»\u2039\u203a\u201a„\u02db")
# And these as they are, since LaTeX 2020: Latin-1, Latin Extended-A, and some signs.
_READ_BY_PDFLATEX = {
    *map(chr, range(0x180)),
    *_NEED_T1,
    *"ƒȘșȚțẞ\u2010\u2011\u2012\u2013—―‖\u2018\u2019“”†‡•…‰‱\u2044₡₤₦₩₫€₱฿℃№←↑→↓◦⟨⟩",
} - {*"ĦħĸĿŀŉŦŧ\u017f"}

# Both alphabets in Unicode's order. TeX has no command for a letter that looks Latin.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P ? Sigma T Upsilon Phi X Psi Omega"
_SIGNS = (
    "≤leq ≥geq ⩽leq ⩾geq ≠neq ≈approx ≃simeq ≅cong ≡equiv \u223csim ∝propto ≪ll ≫gg ∓mp ∞infty "
    "∆Delta ∂partial ∇nabla ∑sum ∏prod ∫int √surd ⋅cdot ∙bullet ∘circ \u2217ast ⋆star ★star ⋯cdots "
    "⊗otimes ⊕oplus ⊥perp ∥parallel \u2223mid ∈in ∉notin ⊂subset ⊃supset ⊆subseteq ⊇supseteq ∩cap "
    "\u222acup ∧wedge \u2228vee ∅emptyset ∀forall ∃exists ↔leftrightarrow ⇒Rightarrow ⇐Leftarrow "
    "⇔Leftrightarrow ↗nearrow ↘searrow △triangle \u2113ell ϵepsilon ϑvartheta ϕphi ϖvarpi "
    "\u03f1varrho"
)
_SYMBOLS = {
    **{chr(code): name for code, name in enumerate(_GREEK.split(), 0x3B1)},
    **{chr(code): name for code, name in enumerate(_CAPITALS.split(), 0x391) if name != "?"},
    **{entry[0]: entry[1:] for entry in _SIGNS.split()},
}
# Letters of Maltese and Sami that no standard font has: the bar's indent, height and length.
_BARRED = {
    "Ħ": ("H", 0.03, 1.2, 0.69),
    "ħ": ("h", 0.02, 1.2, 0.33),
    "Ŧ": ("T", 0.18, 0.75, 0.36),
    "ŧ": ("t", 0.02, 0.55, 0.3),
    "Ǥ": ("G", 0.42, 0.35, 0.36),
    "ǥ": ("g", 0, -0.25, 0.52),
}
_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    # At the start of a row, these would be read as arguments of the line break before them.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # The default font has other glyphs in these places.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    **{char: f"$\\{name}$" if len(name) > 1 else name for char, name in _SYMBOLS.items()},
    **{
        char: rf"\mbox{{\rlap{{\kern{indent}em\rule[{height}ex]{{{length}em}}{{0.04em}}}}{letter}}}"
        for char, (letter, indent, height, length) in _BARRED.items()
    },
    "\N{GREEK SMALL LETTER OMICRON}": "$o$",
    "\N{MINUS SIGN}": "$-$",
    "\N{PRIME}": "$'$",
    "\N{MODIFIER LETTER APOSTROPHE}": "{'}",
    "\N{MODIFIER LETTER TURNED COMMA}": "{`}",
    "\N{CHECK MARK}": r"$\surd$",
    "ĸ": r"\textsc{k}",
    "ə": r"\rotatebox[origin=c]{180}{e}",
    "Ə": r"\rotatebox[origin=c]{180}{\scalebox{1.5}{e}}",
    # Invisible, and common in text that was pasted.
    **dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", ""),
}
# A combining accent's command in text, and in mathematics, where it can stand on anything.
_ACCENTS_ABOVE = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030c": ("v", "check"),
}
_ACCENTS_BELOW = {"\u0323": "d", "\u0326": "textcommabelow", "\u0327": "c", "\u0331": "b"}


def escape(text: str) -> str:
    """LaTeX that prints `text`. Scripts other than Latin and Greek are left to the engine."""
    letters: list[str] = []  # each with its accents
    for char in unicodedata.normalize("NFC", text):
        if letters and unicodedata.combining(char):
            letters[-1] += char
        else:
            letters.append(char)
    escaped = []
    for place, char in enumerate(letters):
        before = "".join(letters[max(place - 2, 0) : place])
        after = "".join(letters[place + 1 : place + 3])
        if char == "'" and _is_apostrophe(before, after):
            escaped.append(char)
        elif char == "~" and before[-1:] == after[:1] == " ":  # as in a formula
            escaped.append(r"$\sim$")
        elif char in "-," and after[:1] == char:  # -- and ,, are ligatures
            escaped.append(char + "{}")
        else:
            escaped.append(_character(char))
    return "".join(escaped)


def _is_apostrophe(before: str, after: str) -> bool:
    """From the two characters on each side: whether a ' marks a possessive, and quotes no label."""
    is_singular = before[-1:].isalnum() and after[:1] == "s" and not after[1:].isalnum()
    is_plural = len(before) == 2 and before[0].islower() and before[1] == "s" and after[:1] == " "
    return is_singular or is_plural


def _character(char: str) -> str:
    """One character, with any accents that follow it."""
    if char in _ESCAPES:
        return _ESCAPES[char]
    kind = unicodedata.decomposition(char).partition(" ")[0] if len(char) == 1 else ""
    spelt_out = unicodedata.normalize("NFKC", char)
    if kind in ("<sub>", "<super>"):  # as in CO₂, which pdfLaTeX does not know
        return rf"\text{kind[1:-1]}script{{{escape(spelt_out)}}}"
    if char in _READ_BY_PDFLATEX:
        return char
    if kind == "<fraction>":
        numerator, _, denominator = spelt_out.partition("\N{FRACTION SLASH}")
        return rf"$\frac{{{numerator}}}{{{denominator}}}$"
    built = escape(spelt_out) if kind == "<compat>" else _with_accents(char)
    if built and set(built) <= _READ_BY_PDFLATEX:
        return built
    return "".join(_ESCAPES.get(each, each) for each in char)


def _with_accents(char: str) -> str:
    """The last accent of `char`, set on the rest of it. Empty, if TeX has no such accent."""
    decomposed = unicodedata.normalize("NFD", char)
    base, accent = decomposed[:-1], decomposed[-1]
    if base and accent in _ACCENTS_BELOW:
        return rf"\{_ACCENTS_BELOW[accent]}{{{escape(base)}}}"
    if not base or accent not in _ACCENTS_ABOVE:
        return ""
    in_text, in_mathematics = _ACCENTS_ABOVE[accent]
    if base in set(string.ascii_letters):
        dotless = "\\" + base if base in "ij" else base
        return rf"\{in_text}{{{dotless}}}"
    return rf"$\{in_mathematics}{{\mbox{{{escape(base)}}}}}$"


def font_requirements(source: str) -> list[str]:
    """Sentences on what the characters in `source` need beyond LaTeX's default fonts."""
    sentences = []
    characters = set(source)
    if characters & _NEED_T1:
        sentences.append(r"With pdfLaTeX, its letters also need \usepackage[T1]{fontenc}")
    unknown = sorted(characters - _READ_BY_PDFLATEX)
    if unknown:
        names = listing(f"{char} (U+{ord(char):04X})" for char in unknown)
        sentences.append(f"pdfLaTeX cannot typeset {names}.")
        sentences.append("Use XeLaTeX or LuaLaTeX, with fontspec and a font that has them.")
    return sentences
