"""An interpreter for factors: from an expression's tree to its values on a panel.

It can call only the built-in functions and those that the user passed in ``context``. Numbers have
axes ``(batch, unit, time)``, with size 1 along an axis over which they do not vary.
"""

from __future__ import annotations

import ast
import datetime as dt
import numbers
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xpanel._utils.arrays import Array
from xpanel._utils.errors import (
    FormulaError,
    MixedSlicesError,
    PanelError,
    XPanelError,
    require_integer,
)
from xpanel._utils.lazy import needs_memory
from xpanel._utils.messages import count, in_python, message, suggest
from xpanel._utils.notes import NoteKind, warn
from xpanel.formula.coding import CONTRASTS, categorical
from xpanel.formula.expression import (
    ARITHMETIC,
    bind,
    elements,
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
    STATEFUL,
    Basis,
    Value,
    fit_state,
    partial_sum,
    plain_name,
    replay,
)
from xpanel.formula.identity import identity
from xpanel.formula.lexer import function_advice, variable_advice
from xpanel.formula.terms import DIRECTIVES, weights_name
from xpanel.formula.user_functions import UsersCall, as_fitted
from xpanel.panel.dates import Dates, Periods, year_without_quotes
from xpanel.panel.panel import (
    Categories,
    Panel,
    Quantities,
    grouping_keys,
    period_trend,
    require_finite,
)
from xpanel.panel.weights import align_weights
from xpanel.transforms import series

NAME_IN_DATA_AND_CONTEXT = NoteKind(
    "name_in_data_and_context",
    "warning",
    "{variable!r} is both in the data and in context; the one in the data is used.",
    "To use the other, give it a name of its own.",
    brief="",
)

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
    *STATEFUL,
    "slag",
    "stationary",
    "C",
    "I",
    "Q",
)


# In the state of a fit by an earlier release, which read '1995' as the first period of that year.
DATES_ARE_POINTS = "dates are points"


class Fitted(NamedTuple):
    """For a prediction: an evaluator of the fit's own data, and whether the new ones are a grid."""

    evaluator: Evaluator
    on_grid: bool


class Evaluator:
    """Evaluates canonical code on a panel, each expression once.

    Attributes
    ----------
    state
        What transforms learnt from the estimation data. Passing it back in with new data replays
        them; missing entries are fitted and added.
    aligned
        The spatial weights used so far, in the order of the panel's units.
    clock
        The names that mean time itself.
    fitted
        On new data, what the user's own functions are held to; see `user_functions`.
    """

    def __init__(
        self,
        panel: Panel,
        context: Mapping[str, Any],
        state: dict[str, Any],
        fitted: Fitted | None = None,
    ) -> None:
        self.panel, self.context, self.state, self.fitted = panel, context, state, fitted
        self.aligned: dict[tuple[str, str | None], sparse.csr_array] = {}
        self._values: dict[str, Any] = {}
        self.clock = {panel.layout.roles.time} | ({"time"} - set(panel.names))

    def value(self, code: str) -> Value:
        """The value of a factor: numbers, categories or several columns."""
        value = self._walk(tree_of(code))
        return value if isinstance(value, Categories | Basis) else self._as_numbers(value, code)

    def numbers(self, code: str) -> Array:
        """The value of an expression that must be one numeric variable."""
        return self._as_numbers(self._walk(tree_of(code)), code)

    def weights(self, name: str, dim: str | None) -> sparse.csr_array:
        """The spatial weights of this name, from the data or else from the context."""
        preset = self.panel.preset((name, dim))
        if preset is not None:
            self.aligned[name, dim] = preset
        elif (name, dim) not in self.aligned:
            self.aligned[name, dim] = self._read_weights(name, dim)
        return self.aligned[name, dim]

    def _read_weights(self, name: str, dim: str | None) -> sparse.csr_array:
        source, layout = self.panel.source, self.panel.layout
        if isinstance(source, xr.Dataset) and name in source.variables:
            given = source[name]
        elif name in self.context:
            given = self.context[name]
        else:
            how = in_python(f"context={{{name!r}: ...}}", f"--weights {name}=FILE")
            raise FormulaError(
                message(
                    "There is no weights matrix {name!r} in the data. Pass it with {how}.",
                    name=name,
                    how=how,
                )
            )
        matrix = align_weights(given, name, layout, ordered=isinstance(source, xr.Dataset), dim=dim)
        if name in self.context and given is not self.context[name]:
            other = align_weights(self.context[name], name, layout, ordered=True, dim=dim)
            if abs(other - matrix).max() > 1e-12 * abs(matrix).max():
                warn(NAME_IN_DATA_AND_CONTEXT(variable=name))
        return matrix

    def _walk(self, node: ast.expr) -> Any:
        """The value of any node. Besides a factor's, it may be a constant, a list or contrasts."""
        constant = number(node)
        if constant is not None:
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
            # A chain, such as 0 < x < 1, holds where each of its links does.
            links = zip(node.ops, sides, sides[1:], strict=False)
            tests = [self._compare(op, left, right) for op, left, right in links]
            return np.prod(np.broadcast_arrays(*tests), axis=0)
        assert isinstance(node, ast.BinOp)
        if type(node.op) in _TESTS:
            return self._test(_TESTS[type(node.op)], node.left, node.right)
        if type(node.op) not in ARITHMETIC:
            raise FormulaError(f"In {spell(node)}, a range is allowed only as the order of a lag.")
        function = _power if isinstance(node.op, ast.Pow) else ARITHMETIC[type(node.op)]
        return self._apply(function, node, [node.left, node.right])

    def _look_up(self, name: str) -> Any:
        """In this order: time, a variable, an entry of the context, or a built-in name."""
        panel = self.panel
        if name in self.clock:
            origin = self.state.setdefault("time origin", panel.layout.calendar.uncut.origin)
            return period_trend(panel, origin)
        if name in panel.names:
            value = panel.get(name)
            if name in self.context and not callable(self.context[name]):
                warn(NAME_IN_DATA_AND_CONTEXT(variable=name))
        elif isinstance(self.context.get(name), xr.DataArray):
            value = panel.adopt(self.context[name], name)
        elif name in self.context:
            # An array without labels can be an argument, such as knots, but never a variable.
            given = _as_constant(self.context[name])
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
        """The user's functions replace ours, but for shifts, slag, stationary and C."""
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
            return self._categorical(node)
        if callable(self.context.get(name)):
            return self._call_users(self.context[name], node)
        if name in PARTIAL_SUMS:
            level = self._over_time(self._operand(self._required(node, bind(node, "x"))))
            return partial_sum(name, level, spell(node), self.panel.layout, self.state)
        if name in STATEFUL:
            return self._stateful(node)
        if name in CONTRASTS:
            given, options = self._arguments(node)
            try:
                return CONTRASTS[name](*given, **options)
            except TypeError:
                raise FormulaError(f"{spell(node)} has arguments that it does not take.") from None
        function = ELEMENTWISE.get(plain_name(name))
        if function is None:
            raise self._unknown_function(node)
        n_arguments = getattr(function, "nin", 1)
        if node.keywords or len(node.args) != n_arguments:
            raise FormulaError(f"{name} takes {count(n_arguments, 'argument')}.")
        return self._apply(function, node, node.args)

    def _unknown_function(self, node: ast.Call) -> FormulaError:
        name = name_of(node)
        # A variable that is called with a number is a lag or a lead in EViews.
        order = number(node.args[0]) if node.args and name in self.panel.names else None
        advice = function_advice(name, order) or suggest(
            name, [*DIRECTIVES, *_FUNCTIONS], whole=True
        )
        own = in_python(f" Your own can be passed with context={{{name!r}: function}}.")
        return FormulaError(f"There is no function {name!r}. {advice}" + own)

    def _categorical(self, node: ast.Call) -> Value:
        """``C(x, contrasts, levels)``. The levels of a unit or a period are its labels."""
        arguments = bind(node, "x", "contrasts", "levels")
        x = self._required(node, arguments)
        chosen = {key: self._walk(each) for key, each in arguments.items() if key != "x"}
        if isinstance(x, ast.Name) and name_of(x) in self.panel.layout.roles.keys:
            return categorical(grouping_keys(self.panel, name_of(x))[name_of(x)], **chosen)
        value = self._walk(x)
        if not isinstance(value, Categories):
            value = self._operand(x)
        return categorical(value, **chosen)

    def _apply(self, function: Callable[..., Any], node: ast.expr, nodes: list[ast.expr]) -> Array:
        """An elementwise function of `nodes`, which must be finite wherever they are known."""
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
            is_division = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)
            culprit = spell(nodes[-1] if is_division else nodes[0])
            cause = "zero or negative" if "log" in name_of(node) else "outside its domain"
            raise PanelError(
                f"{spell(node)} is not a finite number where {culprit} is {cause}: "
                f"{self.panel.layout.name_cells(broken)}. Correct these values, or set them to "
                "NaN to leave them out."
            )
        return result

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Array:
        """One link of a comparison. ``x in [a, b]`` is ``(x == a) | (x == b)``."""
        if not isinstance(op, ast.In | ast.NotIn):
            return self._test(_TESTS[type(op)], left, right)
        members = self._walk(right)
        if not isinstance(members, list) or not members:
            raise FormulaError(f"After 'in' comes a list, as in {spell(left)} in [1, 2].")
        is_written_out = isinstance(right, ast.List | ast.Tuple)
        nodes = elements(right) if is_written_out else map(ast.Constant, members)
        found = reduce(np.maximum, (self._test(operator.eq, left, node) for node in nodes))
        return found if isinstance(op, ast.In) else 1 - found

    def _test(self, test: Callable[[Any, Any], Any], left: ast.expr, right: ast.expr) -> Array:
        """A comparison as 0 or 1, and missing where an operand is."""
        a, b = self._comparable(test, left, right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))

    def _comparable(
        self, test: Callable[[Any, Any], Any], left: ast.expr, right: ast.expr
    ) -> tuple[Any, Any]:
        """Two numbers that stand to each other as `left` and `right` do."""
        if test in (np.logical_and, np.logical_or):
            return self._operand(left), self._operand(right)
        is_equality = test in (operator.eq, operator.ne)
        for order_of in (self._order_in_time, partial(self._order_of_levels, is_equality)):
            order = order_of(left, right)
            if order is not None:
                return order, 0
            order = order_of(right, left)
            if order is not None:
                return 0, order
        return self._operand(left), self._operand(right)

    def _order_in_time(self, node: ast.expr, other: ast.expr) -> Array | None:
        """-1, 0 or 1 where time is before, within or after the date `other`.

        None unless `node` is time or a lag of it, and `other` names periods.
        """
        source = node
        while isinstance(source, ast.Call) and is_call(source, "lag", "lead") and source.args:
            source = source.args[0]
        if not (isinstance(source, ast.Name) and name_of(source) in self.clock):
            return None
        calendar = self.panel.layout.calendar.uncut
        periods, date = Periods(calendar, name_of(source)), self._walk(other)
        if isinstance(date, int | float):
            date = periods.label_meant(date)
        if isinstance(date, str):
            bounds: Sequence[Any] = periods.positions(date)
            if self.state.get(DATES_ARE_POINTS):
                bounds = (bounds[0], bounds[0])
        elif isinstance(date, Categories):
            bounds = _by_level(date, [periods.positions(each) for each in date.levels])
        else:
            return None
        time = self._operand(node)
        trend = calendar.trend(self.state["time origin"])
        position = np.where(np.isnan(time), np.nan, trend.searchsorted(time))
        return _order(position, *bounds)

    def _order_of_levels(self, is_equality: bool, node: ast.expr, other: ast.expr) -> Array | None:
        """`_order_in_time` for a categorical. Unless it holds dates, only 0 has a meaning."""
        value, wanted = self._walk(node), self._walk(other)
        if isinstance(wanted, list) and is_equality:
            raise FormulaError(f"To compare with a list, write {spell(node)} in {wanted}.")
        if not isinstance(value, Categories):
            if isinstance(wanted, str) and isinstance(node, ast.Name) and np.ndim(value) == 3:
                raise FormulaError(
                    f"{spell(node)} holds numbers, but {wanted!r} is text. Compare it with a "
                    "number, without quotes."
                )
            return None
        is_label = isinstance(wanted, str | int | float)
        holds_text = value.levels.inferred_type == "string"
        dates = None
        if not (is_equality and is_label and holds_text and wanted in value.levels):
            dates = Dates.of_levels(value.levels, spell(node))
        if dates is not None:
            return _order_of_dates(dates, value, wanted)
        if not (is_equality and is_label) or (holds_text and not isinstance(wanted, str)):
            return None
        if wanted not in value.levels and not self.state.get("fitted"):
            raise FormulaError(
                f"{wanted!r} never occurs in the data. {suggest(wanted, value.levels)}"
            )
        return value.codes - value.levels.get_indexer([wanted])[0]

    def _shift(self, node: ast.Call) -> Value:
        """``lag``, ``lead`` or ``diff``, by the calendar and within each unit."""
        name = name_of(node)
        x, n = self._shift_arguments(node)
        # One shift for several, so that lead(lag(x)) keeps the last period.
        while name != "diff" and isinstance(x, ast.Call) and is_call(x, "lag", "lead"):
            x, further = self._shift_arguments(x)
            n += further
        value = self._walk(x)
        if isinstance(value, Categories) and name != "diff":
            return replace(value, codes=series.shift(self._over_time(value.codes), n))
        values = self._over_time(self._operand(x))
        return series.difference(values, n) if name == "diff" else series.shift(values, n)

    def _over_time(self, values: Array) -> Array:
        """`values` in each period that the panel sees, for a function that reads other periods."""
        values, cut = series.over_time(values, self.panel.layout), self.panel.cut
        return values if cut is None else cut.within_span(values)

    def _shift_arguments(self, node: ast.Call) -> tuple[ast.expr, int]:
        """The operand of a shift, and its order: negative for a lead."""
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
        holes = np.isnan(lagged) & ~np.isnan(values)
        if holes.any():
            raise series.missing_neighbors(values, holes, weights, self.panel.layout, spell(node))
        return lagged

    def _stateful(self, node: ast.Call) -> Array | Basis:
        """A spline or a scaling, fitted first if the state does not have it yet."""
        if self.panel.is_out_of_core and spell(node) not in self.state:
            raise needs_memory(spell(node))
        self._required(node, {"x": node.args[0]} if node.args else {})
        name, code = name_of(node), spell(node)
        values = np.asarray(self._operand(node.args[0]))
        arguments, options = self._arguments(node)
        if code not in self.state:
            # As on a long frame, a value counts once for each row in which it appears.
            sample, rows = np.broadcast_arrays(values, np.asarray(self.panel.present))
            if len(values) > 1 or (rows != rows[:1]).any():
                raise MixedSlicesError(f"what {code} learns from the data")
            sample = sample[0][rows[0] & ~np.isnan(sample[0])]
            self.state[code] = fit_state(name, sample, arguments[1:], options)
        return replay(name, values, arguments[1:], options, self.state[code])

    def _call_users(self, function: Callable[..., Any], node: ast.Call) -> Value:
        """Call the user's function on DataArrays with the user's own dims and labels."""
        call = self._users_call(function, node)
        if self.fitted is None:
            result = call.run()
        else:
            try:
                original = self.fitted.evaluator._users_call(function, node)
            except XPanelError:  # an array in the context has only the new labels
                original = None
            result = as_fitted(call, original, has_labels=not self.fitted.on_grid)
        value = self.panel.adopt(call.padded(result), spell(node))
        if not isinstance(value, Categories):
            require_finite(value, spell(node), self.panel.layout.without_batch())
        return value

    def _users_call(self, function: Callable[..., Any], node: ast.Call) -> UsersCall:
        layout = self.panel.layout.without_batch()

        def labelled(value: Any) -> Any:
            if isinstance(value, Categories | Basis):
                raise FormulaError(f"{name_of(node)} can be given only numeric variables.")
            if getattr(value, "ndim", 0) != 3:
                return value
            value = self._over_time(value)
            if len(value) > 1:
                raise MixedSlicesError(f"what {spell(node)} is given")
            return layout.restore(np.broadcast_to(value, (1, *self.panel.shape[1:])))

        arguments, options = self._arguments(node)
        given: list[tuple[int | str, Any]] = [*enumerate(arguments), *options.items()]
        values = {key: labelled(value) for key, value in given}
        call, cut = UsersCall(name_of(node), spell(node), function, values), self.panel.cut
        if cut is None or not call.variables:
            return call
        extent = np.broadcast_to(cut.extent[:1], (1, *self.panel.shape[1:]))
        calendar = {layout.roles.time: layout.calendar.uncut.labels}
        return call.within(layout.restore(extent.astype(float)) == 1, calendar)

    def _arguments(self, node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        options = {str(keyword.arg): self._walk(keyword.value) for keyword in node.keywords}
        return [self._walk(argument) for argument in node.args], options

    def _required(self, node: ast.Call, arguments: dict[str, ast.expr]) -> ast.expr:
        """The argument ``x`` of a call."""
        if "x" not in arguments:
            raise FormulaError(f"{spell(node)} needs a variable, as in {name_of(node)}(x).")
        return arguments["x"]

    def _operand(self, node: ast.expr) -> Array:
        return self._as_numbers(self._walk(node), spell(node))

    def _as_numbers(self, value: Any, code: str) -> Array:
        if isinstance(value, numbers.Real):
            return np.full((1, 1, 1), float(value))
        if isinstance(value, Quantities):
            raise PanelError(f"{value.describe(code)}, where numbers are needed. {value.advice}")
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


def _as_constant(given: Any) -> Any:
    """An entry of the context in built-in types. A date becomes the text that spells it."""
    if isinstance(given, dt.date | np.datetime64 | pd.Period):
        return str(given)
    if isinstance(given, np.ndarray | np.generic) and given.dtype.kind != "M":
        return given.tolist()
    if isinstance(given, list) or (isinstance(given, np.ndarray) and given.ndim == 1):
        return [_as_constant(each) for each in given]
    return given


def _order_of_dates(dates: Dates, value: Categories, other: Any) -> Array | None:
    """-1, 0 or 1 where `value`, whose levels are `dates`, is before, within or after `other`."""
    if isinstance(other, int | float):
        raise year_without_quotes(f"{dates.name} holds", other)
    if isinstance(other, str):
        spans = [dates.span(other)]
        bounds: Sequence[Any] = spans[0]
    elif isinstance(other, Categories) and len(other.levels):
        spans = [dates.span(each) for each in other.levels]
        bounds = _by_level(other, spans)
    else:
        return None
    (stamps,) = _by_level(value, dates.stamps(spans[0].is_universal)[:, None])
    return _order(stamps, *bounds[:2])


def _by_level(value: Categories, rows: Any) -> list[Array]:
    """Each column of a table that has a row for each level, in the cells of `value`."""
    codes = np.nan_to_num(value.codes, nan=-1).astype(np.intp)
    return [np.append(column, np.nan)[codes] for column in np.array(rows, float).T]


def _order(values: Array, first: Any, last: Any) -> Array:
    """-1 before `first`, 1 after `last`, and 0 from the one to the other."""
    order = (values > last).astype(float) - (values < first)
    return np.where(np.isnan(values) | np.isnan(first), np.nan, order)


def _power(base: Array, exponent: Array | float) -> Array:
    if isinstance(exponent, float) and exponent in (3, 4, 5):  # many times faster than pow
        return _power(base, exponent - 1) * base
    return base**exponent
