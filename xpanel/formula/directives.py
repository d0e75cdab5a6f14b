"""Terms that instruct the estimator instead of making a column."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from xpanel._utils.errors import FormulaError, require_choice, require_integer
from xpanel.formula.expression import bind, literal, name_of, number, quote, spell
from xpanel.formula.factors import read_factors
from xpanel.formula.spec import Ardl, Averages, Breaks, CommonFactors, Factor, LeadsLags, Spatial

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
    if name not in given:
        return None
    return require_integer(f"In {call}, {name}", given[name], low, MAX_ORDER)


def weights_name(arguments: dict[str, ast.expr], usage: str) -> str:
    if not isinstance(arguments.get("W"), ast.Name):
        raise FormulaError(f"Name the weights matrix, as in {usage}.")
    return name_of(arguments["W"])


def _spatial(call: ast.expr) -> Spatial:
    arguments = bind(call, "W", "order", "dim", "instruments", "powers", positional=3)
    weights = weights_name(arguments, "spatial(W)")
    given = _literals({name: arguments[name] for name in ("order", "dim") if name in arguments})
    order = require_integer("In spatial, order", given.get("order", 1), 1, MAX_SPATIAL_ORDER)
    dim = given.get("dim")
    label = f"spatial({quote(weights)}{'' if dim is None else f', dim={dim!r}'})"
    return Spatial(label, weights, order, dim, _instruments(arguments, order))


def _instruments(arguments: dict[str, ast.expr], order: int) -> tuple[tuple[Factor, int], ...]:
    def items(name: str) -> list[ast.expr]:
        node = arguments.get(name)
        return [] if node is None else list(getattr(node, "elts", [node]))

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
    given = _literals(bind(call, "order", "lags", "leads", "max", "common", "system", positional=1))
    common, system = given.get("common", False), given.get("system", False)
    if not (isinstance(common, bool) and isinstance(system, bool)) or (common and system):
        raise FormulaError("common and system are True or False, and not both True.")
    if isinstance(given.get("order"), str):
        criterion = given["order"].lower()
        require_choice("In leads_lags, order", criterion, CRITERIA)
        if given.keys() & {"lags", "leads"}:
            raise FormulaError("Give a criterion or fixed orders, not both. max= caps the choice.")
        return LeadsLags(0, 0, criterion, _order(given, "max", "leads_lags"), common, system)
    both = _order(given, "order", "leads_lags")
    lags, leads = (_order(given, name, "leads_lags") for name in ("lags", "leads"))
    lags, leads = (both if order is None else order for order in (lags, leads))
    if lags is None or leads is None or "max" in given:
        raise FormulaError(
            'Write leads_lags(2), leads_lags(lags=2, leads=1) or leads_lags("bic", max=4).'
        )
    return LeadsLags(lags, leads, common=common, system=system)


def _ardl(call: ast.expr) -> Ardl:
    arguments = bind(call, "p", "q", "max", "common", positional=2)
    listed = getattr(arguments.get("q"), "elts", None)
    given = _literals(
        {name: each for name, each in arguments.items() if name != "q" or listed is None}
    )
    if not isinstance(common := given.get("common", False), bool):
        raise FormulaError("In ardl, common is True or False.")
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
    items = [given["q"]] if listed is None else [literal(item, "q") for item in listed]
    q = tuple(require_integer("In ardl, q", item, 0, MAX_ORDER) for item in items)
    return Ardl(p, q[0] if listed is None else q, common=common)


def _averages(call: ast.expr) -> Averages:
    assert isinstance(call, ast.Call)
    if any(number(argument) is not None for argument in call.args):
        raise FormulaError("Give the number of lags by name, as in csa(lags=3).")
    given = _literals(
        bind(ast.Call(call.func, [], call.keywords), "lags", "within", "response", positional=0)
    )
    if not isinstance(within := given.get("within", False), bool):
        raise FormulaError("In csa, within is True or False.")
    extra = tuple(factor.code for argument in call.args for factor in read_factors(argument))
    return Averages(
        _order(given, "lags", "csa") or 0, extra, within, _order(given, "response", "csa")
    )


def _factors(call: ast.expr) -> CommonFactors:
    given = _literals(bind(call, "r", "max", "response", "integrated", positional=1))
    if not isinstance(integrated := given.get("integrated", False), bool):
        raise FormulaError("In factors, integrated is True or False.")
    if given.get("r") in FACTOR_CRITERIA and "response" not in given:
        most = _order(given, "max", "factors", low=1)
        return CommonFactors(None, most, None, integrated, given["r"])
    if "r" not in given or "max" in given or isinstance(given["r"], str):
        raise FormulaError(
            'Write factors(2), factors("ic") or factors("ic", max=8). The other criteria are '
            '"ipc", "er" and "gr".'
        )
    count, of_response = (_order(given, name, "factors") for name in ("r", "response"))
    return CommonFactors(count, None, of_response, integrated)


def _breaks(call: ast.expr) -> Breaks:
    assert isinstance(call, ast.Call)
    named = bind(
        ast.Call(call.func, [], call.keywords), "on", "levels", "max", "trim", positional=0
    )
    items = [item for each in call.args for item in getattr(each, "elts", [each])]
    dates = tuple(literal(item, "A date") for item in items)
    on = None
    if (node := named.pop("on", None)) is not None:
        listed = getattr(node, "elts", [node])
        on = [getattr(item, "value", None) or spell(item) for item in listed]
    given = _literals(named)
    if len(dates) == 1 and dates[0] in BREAK_RULES:
        return break_search(dates[0], on, **given)
    if not dates or given.keys() & {"max", "trim"} or any(d is None or d is True for d in dates):
        raise FormulaError(
            'Write breaks(1990, 2008), breaks("2008Q4"), breaks("test", max=3) or breaks("bic").'
        )
    return replace(break_search(None, on, **given), dates=dates)


def break_search(
    rule: str | None, on: Any, levels: Any = "common", max: Any = 3, trim: Any = 0.15
) -> Breaks:
    """These options, checked."""
    require_choice("levels", levels, ("common", "entity", "none"))
    most = require_integer("The number of breaks", max, 1, MAX_BREAKS)
    if not (isinstance(trim, float) and 0 < trim <= 0.5):
        raise FormulaError(
            f"trim is a share of the periods, above 0 and at most 0.5, not {trim!r}."
        )
    on = [on] if isinstance(on, str) else on
    if on is not None and not (isinstance(on, list | tuple) and {*map(type, on)} == {str}):
        raise FormulaError('on names regressors, as in on="x" or on=["x", "z"]; or it is "level".')
    return Breaks((), rule, most, None if on is None else tuple(on), levels, trim)


DIRECTIVES: dict[str, Callable[[ast.expr], Directive]] = {
    "spatial": _spatial,
    "leads_lags": _leads_lags,
    "ardl": _ardl,
    "csa": _averages,
    "factors": _factors,
    "breaks": _breaks,
}
