"""Turn the manual's Markdown, which also reads well on a code host, into a site without scripts
from elsewhere: equations become MathML, and citations link to the bibliography.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

BIBLIOGRAPHY = "references.md"
ENTRY = re.compile(r"^- (?P<authors>[^()]+?) \((?P<year>\d{4})\)\.", re.M)

_INLINE = re.compile(
    r'<span class="arithmatex">\\\((.*?)\\\)</span>|:math:<code>(.*?)</code>', re.S
)
_DISPLAY = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.S)
# Upright Greek capitals, primes for the stylesheet to place, and TeX's spacing.
_AS_IN_TEX = {
    "<mi>log</mi>": '<mo lspace="0.17em" rspace="0.17em">log</mo>',
    "(&#x0003D;</mo>)<mo>(&#x02212;)": r'\1<mo form="prefix">\2',
    "<mi>(&#x003(?:9.|A.);)</mi>": r'<mi mathvariant="normal">\1</mi>',
    "<m[io]>(&#x02032;)</m[io]>": r'<mi class="prime">\1</mi>',
    "<mo>(&#x0002F;)</mo>": r'<mo lspace="0" rspace="0">\1</mo>',
}
_NOT_PROSE = re.compile(r"(<(a|code|pre|math|h\d)\b.*?</\2>|<[^>]*>)", re.S)


def on_page_markdown(markdown: str, **_: object) -> str:
    # Code hosts need a bar in a table's code to be escaped; MkDocs would print the backslash.
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace("\\|", "|"), markdown)


def on_page_content(content: str, page: Any, files: Any, **_: object) -> str:
    content = _INLINE.sub(lambda found: _mathml(found[1] or found[2]), content)
    content = _DISPLAY.sub(lambda found: _displayed(found[1]), content)
    bibliography = files.get_file_from_path(BIBLIOGRAPHY)
    works = cited_as(bibliography.content_string)
    if page.file is bibliography:
        anchors = map(_anchor, works)
        return re.sub("<li>", lambda _: f'<li id="{next(anchors)}" class="work">', content)
    return _with_links(content, works, bibliography.url_relative_to(page.file))


def cited_as(bibliography: str) -> list[tuple[str, str]]:
    """The authors and the year of each entry, as in ``("Bai, Kao and Ng", "2009")``."""
    works = []
    for entry in ENTRY.finditer(bibliography):
        *first, last = re.findall(r"(?:^|, | and )([^,]+), (?:[A-Z]\.[ -]?)*[A-Z]\.", entry[1])
        works.append((" and ".join(filter(None, [", ".join(first), last])), entry["year"]))
    return works


def _anchor(work: tuple[str, str]) -> str:
    return re.sub(r"\W+", "-", " ".join(work)).lower()


def _with_links(content: str, works: list[tuple[str, str]], url: str) -> str:
    names = "|".join(authors.replace(" ", r"\s+") for authors, _ in works)
    citation = re.compile(rf"\b({names})(?:'s)?\s+(?:\((\d{{4}})\)|(\d{{4}}))")

    def link(found: re.Match) -> str:
        work = " ".join(found[1].split()), found[2] or found[3]
        if work not in works:
            return found[0]
        return f'<a class="citation" href="{url}#{_anchor(work)}">{found[0]}</a>'

    parts = _NOT_PROSE.split(content)
    pieces = zip(parts[::3], [*parts[1::3], ""], strict=True)
    return "".join(citation.sub(link, prose) + rest for prose, rest in pieces)


def _displayed(latex: str) -> str:
    """The parts between wide spaces are set apart, so that a narrow screen can wrap them."""
    latex = re.sub(r"(\\sum|\\max)(?=_)", r"\1\\limits", latex)
    parts = (_mathml(part, display=True) for part in latex.split(r"\qquad"))
    return f'<div class="equation">{"".join(parts)}</div>'


def _mathml(latex: str, display: bool = False) -> str:
    mathml = convert(html.unescape(latex).strip(), display="block" if display else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise PluginError(f"{unknown[0]} cannot be typeset, in {latex!r}.")
    for pattern, replacement in _AS_IN_TEX.items():
        mathml = re.sub(pattern, replacement, mathml)
    return mathml
