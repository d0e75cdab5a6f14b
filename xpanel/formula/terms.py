"""The right-hand side of a formula: its terms, its instruments and its directives.

We cut it into factors, and formulaic does the algebra of terms, such as ``a*b = a + b + a:b``.
formulaic's own tokenizer would drop ``x**2``, reject ``lag(x, 1:2)`` and hand calls to Python, so
each factor reaches it as one opaque name.

A directive, such as ``leads_lags(2)``, instructs the estimator. Each has a reader in `DIRECTIVES`.
"""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from xpanel._utils.errors import FormulaError, XPanelError, require_choice, require_integer
from xpanel.formula.expression import (
    bind,
    elements,
    is_call,
    literal,
    name_of,
    number,
    quote,
    read_expression,
    spell,
)
from xpanel.formula.lexer import Lexeme, closing, mark, split
from xpanel.formula.powers import read_factors
from xpanel.formula.spec import (
    Ardl,
    Averages,
    Breaks,
    CommonFactors,
    Factor,
    LeadsLags,
    Spatial,
    Term,
)

MAX_FACTORS = 500
MAX_TERMS = 10_000

_OPERATORS = ("+", "-", "*", "/", ":", "%in%")
_POWER = ("**", "^")
_PARSER = DefaultFormulaParser(include_intercept=False)


class Instrumented(NamedTuple):
    """The part ``endogenous ~ instruments`` of a formula, with its `lexemes` for errors."""

    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    lexemes: Sequence[Lexeme]


def read_terms(lexemes: Sequence[Lexeme]) -> list[Term | Directive | Instrumented]:
    """The terms in formula order, with the intercept unless it is removed."""
    reader = _Reader(lexemes)
    tree = _PARSER.get_ast_from_tokens(reader.tokens, context={})
    if _size(tree) > MAX_TERMS:
        raise mark(lexemes, f"These products expand to more than the limit of {MAX_TERMS:,} terms.")
    terms: list[Term | Directive | Instrumented] = []
    # A factor that was typed once and is in no term stood after a '-', with nothing to remove.
    unused = {code for code, uses in reader.uses.items() if uses == 1}
    for term in _PARSER.get_terms_from_ast(tree, context={}).root:
        codes = [factor.expr for factor in term.factors if factor.expr != "1"]
        unused -= set(codes)
        parts = [reader.meanings[code] for code in codes]
        factors = tuple(part for part in parts if isinstance(part, Factor))
        if len(factors) == len(parts):
            terms.append(Term(factors))
        elif len(parts) == 1 and not isinstance(parts[0], Factor):
            terms.append(parts[0])
        else:
            code = next(code for code in codes if not isinstance(reader.meanings[code], Factor))
            raise mark(reader.places[code], "This cannot be part of an interaction.")
    if unused:
        raise mark(
            reader.places[min(unused)],
            "'-' removes a term, and this is not in the model. For a difference write I(a - b).",
        )
    return terms


def read_instrumented(lexemes: Sequence[Lexeme]) -> Instrumented:
    """``e1 + e2 ~ z1 + z2``, as it stands in square brackets or after the last bar."""
    sides = split(lexemes, "~")
    if len(sides) != 2:
        raise mark(lexemes, "Write the endogenous terms, one '~' and the instruments: e ~ z1 + z2.")
    endogenous = _read_ordinary_terms(sides[0], "endogenous terms")
    instruments = _read_ordinary_terms(sides[1], "instruments")
    return Instrumented(endogenous, instruments, lexemes)


def _read_ordinary_terms(lexemes: Sequence[Lexeme], role: str) -> tuple[Term, ...]:
    """One side of ``e ~ z``: at least one term, and no directive or intercept."""
    read = read_terms(lexemes)
    terms = [term for term in read if isinstance(term, Term)]
    if len(terms) < len(read):
        raise mark(
            lexemes,
            f"The {role} must be ordinary terms. Put a special term, such as spatial(W) or "
            "leads_lags(2), beside the exogenous regressors.",
        )
    if Term(()) not in terms:
        raise mark(
            lexemes, f"Remove the intercept beside the exogenous regressors, not the {role}."
        )
    if len(terms) == 1:
        raise mark(lexemes, f"The {role} are missing. Name at least one, as in e ~ z.")
    return tuple(term for term in terms if term.factors)


def read_operand(lexemes: Sequence[Lexeme], start: int) -> tuple[ast.expr, int]:
    """The name, call or ``{...}`` at `start`, with its power; and the place after it."""
    first = lexemes[start]
    if first.kind not in ("name", "quoted") and first.text != "{":
        hints = {
            "number": "A number is not a term. For arithmetic write I(2 * x).",
            "string": "Write a name that has spaces in backticks, as in `odd name`.",
        }
        raise mark(first, hints.get(first.kind, "A variable or function is expected here."))
    end = start + 1
    if first.text == "{":
        end = closing(lexemes, start) + 1
    elif first.kind == "name" and _text(lexemes, end) == "(":
        end = closing(lexemes, end) + 1
    if _text(lexemes, end) in _POWER:
        if end + 1 == len(lexemes) or lexemes[end + 1].kind != "number":
            raise mark(
                lexemes[start : end + 2],
                "A power must be a positive number. For another, write I(x**-1) or I(x**(1/3)).",
            )
        if float(lexemes[end + 1].text) == 0:
            raise mark(lexemes[start : end + 2], "The power 0 gives a constant. Remove this term.")
        end += 2
        if _text(lexemes, end) in _POWER:
            # Read only so that an absurd exponent is refused with its limit.
            read_expression(lexemes[start : end + 2])
            raise mark(lexemes[start : end + 2], "Write a power of a power as one number.")
    return read_expression(lexemes[start:end]), end


@contextmanager
def marking(lexemes: Sequence[Lexeme]) -> Iterator[None]:
    """Underline `lexemes` in any error about their meaning."""
    try:
        yield
    except XPanelError as error:
        # As plain text: inside a formula an argument is never a flag of the command line.
        raise mark(lexemes, str(error)) from None


class _Reader:
    """Turns lexemes into formulaic's `tokens`, checking that operands and operators alternate.

    For each opaque name among the tokens, `meanings` has what it stands for, `places` where it was
    typed, and `uses` how often. A method that reads from `start` returns the place after its part.
    """

    def __init__(self, lexemes: Sequence[Lexeme]) -> None:
        self.meanings: dict[str, Factor | Directive | Instrumented] = {}
        self.places: dict[str, Sequence[Lexeme]] = {}
        self.uses: Counter[str] = Counter()
        self.tokens = [Token("1", kind="value")]
        if lexemes[0].text not in ("+", "-"):
            self._add("+", "operator")
            self._read(lexemes, top=True)
        elif len(lexemes) > 1:
            self._add(lexemes[0].text, "operator")
            self._read(lexemes[1:], top=True)
        else:
            raise mark(lexemes, "A term is missing after this.")

    def _add(self, text: str, kind: str) -> None:
        self.tokens.append(Token(text, kind=kind))

    def _read(self, lexemes: Sequence[Lexeme], top: bool = False) -> None:
        """Operands with operators between them. Only at the `top` can 0 or 1 be the intercept."""
        place = 0
        while True:
            if lexemes[place].text == "(":
                place = self._read_bracket(lexemes, place)
            elif lexemes[place].text == "[":
                place = self._read_instrumented(lexemes, place)
            elif top and self._is_intercept(lexemes, place):
                if lexemes[place].text == "0":
                    sign = self.tokens.pop().token  # "+ 0" means "- 1"
                    self._add("-" if sign == "+" else "+", "operator")
                self._add("1", "value")
                place += 1
            else:
                place = self._read_factor(lexemes, place)
            if place == len(lexemes):
                return
            if lexemes[place].text not in _OPERATORS:
                raise mark(lexemes[place], "An operator such as '+' is expected here.")
            if place + 1 == len(lexemes):
                raise mark(lexemes[place], "A term is missing after this.")
            self._add(lexemes[place].text.strip("%"), "operator")
            place += 1

    def _is_intercept(self, lexemes: Sequence[Lexeme], place: int) -> bool:
        alone = self.tokens[-1].token in "+-" and _text(lexemes, place + 1) in ("", "+", "-")
        return lexemes[place].text in ("0", "1") and alone

    def _read_bracket(self, lexemes: Sequence[Lexeme], start: int) -> int:
        """``(a + b)``, or ``(a + b)**2``: the terms and their interactions up to that order."""
        end = closing(lexemes, start)
        if end == start + 1:
            raise mark(lexemes[start : end + 1], "These brackets are empty.")
        raised = _text(lexemes, end + 1) in _POWER
        not_arithmetic = mark(
            lexemes[start : end + 3],
            "(a + b)**2 means a, b and their interaction. For arithmetic write I((x - 1)**2).",
        )
        first = len(self.tokens)
        self._add("(", "context")
        try:
            self._read(lexemes[start + 1 : end])
        except XPanelError:
            if raised and any(each.kind == "number" for each in lexemes[start:end]):
                raise not_arithmetic from None
            raise
        self._add(")", "context")
        if not raised:
            return end + 1
        inside = self.tokens[first:]
        operators = {token.token for token in inside if token.kind is Token.Kind.OPERATOR}
        n_factors = len({token.token for token in inside if token.kind is Token.Kind.NAME})
        power = _text(lexemes, end + 2)
        if "+" not in operators or "-" in operators or n_factors < 2:
            raise not_arithmetic
        if not (power.isascii() and power.isdigit() and float(power) > 0):
            raise not_arithmetic
        # The sum first, so that main effects come before their interactions, as in R.
        order = Token(str(int(min(float(power), n_factors))), kind="value")
        plus, raise_to = (Token(symbol, kind="operator") for symbol in ("+", "**"))
        self.tokens[first:] = [inside[0], *inside, plus, *inside, raise_to, order, inside[-1]]
        if len(self.tokens) > MAX_TERMS:
            raise mark(lexemes, f"This expands to more than the limit of {MAX_TERMS:,} terms.")
        return end + 3

    def _read_instrumented(self, lexemes: Sequence[Lexeme], start: int) -> int:
        end = closing(lexemes, start) + 1
        if end == start + 2:
            raise mark(lexemes[start:end], "These brackets are empty.")
        code = f"[{lexemes[start].start}]"  # no factor's, and no other pair of brackets'
        self.meanings[code] = read_instrumented(lexemes[start + 1 : end - 1])
        self.places[code] = lexemes[start:end]
        self.uses[code] += 1
        self._add(code, "name")
        return end

    def _read_factor(self, lexemes: Sequence[Lexeme], start: int) -> int:
        """A factor or a directive. What expands, as ``lag(x, 1:2)`` does, becomes a sum."""
        tree, end = read_operand(lexemes, start)
        with marking(lexemes[start:end]):
            meanings: dict[str, Factor | Directive]
            if is_call(tree, *DIRECTIVES):
                meanings = {spell(tree): DIRECTIVES[name_of(tree)](tree)}
            else:
                meanings = {factor.code: factor for factor in read_factors(tree)}
        self.meanings |= meanings
        self.uses.update(meanings.keys())
        if self.uses.total() > MAX_FACTORS:
            raise mark(lexemes[start:end], f"A formula may have at most {MAX_FACTORS} factors.")
        self._add("(", "context")
        for code in meanings:
            self.places[code] = lexemes[start:end]
            self._add(code, "name")
            self._add("+", "operator")
        self.tokens[-1] = Token(")", kind="context")
        return end


def _text(lexemes: Sequence[Lexeme], place: int) -> str:
    return lexemes[place].text if place < len(lexemes) else ""


def _size(node: Any) -> float:
    """An upper bound on the work of expanding a tree of terms."""
    total = 0.0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-":
        node, right = node.args
        total += _size(right)
    if not isinstance(node, ASTNode):
        return total + 1
    left, right = node.args
    if node.operator.symbol == "**":
        return total + min(_size(left), MAX_TERMS + 1) ** min(int(right.token), 20)
    a, b = _size(left), _size(right)
    by_operator = {":": a * b, "*": a * b + a + b}
    return total + by_operator.get(node.operator.symbol, a + b)


# -------------------- Directives


MAX_ORDER = 100
MAX_SPATIAL_ORDER = 5
CRITERIA = ("aic", "bic", "hqic")
FACTOR_CRITERIA = ("ic", "ipc", "er", "gr")
BREAK_RULES = ("test", "bic")
MAX_BREAKS = 10

Directive = Spatial | LeadsLags | Ardl | Averages | CommonFactors | Breaks


def _literals(arguments: dict[str, ast.expr]) -> dict[str, Any]:
    return {name: literal(node, name) for name, node in arguments.items()}


def _order(given: dict[str, Any], name: str, call: str, low: int = 0) -> int | None:
    """The whole number given as `name`, or None if it is left out."""
    if name not in given:
        return None
    return require_integer(f"In {call}, {name}", given[name], low, MAX_ORDER)


def _flag(given: dict[str, Any], name: str, call: str) -> bool:
    value = given.get(name, False)
    if not isinstance(value, bool):
        raise FormulaError(f"In {call}, {name} is True or False.")
    return value


def _keywords(call: ast.Call, *parameters: str) -> dict[str, ast.expr]:
    """The named arguments of a call that takes any number of others before them."""
    return bind(ast.Call(call.func, [], call.keywords), *parameters, positional=0)


def weights_name(arguments: dict[str, ast.expr], usage: str) -> str:
    """The name given as the argument ``W``. `usage` is an example for the error."""
    if not isinstance(arguments.get("W"), ast.Name):
        raise FormulaError(f"Name the weights matrix, as in {usage}.")
    return name_of(arguments["W"])


def _spatial(call: ast.expr) -> Spatial:
    """``spatial(W, order=1, dim=None, instruments=[...], powers=[...])``."""
    arguments = bind(call, "W", "order", "dim", "instruments", "powers", positional=3)
    weights = weights_name(arguments, "spatial(W)")
    given = _literals({name: arguments[name] for name in ("order", "dim") if name in arguments})
    order = require_integer("In spatial, order", given.get("order", 1), 1, MAX_SPATIAL_ORDER)
    dim = given.get("dim")
    along = "" if dim is None else f", dim={dim!r}"
    label = f"spatial({quote(weights)}{along})"
    return Spatial(label, weights, order, dim, _instruments(arguments, order))


def _instruments(arguments: dict[str, ast.expr], order: int) -> tuple[tuple[Factor, int], ...]:
    """The pairs of a regressor and a power of W that ``spatial`` is told to use."""

    def items(name: str) -> list[ast.expr]:
        return elements(arguments[name]) if name in arguments else []

    factors = [factor for item in items("instruments") for factor in read_factors(item)]
    if "instruments" in arguments and not factors:
        raise FormulaError("Name at least one regressor, as in spatial(W, instruments=[x]).")
    if "powers" not in arguments:
        return tuple((factor, power) for factor in factors for power in range(1, order + 1))
    option = "In spatial, each of powers"
    powers = [
        require_integer(option, literal(item, option), 1, MAX_SPATIAL_ORDER)
        for item in items("powers")
    ]
    if len(powers) != len(factors) or not powers or "order" in arguments:
        raise FormulaError(
            "powers= takes the place of order=, and gives one power of W for each instrument, as "
            "in spatial(W, instruments=[x, z], powers=[1, 2])."
        )
    return tuple(zip(factors, powers, strict=True))


def _leads_lags(call: ast.expr) -> LeadsLags:
    """``leads_lags(2)``, ``leads_lags(lags=2, leads=1)`` or ``leads_lags("bic", max=4)``."""
    given = _literals(bind(call, "order", "lags", "leads", "max", "common", "system", positional=1))
    common, system = given.get("common", False), given.get("system", False)
    if not (isinstance(common, bool) and isinstance(system, bool)) or (common and system):
        raise FormulaError("common and system are True or False, and not both True.")
    if isinstance(given.get("order"), str):
        criterion = given["order"].lower()
        require_choice("In leads_lags, order", criterion, CRITERIA)
        if given.keys() & {"lags", "leads"}:
            raise FormulaError("Give a criterion or fixed orders, not both. max= caps the choice.")
        most = _order(given, "max", "leads_lags")
        return LeadsLags(criterion=criterion, max_order=most, common=common, system=system)
    both = _order(given, "order", "leads_lags")
    lags = _order(given, "lags", "leads_lags") if "lags" in given else both
    leads = _order(given, "leads", "leads_lags") if "leads" in given else both
    if lags is None or leads is None or "max" in given:
        raise FormulaError(
            'Write leads_lags(2), leads_lags(lags=2, leads=1) or leads_lags("bic", max=4).'
        )
    return LeadsLags(lags, leads, common=common, system=system)


def _ardl(call: ast.expr) -> Ardl:
    """``ardl(1, 1)``, ``ardl(2, [0, 1])`` or ``ardl("bic", max=2)``."""
    arguments = bind(call, "p", "q", "max", "common", positional=2)
    lists_q = isinstance(arguments.get("q"), ast.List | ast.Tuple)
    given = _literals(
        {name: each for name, each in arguments.items() if name != "q" or not lists_q}
    )
    common = _flag(given, "common", "ardl")
    if isinstance(given.get("p"), str) and "q" not in arguments:
        criterion = given["p"].lower()
        require_choice("In ardl, the criterion", criterion, CRITERIA)
        if common:
            raise FormulaError("Lags are chosen unit by unit, so with common=True give the orders.")
        most = _order(given, "max", "ardl", low=1) or 2
        return Ardl(most, most, criterion)
    if "p" not in given or "q" not in arguments or "max" in given:
        raise FormulaError('Write ardl(1, 1), ardl(2, [0, 1]) or ardl("bic", max=2).')
    p = require_integer("In ardl, p", given["p"], 1, MAX_ORDER)
    items = [literal(item, "q") for item in elements(arguments["q"])]
    q = tuple(require_integer("In ardl, q", item, 0, MAX_ORDER) for item in items)
    return Ardl(p, q if lists_q else q[0], common=common)


def _averages(call: ast.expr) -> Averages:
    """``csa(further, variables, lags=0, within=False, response=None)``."""
    assert isinstance(call, ast.Call)
    if any(number(argument) is not None for argument in call.args):
        raise FormulaError("Give the number of lags by name, as in csa(lags=3).")
    given = _literals(_keywords(call, "lags", "within", "response"))
    within = _flag(given, "within", "csa")
    extra = tuple(factor.code for argument in call.args for factor in read_factors(argument))
    lags = _order(given, "lags", "csa") or 0
    return Averages(lags, extra, within, response_lags=_order(given, "response", "csa"))


def _factors(call: ast.expr) -> CommonFactors:
    """``factors(2)`` or ``factors("ic", max=8)``."""
    given = _literals(bind(call, "r", "max", "response", "integrated", positional=1))
    integrated = _flag(given, "integrated", "factors")
    if given.get("r") in FACTOR_CRITERIA and "response" not in given:
        most = _order(given, "max", "factors", low=1)
        return CommonFactors(None, max_count=most, integrated=integrated, criterion=given["r"])
    if "r" not in given or "max" in given or isinstance(given["r"], str):
        raise FormulaError(
            'Write factors(2), factors("ic") or factors("ic", max=8). The other criteria are '
            '"ipc", "er" and "gr".'
        )
    count, of_response = (_order(given, name, "factors") for name in ("r", "response"))
    return CommonFactors(count, response_count=of_response, integrated=integrated)


def _breaks(call: ast.expr) -> Breaks:
    """``breaks(1990, 2008)`` or ``breaks("test", max=3)``, with ``on=`` and ``levels=``."""
    assert isinstance(call, ast.Call)
    named = _keywords(call, "on", "levels", "max", "trim")
    dates = tuple(literal(item, "A date") for each in call.args for item in elements(each))
    on = None
    if "on" in named:  # Each may be in quotes or not.
        on = [getattr(item, "value", None) or spell(item) for item in elements(named.pop("on"))]
    given = _literals(named)
    if len(dates) == 1 and dates[0] in BREAK_RULES:
        return break_search(dates[0], on, **given)
    are_dates = bool(dates) and not any(date is None or date is True for date in dates)
    if not are_dates or given.keys() & {"max", "trim"}:
        raise FormulaError(
            'Write breaks(1990, 2008), breaks("2008Q4"), breaks("test", max=3) or breaks("bic").'
        )
    return replace(break_search(None, on, **given), dates=dates)


def break_search(
    rule: str | None, on: Any, levels: Any = "common", max: Any = 3, trim: Any = 0.15
) -> Breaks:
    """The options of a search for breaks, checked, from a formula or from `xp.break_test`."""
    require_choice("levels", levels, ("common", "entity", "none"))
    most = require_integer("The number of breaks", max, 1, MAX_BREAKS)
    if not (isinstance(trim, float) and 0 < trim <= 0.5):
        raise FormulaError(
            f"trim is a share of the periods, above 0 and at most 0.5, not {trim!r}."
        )
    if isinstance(on, str):
        on = [on]
    if on is not None:
        if not (isinstance(on, list | tuple) and {*map(type, on)} == {str}):
            raise FormulaError(
                'on names regressors, as in on="x" or on=["x", "z"]; or it is "level".'
            )
        on = tuple(on)
    return Breaks(rule=rule, max_count=most, on=on, levels=levels, trim=trim)


DIRECTIVES: dict[str, Callable[[ast.expr], Directive]] = {
    "spatial": _spatial,
    "leads_lags": _leads_lags,
    "ardl": _ardl,
    "csa": _averages,
    "factors": _factors,
    "breaks": _breaks,
}
