"""An interpreter for factors. It can call only the functions listed here and those passed in."""

from __future__ import annotations

import ast
import numbers
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, MixedSlicesError, PanelError, require_integer
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import in_python, suggest
from xpanel._utils.notes import warn
from xpanel.formula import functions as stateful
from xpanel.formula.coding import CONTRASTS, categorical
from xpanel.formula.expression import (
    ARITHMETIC,
    bind,
    is_call,
    literal,
    name_of,
    number,
    spell,
    tree_of,
)
from xpanel.formula.functions import (
    ELEMENTWISE,
    PARTIAL_SUMS,
    SHIFTS,
    Basis,
    Value,
    partial_sum,
    plain_name,
)
from xpanel.formula.identity import identity
from xpanel.formula.lexer import function_advice, variable_advice
from xpanel.formula.terms import DIRECTIVES, weights_name
from xpanel.panel.panel import Categories, Panel, grouping_keys, period_trend, require_finite
from xpanel.panel.weights import align_weights
from xpanel.transforms import series

_TESTS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
_FUNCTIONS = (
    *ELEMENTWISE,
    *SHIFTS,
    *PARTIAL_SUMS,
    *stateful.STATEFUL,
    "slag",
    "stationary",
    "C",
    "I",
    "Q",
)


class Evaluator:
    """Evaluates canonical code on a panel.

    `state` holds what transforms learnt from the estimation data. Passing it back in with new data
    replays them; missing entries are fitted and added.
    """

    def __init__(self, panel: Panel, context: Mapping[str, Any], state: dict[str, Any]) -> None:
        self.panel, self.context, self.state = panel, context, state
        self.aligned: dict[tuple[str, str | None], sparse.csr_array] = {}
        self._values: dict[str, Any] = {}
        # The names that mean time itself.
        self.clock = {panel.layout.roles.time} | ({"time"} - set(panel.names))

    def value(self, code: str) -> Value:
        value = self._walk(tree_of(code))
        return value if isinstance(value, Categories | Basis) else self._as_numbers(value, code)

    def numbers(self, code: str) -> Array:
        return self._as_numbers(self._walk(tree_of(code)), code)

    def weights(self, name: str, dim: str | None) -> sparse.csr_array:
        if (preset := self.panel.preset((name, dim))) is not None:
            self.aligned[name, dim] = preset
        if (name, dim) not in self.aligned:
            source = self.panel.source
            labelled = isinstance(source, xr.Dataset)
            if isinstance(source, xr.Dataset) and name in source.variables:
                given = source[name]
            elif name in self.context:
                given = self.context[name]
            else:
                how = in_python(f"context={{{name!r}: ...}}", f"--weights {name}=FILE")
                raise FormulaError(
                    f"There is no weights matrix {name!r} in the data. Pass it with {how}."
                )
            layout = self.panel.layout
            matrix = align_weights(given, name, layout, ordered=labelled, dim=dim)
            if given is not self.context.get(name, given):
                other = align_weights(self.context[name], name, layout, ordered=True, dim=dim)
                if abs(other - matrix).max() > 1e-12 * abs(matrix).max():
                    _warn_of_shadowing(name)
            self.aligned[name, dim] = matrix
        return self.aligned[name, dim]

    def _walk(self, node: ast.expr) -> Any:
        if (constant := number(node)) is not None:
            if not np.isfinite(constant):
                raise FormulaError(f"{ast.unparse(node)} is not a finite number.")
            return literal(node, "A constant")
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple):
            return [self._walk(item) for item in node.elts]
        code = spell(node)
        if code not in self._values:
            preset = self.panel.preset(identity(code))
            self._values[code] = self._compute(node) if preset is None else preset
        return self._values[code]

    def _compute(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._look_up(name_of(node))
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.UnaryOp):
            if isinstance(node.op, ast.Invert):
                return self._test(operator.eq, node.operand, ast.Constant(0))
            sign = operator.neg if isinstance(node.op, ast.USub) else operator.pos
            return sign(self._operand(node.operand))
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            tests = map(self._test, (_TESTS[type(op)] for op in node.ops), sides, sides[1:])
            return np.prod(np.broadcast_arrays(*tests), axis=0)
        assert isinstance(node, ast.BinOp)
        if type(node.op) in _TESTS:
            return self._test(_TESTS[type(node.op)], node.left, node.right)
        if type(node.op) not in ARITHMETIC:
            raise FormulaError(f"In {spell(node)}, a range is allowed only as the order of a lag.")
        function = _power if isinstance(node.op, ast.Pow) else ARITHMETIC[type(node.op)]
        return self._apply(function, node, [node.left, node.right])

    def _look_up(self, name: str) -> Any:
        panel = self.panel
        if name in self.clock:
            origin = self.state.setdefault("time origin", panel.layout.calendar.origin)
            return period_trend(panel, origin)
        if name in panel.names:
            value = panel.get(name)
            if name in self.context and not callable(self.context[name]):
                _warn_of_shadowing(name)
        elif isinstance(self.context.get(name), xr.DataArray):
            value = panel.adopt(self.context[name], name)
        elif name in self.context:
            # An array without labels can be an argument, such as knots, but never a variable.
            given = self.context[name]
            given = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
            if isinstance(given, int | float | str | list):
                self.state["constants"] = {**self.state.get("constants", {}), name: given}
            return given
        elif name == "entity" and len(panel.layout.levels) == 1:
            return next(iter(grouping_keys(panel, name).values()))
        elif name in ("np.pi", "np.e"):
            return getattr(np, name[3:])
        elif name in CONTRASTS:
            return CONTRASTS[name]()
        else:
            known = variable_advice(name) or suggest(name, [*panel.names, *self.context])
            raise FormulaError(f"There is no variable {name!r} in the data. {known}")
        if not isinstance(value, Categories):
            require_finite(value, repr(name), panel.layout)
        return value

    def _call(self, node: ast.Call) -> Any:
        name = name_of(node)
        if name in DIRECTIVES:
            raise FormulaError(f"{name}(...) must be a term of its own on the right-hand side.")
        if name in SHIFTS:
            return self._shift(node)
        if name == "slag":
            return self._spatial_lag(node)
        if name == "stationary":
            return self._walk(self._required(node, bind(node, "x")))
        if name == "C":
            arguments = bind(node, "x", "contrasts", "levels")
            x = self._required(node, arguments)
            chosen = {key: self._walk(each) for key, each in arguments.items() if key != "x"}
            is_key = isinstance(x, ast.Name) and name_of(x) in self.panel.layout.roles.keys
            if is_key:
                return categorical(grouping_keys(self.panel, name_of(x))[name_of(x)], **chosen)
            value = self._walk(x)
            return categorical(
                value if isinstance(value, Categories) else self._operand(x), **chosen
            )
        if callable(self.context.get(name)):
            return self._call_users(self.context[name], node)
        if name in PARTIAL_SUMS:
            level = self._operand(self._required(node, bind(node, "x")))
            return partial_sum(name, level, spell(node), self.panel.layout, self.state)
        if name in stateful.STATEFUL:
            return self._stateful(node)
        if name in CONTRASTS:
            given, options = self._arguments(node)
            try:
                return CONTRASTS[name](*given, **options)
            except TypeError:
                raise FormulaError(f"{spell(node)} has arguments that it does not take.") from None
        function = ELEMENTWISE.get(plain_name(name))
        if function is None:
            order = number(node.args[0]) if node.args and name in self.panel.names else None
            advice = function_advice(name, order)
            advice = advice or suggest(name, [*DIRECTIVES, *_FUNCTIONS])
            advice += in_python(f" Your own can be passed with context={{{name!r}: function}}.")
            raise FormulaError(f"There is no function {name!r}. {advice}")
        if node.keywords or len(node.args) != getattr(function, "nin", 1):
            raise FormulaError(f"{name} takes {getattr(function, 'nin', 1)} argument(s).")
        return self._apply(function, node, node.args)

    def _apply(self, function: Callable[..., Any], node: ast.expr, nodes: list[ast.expr]) -> Array:
        operands = [self._operand(each) for each in nodes]
        constant = number(nodes[-1]) if len(nodes) > 1 else None
        with np.errstate(all="ignore"):
            # A scalar lets NumPy take its fast paths, such as for squares.
            result = function(*operands[:-1], operands[-1] if constant is None else constant)
        if np.isfinite(result).all():
            return result
        broken = ~np.isfinite(result)
        for operand in operands:
            broken = broken & ~np.isnan(operand)
        if broken.any():
            culprit = spell(nodes[-1] if isinstance(getattr(node, "op", 0), ast.Div) else nodes[0])
            cause = "zero or negative" if "log" in name_of(node) else "outside its domain"
            raise PanelError(
                f"{spell(node)} is not a finite number where {culprit} is {cause}: "
                f"{self.panel.layout.name_cells(broken)}. Correct these values, or set them to "
                "NaN to leave them out."
            )
        return result

    def _test(self, test: Callable[[Any, Any], Any], left: ast.expr, right: ast.expr) -> Array:
        """A comparison as 0 or 1, and missing where an operand is."""
        left, right = self._dated(left, right), self._dated(right, left)
        a, b = self._walk(left), self._walk(right)
        a, b = (b, a) if isinstance(b, Categories) else (a, b)
        if isinstance(a, Categories) and isinstance(b, str) and test in (operator.eq, operator.ne):
            if b not in a.levels and not self.state.get("fitted"):
                raise FormulaError(f"{b!r} never occurs in the data. {suggest(b, a.levels)}")
            a, b = a.codes, a.levels.get_indexer([b])[0]
        else:
            a, b = self._operand(left), self._operand(right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))

    def _dated(self, node: ast.expr, other: ast.expr) -> ast.expr:
        """A period that time is compared with, as the value that time has in it."""
        if not (isinstance(other, ast.Name) and name_of(other) in self.clock):
            return node
        calendar, value = self.panel.layout.calendar, self._walk(node)
        self._walk(other)
        is_year = isinstance(value, int) and max(1_500, calendar.size) < value < 2_500
        if calendar.is_dated and is_year:
            raise FormulaError(f"The periods are dates: compare them with '{value}', in quotes.")
        if calendar.is_dated and isinstance(value, int) and value > max(9_999, calendar.size):
            value = str(value)  # a period in one number, such as 200104
        if calendar.unit and not calendar.is_dated and isinstance(value, int | float):
            value = str(value)  # with observed periods, time counts labels; this is a label
        if not isinstance(value, str):
            return node
        return ast.Constant(calendar.locate(value, name_of(other), self.state["time origin"]))

    def _shift(self, node: ast.Call) -> Value:
        name, (x, n) = name_of(node), self._shift_arguments(node)
        # One shift for several, so that lead(lag(x)) keeps the last period.
        while name != "diff" and isinstance(x, ast.Call) and is_call(x, "lag", "lead"):
            x, further = self._shift_arguments(x)
            n += further
        value, layout = self._walk(x), self.panel.layout
        if isinstance(value, Categories) and name != "diff":
            return replace(value, codes=series.shift(series.over_time(value.codes, layout), n))
        values = series.over_time(self._operand(x), layout)
        return series.difference(values, n) if name == "diff" else series.shift(values, n)

    def _shift_arguments(self, node: ast.Call) -> tuple[ast.expr, int]:
        name, arguments = name_of(node), bind(node, "x", "n")
        option = f"The order of {name}"
        n = literal(arguments["n"], option) if "n" in arguments else 1
        n = require_integer(option, n, -series.MAX_SHIFT, series.MAX_SHIFT)
        return self._required(node, arguments), -n if name == "lead" else n

    def _spatial_lag(self, node: ast.Call) -> Array:
        arguments = bind(node, "x", "W", "dim", positional=2)
        dim = literal(arguments["dim"], "dim") if "dim" in arguments else None
        weights = self.weights(weights_name(arguments, "slag(x, W)"), dim)
        values = self._operand(self._required(node, arguments))
        lagged = series.spatial_lag(values, weights)
        if (holes := np.isnan(lagged) & ~np.isnan(values)).any():
            raise series.missing_neighbors(values, holes, weights, self.panel.layout, spell(node))
        return lagged

    def _stateful(self, node: ast.Call) -> Array | Basis:
        if self.panel.is_out_of_core and spell(node) not in self.state:
            raise needs_memory(spell(node))
        self._required(node, {"x": node.args[0]} if node.args else {})
        name, code, values = name_of(node), spell(node), np.asarray(self._operand(node.args[0]))
        arguments, options = self._arguments(node)
        if code not in self.state:
            # As on a long frame, a value counts once for each row in which it appears.
            sample, rows = np.broadcast_arrays(values, np.asarray(self.panel.present))
            if len(values) > 1 or (rows != rows[:1]).any():
                raise MixedSlicesError(f"what {code} learns from the data")
            sample = sample[0][rows[0] & ~np.isnan(sample[0])]
            self.state[code] = stateful.fit_state(name, sample, arguments[1:], options)
        return stateful.replay(name, values, arguments[1:], options, self.state[code])

    def _call_users(self, function: Callable[..., Any], node: ast.Call) -> Value:
        """Call the user's function on DataArrays with the user's own dims and labels."""
        layout = self.panel.layout.without_batch()

        def labelled(value: Any) -> Any:
            if isinstance(value, Categories | Basis):
                raise FormulaError(f"{name_of(node)} can be given only numeric variables.")
            if getattr(value, "ndim", 0) != 3:
                return value
            if len(value) > 1:
                raise MixedSlicesError(f"what {spell(node)} is given")
            return layout.restore(np.broadcast_to(value, (1, *self.panel.shape[1:])))

        arguments, options = self._arguments(node)
        arguments = [labelled(value) for value in arguments]
        with np.errstate(all="ignore"):
            result = function(*arguments, **{k: labelled(v) for k, v in options.items()})
        like = next((each for each in arguments if isinstance(each, xr.DataArray)), None)
        if isinstance(result, np.ndarray) and like is not None and result.shape == like.shape:
            result = like.copy(data=result)
        if not isinstance(result, xr.DataArray):
            raise FormulaError(f"{name_of(node)} must return a DataArray on the panel's dims.")
        value = self.panel.adopt(result, spell(node))
        if not isinstance(value, Categories):
            require_finite(value, spell(node), layout)
        return value

    def _arguments(self, node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        options = {str(keyword.arg): self._walk(keyword.value) for keyword in node.keywords}
        return [self._walk(argument) for argument in node.args], options

    def _required(self, node: ast.Call, arguments: dict[str, ast.expr]) -> ast.expr:
        if "x" not in arguments:
            raise FormulaError(f"{spell(node)} needs a variable, as in {name_of(node)}(x).")
        return arguments["x"]

    def _operand(self, node: ast.expr) -> Array:
        return self._as_numbers(self._walk(node), spell(node))

    def _as_numbers(self, value: Any, code: str) -> Array:
        if isinstance(value, numbers.Real):
            return np.full((1, 1, 1), float(value))
        if isinstance(value, Categories):
            raise PanelError(
                f"{code} holds text or categories, such as {list(value.levels[:3])}, where numbers "
                "are needed. Convert it with pandas.to_numeric."
            )
        if getattr(value, "ndim", 0) != 3:
            raise FormulaError(
                f"{code} is not a single numeric variable. A variable passed in context must be "
                "a number or a labelled DataArray."
            )
        return value


def _power(base: Array, exponent: Array | float) -> Array:
    if isinstance(exponent, float) and exponent in (3, 4, 5):  # many times faster than pow
        return _power(base, exponent - 1) * base
    return base**exponent


def _warn_of_shadowing(name: str) -> None:
    warn(
        f"{name!r} is both in the data and in context, and the one in the data is used. To use the "
        "other, give it a name of its own."
    )
