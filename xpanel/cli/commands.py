"""From parsed arguments to the text of the answer."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd

import xpanel as xp
from xpanel.cli import formats
from xpanel.cli.arguments import FILE_OPTIONS, FIT_OPTIONS, with_flags
from xpanel.errors import PanelError, XPanelError, warn
from xpanel.formula.lexer import lex
from xpanel.formula.parser import parse, parse_groups
from xpanel.readers import read_weights
from xpanel.readers.names import find
from xpanel.readers.panel import read_data
from xpanel.readers.request import Request


def run(arguments: Namespace, warnings: list[str]) -> str:
    """Run ``fit`` or ``diagnose``. `warnings` fills up meanwhile."""
    formula = arguments.formula
    names = list(parse(formula).names)
    if getattr(arguments, "cluster", None):
        names += parse_groups(arguments.cluster)
    context = _read_context(arguments)
    data, roles = _read(arguments, [name for name in names if name not in context])
    if arguments.command == "diagnose":
        report = xp.diagnose(formula, data, context=context, **roles)
        if arguments.format == "text":
            return f"{report!r}\n"
        return formats.diagnosis_json(report, _worded(warnings))
    options = {
        name: given for name in FIT_OPTIONS if (given := getattr(arguments, name)) is not None
    }
    result = xp.fit(formula, data, context=context, **roles, **options)
    if arguments.format == "json":
        return formats.result_json(result, _worded(warnings))
    if arguments.format == "csv":
        return formats.result_csv(result)
    text = xp.compare([result]).to_latex() if arguments.format == "latex" else result.summary()
    return text.rstrip("\n") + "\n"


def _worded(warnings: list[str]) -> list[str]:
    return [with_flags(message) for message in dict.fromkeys(warnings)]


def _read(arguments: Namespace, names: Collection[str]) -> tuple[Any, dict[str, Any]]:
    """The data, with its variables spelt as in the formula, and the arguments for its roles."""
    request = Request(
        entity=tuple(arguments.entity),
        time=arguments.time,
        missing=tuple(arguments.missing),
        text=tuple(arguments.text),
        needed=names,
        **{name: getattr(arguments, name) for name in FILE_OPTIONS},
    )
    # A long frame goes to the estimator as it is, so a sparse 3-D panel needs no grid.
    data, roles, _ = read_data(arguments.file, request)
    is_frame = isinstance(data, pd.DataFrame)
    present = [str(name) for name in (data.columns if is_frame else data.variables)]
    spelt = {
        found: name
        for name in names
        if name not in ("entity", "time") and (found := find(name, present)) and found not in names
    }
    data = data.rename(columns=spelt) if is_frame else data.rename(spelt)
    *entity, time = (spelt.get(key, key) for key in roles.keys)
    return data, {"entity": entity, "time": time, "freq": roles.freq}


def _read_context(arguments: Namespace) -> dict[str, Any]:
    if arguments.row_standardize and not arguments.weights:
        raise XPanelError("--row-standardize applies to --weights, and none are given.")
    words = {lexeme.text.strip("`") for lexeme in lex(arguments.formula)}
    context = {}
    for name, file in arguments.weights:
        if name in context:
            raise XPanelError(f"--weights names {name!r} twice.")
        if name not in words:
            warn(f"The formula does not use the weights {name!r}, as spatial({name}) would.")
        weights = _read_weights(file, arguments)
        context[name] = xp.row_standardize(weights) if arguments.row_standardize else weights
    return context


def _read_weights(file: str, arguments: Namespace) -> xp.Weights:
    """--decimal and --table describe the data, so weights get them only if they need them."""
    options = {"encoding": arguments.encoding}
    try:
        return read_weights(file, **options)
    except PanelError as error:
        if "table=" in str(error):
            several = str(error).partition(" Choose one")[0]
            raise PanelError(f"{several} Save the weights in a file of their own.") from None
        if arguments.decimal is None:
            raise
    return read_weights(file, decimal=arguments.decimal, **options)
