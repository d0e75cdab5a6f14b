"""From ``response ~ terms | effects | endogenous ~ instruments`` to a `ModelSpec`.

Also here are the options whose text is a piece of a formula, as ``weights="log(pop)"`` is, and
small changes to a formula's text that keep the rest as the user typed it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

from xpanel._utils.errors import FormulaError, message_of
from xpanel.formula.expression import (
    is_call,
    operators_among,
    quote,
    read_expression,
    spell,
    tree_of,
    variables,
)
from xpanel.formula.identity import identity
from xpanel.formula.lexer import (
    MAX_LENGTH,
    Lexeme,
    closing,
    lex,
    mark,
    require_balanced,
    split,
    syntax_advice,
)
from xpanel.formula.powers import read_factors
from xpanel.formula.spec import (
    INSTRUMENT_SYNTAX,
    Ardl,
    Averages,
    Breaks,
    CommonFactors,
    EffectSpec,
    Factor,
    LeadsLags,
    ModelSpec,
    Spatial,
    Term,
)
from xpanel.formula.terms import Instrumented, marking, read_instrumented, read_operand, read_terms

_Kind = TypeVar("_Kind")

_SHAPE = "A formula reads: response ~ terms | effects | endogenous ~ instruments"
_SECOND_INSTRUMENTS = "Give all instruments in one part, as in e1 + e2 ~ z1 + z2."
BREAKS_WITH_INSTRUMENTS = (
    "Breaks cannot be combined with instruments. For a known date write the shift out, as in "
    "[e + e:I(time >= 1990) ~ z + z:I(time >= 1990)]."
)


def parse(formula: Any) -> ModelSpec:
    """The spec of a formula given as text or as a patsy ``ModelDesc``."""
    if hasattr(formula, "lhs_termlist") and hasattr(formula, "rhs_termlist"):
        formula = _model_desc_text(formula)
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula comes first and must be text, such as 'y ~ x | entity', not "
            f"{type(formula).__name__}."
        )
    try:
        return _parse_text(formula)
    except FormulaError as error:
        advice = syntax_advice(formula[:MAX_LENGTH])
        if advice:
            raise FormulaError(message_of(error) + "\n" + advice) from None
        raise


def parse_expression(text: str) -> str:
    """The canonical code of one variable or expression."""
    lexemes = lex(text)
    require_balanced(lexemes)
    # After an operand, a tilde makes a formula. Before one, it negates.
    follows_operator = [True, *operators_among(lexemes)]
    tildes = [place for place, lexeme in enumerate(lexemes) if lexeme.text == "~"]
    is_formula = is_one_sided(text) or not all(follows_operator[place] for place in tildes)
    if not lexemes or is_formula:
        raise FormulaError(
            f"Expected one variable or expression, such as 'log(gdp)', not {text!r}."
        )
    return spell(read_expression(lexemes))


def is_one_sided(text: str) -> bool:
    """Whether `text` may be a one-sided formula of R, as ``~ x > 1`` is. ``~(x > 1)`` negates."""
    text = text.lstrip()
    return text.startswith("~") and not text.startswith("~(")


def parse_groups(text: str) -> tuple[str, ...]:
    """The names in a group such as ``region`` or ``i^t``."""
    lexemes = lex(text)
    require_balanced(lexemes)
    if not lexemes:
        raise FormulaError("The name of a group is empty.")
    return _read_groups(lexemes).groups


@lru_cache(maxsize=256)
def _parse_text(text: str) -> ModelSpec:
    """Cut a formula into its parts, read each, and check that they go together."""
    lexemes = lex(text)
    if not lexemes:
        raise FormulaError(f"The formula is empty. {_SHAPE}")
    require_balanced(lexemes)
    lexemes, last_part = _cut_off_instruments(lexemes)
    sides = split(lexemes, "~")
    if len(sides) != 2:
        tildes = [lexeme for lexeme in lexemes if lexeme.text == "~"]
        problem = "There must be exactly one '~' between the response and the terms."
        raise mark(tildes[-1] if tildes else lexemes, f"{problem} {_SHAPE}")
    parts = split(sides[1], "|")
    if len(parts) > 2:
        raise mark(parts[2], f"There may be only one '|' before the instruments. {_SHAPE}")
    response = _read_response(sides[0])
    read = read_terms(parts[0])
    effects = _read_effects(parts[1]) if len(parts) == 2 else []
    if last_part:
        read.append(read_instrumented(last_part))
    endogenous, instruments = _checked_instruments(read, response)

    leads_lags = _at_most_one(read, LeadsLags, "leads_lags", parts[0])
    csa = _at_most_one(read, Averages, "csa", parts[0])
    factors = _at_most_one(read, CommonFactors, "factors", parts[0])
    ardl = _at_most_one(read, Ardl, "ardl", parts[0])
    if ardl and leads_lags:
        raise mark(
            parts[0], "ardl(...) has its own lags of the differences. Remove leads_lags(...)."
        )
    breaks = _at_most_one(read, Breaks, "breaks", parts[0])
    if ardl and breaks:
        raise mark(
            parts[0],
            "breaks(...) shifts a static relation, and has no meaning with ardl(...). Remove one, "
            "or add a step such as I(time >= 1990) yourself.",
        )
    if instruments and breaks:
        raise mark(parts[0], BREAKS_WITH_INSTRUMENTS)

    # These models have an intercept for each unit, whether or not the formula says so.
    has_constants = any(effect.groups == ("entity",) and effect.intercept for effect in effects)
    if (csa or factors or ardl) and not has_constants:
        effects.insert(0, EffectSpec(("entity",)))
    absorbs_constant = any(effect.intercept for effect in effects)
    terms = _terms_with_coefficients(read, absorbs_constant, parts[0])

    codes = [factor.code for term in terms if isinstance(term, Term) for factor in term.factors]
    _refuse_response_as_regressor(response, codes, sides[0], parts[0])
    codes = [response.code, *codes, *(slope for effect in effects for slope in effect.slopes)]
    codes += csa.extra if csa else ()
    codes += [factor.code for term in instruments for factor in term.factors]
    names = [name for code in codes for name in variables(tree_of(code))]
    names += [group for effect in effects for group in effect.groups]
    return ModelSpec(
        # Spaces within backticks belong to a name.
        text=text.strip() if "`" in text else " ".join(text.split()),
        response=response,
        terms=tuple(terms),
        effects=tuple(effects),
        names=tuple(dict.fromkeys(names)),
        absorbs_constant=absorbs_constant,
        leads_lags=leads_lags,
        csa=csa,
        factors=factors,
        ardl=ardl,
        breaks=breaks,
        endogenous=endogenous,
        instruments=instruments,
    )


def _terms_with_coefficients(
    read: Sequence[object], absorbs_constant: bool, lexemes: Sequence[Lexeme]
) -> list[Term | Spatial]:
    """Those among what was read: at least one, and each with a label of its own."""
    terms: list[Term | Spatial] = []
    for each in read:
        if isinstance(each, Instrumented):
            terms += each.endogenous
        elif isinstance(each, Term | Spatial):
            terms.append(each)
    if absorbs_constant:
        terms = [term for term in terms if term != Term(())]
    if not terms:
        raise mark(lexemes, "The model has no coefficient to estimate. Add a regressor.")
    label, copies = Counter(term.label for term in terms).most_common(1)[0]
    if copies > 1:
        raise mark(lexemes, f"More than one term would be labelled {label!r}.")
    return terms


def _refuse_response_as_regressor(
    response: Factor, codes: Sequence[str], left: Sequence[Lexeme], right: Sequence[Lexeme]
) -> None:
    """Refuse the response, and its ``slag``, among the `codes` of the regressors' factors."""
    if identity(response.code) in map(identity, codes):
        raise mark(left, "The response is also a regressor. Did you mean its lag?")
    for code in codes:
        tree = tree_of(identity(code))
        operands = getattr(tree, "args", [])[:1]
        if is_call(tree, "slag") and identity(response.code) in map(spell, operands):
            raise mark(right, "The spatial lag of the response is endogenous: write spatial(W).")


def _cut_off_instruments(lexemes: list[Lexeme]) -> tuple[list[Lexeme], list[Lexeme]]:
    """The formula before fixest's ``| endogenous ~ instruments``, and that part if it has one."""
    if len(split(lexemes, "~")) < 3:
        return lexemes, []
    after_bars = split(lexemes, "|")[1:]
    with_tilde = [part for part in after_bars if len(split(part, "~")) > 1]
    if not with_tilde:
        return lexemes, []
    if len(with_tilde) > 1:
        raise mark(with_tilde[1], _SECOND_INSTRUMENTS)
    if with_tilde[0] is not after_bars[-1]:
        raise mark(with_tilde[0], f"The instruments come last. {_SHAPE}")
    return lexemes[: -len(with_tilde[0]) - 1], with_tilde[0]


def _checked_instruments(
    read: Sequence[object], response: Factor
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The endogenous terms and the instruments, provided that no term has two roles."""
    parts = [each for each in read if isinstance(each, Instrumented)]
    if not parts:
        return (), ()
    if len(parts) > 1:
        raise mark(parts[1].lexemes, _SECOND_INSTRUMENTS)
    endogenous, instruments, lexemes = parts[0]
    for role, terms in (("endogenous term", endogenous), ("instrument", instruments)):
        codes = [factor.code for term in terms for factor in term.factors]
        if identity(response.code) in map(identity, codes):
            raise mark(lexemes, f"The response cannot be an {role}. Did you mean its lag?")

    exogenous = {term.identity for term in read if isinstance(term, Term)}
    for term in endogenous:
        if term.identity in exogenous:
            raise mark(
                lexemes, f"{term.label} is both exogenous and endogenous. Name it in one place."
            )
    for term in instruments:
        if term.identity in exogenous:
            raise mark(
                lexemes,
                f"{term.label} is an exogenous regressor, and so already its own instrument. "
                "List only the excluded instruments.",
            )
        if term.identity in {each.identity for each in endogenous}:
            raise mark(lexemes, f"{term.label} is endogenous, so it cannot be an instrument.")
    return endogenous, instruments


def _at_most_one(
    terms: Sequence[object], kind: type[_Kind], name: str, lexemes: Sequence[Lexeme]
) -> _Kind | None:
    """The directive of this `kind` among the terms, or None."""
    directives = [term for term in terms if isinstance(term, kind)]
    if len(directives) > 1:
        last = [lexeme for lexeme in lexemes if lexeme.text == name][-1]
        raise mark(last, f"A formula may have only one {name}(...).")
    return directives[0] if directives else None


def _read_response(lexemes: Sequence[Lexeme]) -> Factor:
    tree, end = read_operand(lexemes, 0)
    with marking(lexemes):
        factors = read_factors(tree)
    if end < len(lexemes) or len(factors) > 1:
        raise mark(lexemes, "There can be only one response. For arithmetic write I(y / pop).")
    return factors[0]


def _read_effects(lexemes: Sequence[Lexeme]) -> list[EffectSpec]:
    """The effects after the bar. As in fixest, ``| 0`` stands for none."""
    if len(lexemes) == 1 and lexemes[0].text in ("0", "1"):
        return []
    return list(dict.fromkeys(_read_effect(part) for part in split(lexemes, "+")))


def _read_effect(lexemes: Sequence[Lexeme]) -> EffectSpec:
    """``group``, ``group[a, b]`` with slopes, or ``group[[a, b]]`` with no intercept."""
    opening = next((place for place, each in enumerate(lexemes) if each.text == "["), None)
    if opening is None:
        return _read_groups(lexemes)
    if opening == 0 or closing(lexemes, opening) != len(lexemes) - 1:
        raise mark(lexemes, "Slopes follow their group and end the effect, as in i^j[t].")
    inside = lexemes[opening + 1 : -1]
    doubled = bool(inside) and inside[0].text == "[" and closing(inside, 0) == len(inside) - 1
    if doubled:
        inside = inside[1:-1]
    if not inside:
        raise mark(lexemes, "Name the variable of the slope, as in entity[time].")
    slopes = []
    for part in split(inside, ","):
        tree, end = read_operand(part, 0)
        if end < len(part):
            raise mark(part, "Separate slopes with commas, and put arithmetic in I(...).")
        with marking(part):
            slopes += [factor.code for factor in read_factors(tree)]
    effect = _read_groups(lexemes[:opening])
    return replace(effect, slopes=tuple(dict.fromkeys(slopes)), intercept=not doubled)


def _read_groups(lexemes: Sequence[Lexeme]) -> EffectSpec:
    """The names in ``i^t`` or ``i:t``. Each may stand in ``C(...)`` or ``Q(...)``."""
    groups, declared = [], []
    for part in split(lexemes, "^", ":"):
        texts = [lexeme.text for lexeme in part]
        if len(part) == 4 and texts[0] in ("C", "factor", "as.factor") and texts[1] == "(":
            part = part[2:3]
            declared.append(part[0].text.strip("`"))
        if len(part) == 4 and texts[:2] == ["Q", "("] and part[2].kind == "string":
            groups.append(spell(read_expression(part)).strip("`"))
        elif len(part) == 1 and part[0].kind in ("name", "quoted"):
            groups.append(part[0].text.strip("`"))
        else:
            raise mark(
                part,
                "An effect is a name or an interaction of names, as in entity, region or i^t. "
                f"For an instrument z, write {INSTRUMENT_SYNTAX.format(z='z')}.",
            )
    return EffectSpec(tuple(dict.fromkeys(groups)), declared=tuple(declared))


def _model_desc_text(description: Any) -> str:
    """A patsy ``ModelDesc`` written out as a formula."""

    def side(terms: Any) -> list[str]:
        return [":".join(map(_factor_text, term.factors)) or "1" for term in terms]

    right = side(description.rhs_termlist)
    # patsy lists the intercept if it is there, and a formula says so if it is not.
    right = [term for term in right if term != "1"] if "1" in right else ["0", *right]
    return f"{' + '.join(side(description.lhs_termlist))} ~ {' + '.join(right or ['1'])}"


def _factor_text(factor: Any) -> str:
    if not hasattr(factor, "code"):
        return f"Q({factor.name()!r})"
    lexemes = lex(factor.code)
    if len(split(lexemes, "|")) > 1:
        raise mark(lexemes, "patsy cannot hold effects after '|'. Pass the formula as text.")
    return spell(read_expression(lexemes))


# -------------------- Options that name a variable or an expression


def code_of(text: str, names: Collection[Hashable]) -> str:
    """The code of a name or an expression. One of the data's `names` needs no backticks."""
    return quote(text) if text in names else parse_expression(text)


def names_in(text: str | None) -> list[str]:
    """The variables that `text` may read, before the data say whether it is itself a name."""
    if text is None:
        return []
    try:
        return list(dict.fromkeys([text, *variables(tree_of(parse_expression(text)))]))
    except FormulaError:
        return [text]


# -------------------- Changes to a formula's text


def with_averages(spec: ModelSpec) -> str:
    """The formula with ``csa()``, in place of ``factors(...)`` if it has that."""
    if spec.csa:
        return spec.text
    if spec.factors:
        start, end = _place_of(spec.text, "factors")
        return f"{spec.text[:start]}csa(){spec.text[end:]}"
    return extended(spec.text, ["csa()"])


def extended(text: str, terms: Sequence[str], effects: Sequence[str] = ()) -> str:
    """The formula with further terms and effects, each after the others."""
    lexemes, instruments = _cut_off_instruments(lex(text))
    if instruments:
        end = lexemes[-1].end
        return extended(text[:end], terms, effects) + text[end:]
    before, *after = split(lexemes, "|")
    end = before[-1].end
    head, tail = " + ".join([text[:end], *terms]), text[end:]
    if effects and (not after or after[0][0].text in ("0", "1")):
        return f"{head} | {' + '.join(effects)}"
    return head + " + ".join([tail, *effects])


def without(text: str, directive: str) -> str:
    """The formula without one directive, such as ``breaks(...)``."""
    start, end = _place_of(text, directive)
    head, tail = text[:start].rstrip(), text[end:]
    if head.endswith("+"):
        return head[:-1].rstrip() + tail
    if tail.lstrip().startswith("+"):
        return head + tail.lstrip()[1:]
    return f"{head} 1{tail}"


def _place_of(text: str, directive: str) -> tuple[int, int]:
    """Where the call of a directive starts and ends in the text."""
    lexemes = lex(text)
    texts = [lexeme.text for lexeme in lexemes]
    place = list(pairwise(texts)).index((directive, "("))
    return lexemes[place].start, lexemes[closing(lexemes, place + 1)].end
