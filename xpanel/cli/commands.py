"""From parsed arguments to the text of the answer: the three commands, and the files they read."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xpanel._utils.errors import PanelError, XPanelError
from xpanel._utils.messages import listing, show
from xpanel._utils.notes import Note, NoteKind, warn
from xpanel.api.diagnose import diagnose
from xpanel.api.fit import fit
from xpanel.api.tables import compare
from xpanel.cli import output
from xpanel.cli.arguments import FILE_OPTIONS, FIT_OPTIONS
from xpanel.formula.lexer import lex
from xpanel.formula.parser import parse, parse_groups
from xpanel.io import read_weights
from xpanel.io.labels import find
from xpanel.io.panel import joined, read_data, read_one, read_tables
from xpanel.io.source import Request, SeveralTablesError, locate, naming
from xpanel.panel.neighbors import row_standardize
from xpanel.panel.roles import dataset_roles
from xpanel.panel.weights import Weights
from xpanel.reporting.formats.exports import command_line_text
from xpanel.result import Result

UNUSED_WEIGHTS = NoteKind(
    "unused_weights",
    "warning",
    "The formula does not use the weights {name!r}.",
    "Add spatial({name}), or leave them out.",
)

# Stands for a variable that its file leaves unnamed, until --name or the file names it.
_UNNAMED = "<unnamed>"


def run(arguments: Namespace, notes: list[Note]) -> str:
    """Run a command. `notes` fills with its warnings meanwhile, and goes to standard error."""
    formula = arguments.formula
    names = list(parse(formula).names)
    for grouping in getattr(arguments, "cluster", None) or ():
        names += parse_groups(grouping)
    context = _read_context(arguments)
    data, roles = _read(arguments, [name for name in names if name not in context])
    if arguments.command == "diagnose":
        report = diagnose(formula, data, context=context, **roles)
        if arguments.format == "json":
            return output.diagnosis_json(report, notes)
        return command_line_text(report) + "\n"
    flags = vars(arguments)
    options = {name: flags[name] for name in FIT_OPTIONS if flags[name] is not None}
    result = fit(formula, data, context=context, **roles, **options)
    if arguments.command == "trial":
        return _trial(result, arguments, notes)
    return _estimates(result, arguments, notes)


def _estimates(result: Result, arguments: Namespace, notes: list[Note]) -> str:
    """A fit in the format that was asked for."""
    if arguments.format == "latex":
        return compare([result]).to_latex().rstrip("\n") + "\n"
    if arguments.format != "text":
        # Numbers for a program come without a printout to hold these. Warnings are there already.
        notes += [_naming_its_slice(note) for note in result.notes if note.severity != "warning"]
    if arguments.format == "csv":
        return output.csv_of(result.tidy())
    summary = command_line_text(result.summary(verbose=arguments.verbose))
    if arguments.format == "json":
        return output.result_json(result, summary, notes)
    return summary.rstrip("\n") + "\n"


def _trial(result: Result, arguments: Namespace, notes: list[Note]) -> str:
    """A fit's trial in the format that was asked for."""
    settings = {"world": arguments.world, "seed": arguments.seed, "progress": sys.stderr.isatty()}
    trial = result.trial(arguments.replications, **settings)
    if arguments.format == "json":
        return output.trial_json(result, trial, notes)
    if arguments.format == "csv":
        return output.csv_of(trial.tidy())
    if arguments.format == "latex":
        return trial.to_latex() + "\n"
    return command_line_text(trial) + "\n"


def _naming_its_slice(note: Note) -> Note:
    """In a batch, the note with a finding that names its slice, as that of a warning does."""
    if not note.slice:
        return note
    labels = ", ".join(f"{dim}={show(label)}" for dim, label in note.slice.items())
    return replace(note, finding=f"For {labels}: " + note.finding)


def _read(arguments: Namespace, names: Collection[str]) -> tuple[Any, dict[str, Any]]:
    """The data, with its variables spelt as in the formula, and the arguments for its roles."""
    request = Request(
        entity=tuple(arguments.entity),
        time=tuple(arguments.time),
        series=tuple(arguments.series),
        missing=tuple(arguments.missing),
        text=tuple(arguments.text),
        needed=names,
        **{name: getattr(arguments, name) for name in FILE_OPTIONS},
    )
    data: Any
    if len(arguments.files) > 1 or len(arguments.table) > 1:
        data = _joined(arguments, request)
        roles = dataset_roles(data, (), None, None, None)
    else:
        (file,), named = arguments.files, arguments.name
        if len(named) > 1:
            raise XPanelError("--name is given more often than there are files.")
        table, name = next(iter(arguments.table), None), next(iter(named), None)
        request = replace(request, table=table, name=name, encoding=_encoding(file, arguments))
        # A long frame goes to the estimator as it is, so a sparse 3-D panel needs no grid.
        data, roles, *_ = read_data(file, request)
    is_frame = isinstance(data, pd.DataFrame)
    present = [str(name) for name in (data.columns if is_frame else data.variables)]
    spelt = {}
    for name in names:
        column = find(name, present)
        if column and column not in names and name not in ("entity", "time"):
            spelt[column] = name
    data = data.rename(columns=spelt) if is_frame else data.rename(spelt)
    *entity, time = (spelt.get(key, key) for key in roles.keys)
    return data, {"entity": entity, "time": time, "freq": roles.freq}


def _joined(arguments: Namespace, request: Request) -> xr.Dataset:
    """Several files or tables as one panel. Each is read by those of the named columns it has."""
    panels: dict[str, xr.Dataset] = {}
    names = list(arguments.name)
    files = list(dict.fromkeys(arguments.files))
    request = replace(request, among_several=True, allows_one_key=True)
    has_tables = False
    for file in files:
        own = replace(request, encoding=_encoding(file, arguments))
        panel = None
        if not (arguments.table and (len(files) == 1 or _kind(file) in ("xlsx", "xls", "r"))):
            try:
                panel = read_one(file, replace(own, usual_name=_UNNAMED))
            except SeveralTablesError:
                if not arguments.table:
                    raise
        if panel is None:
            tables = read_tables(file, own, arguments.table)
            panels |= {f"{title} of {file}": panel for title, panel in tables.items()}
            has_tables = True
            continue
        if _UNNAMED in panel:
            name = names.pop(0) if names else Path(file).name.split(".")[0]
            panel = panel.rename({_UNNAMED: name})
        panels[file] = panel
    if names:
        raise XPanelError(
            f"--name {names[0]} is left over: no further file has an unnamed variable."
        )
    if arguments.table and not has_tables:
        raise XPanelError(f"--table {arguments.table[0]} is left over: no file has several tables.")
    # A key that is in a file's header, and not in a column, takes its name from the flag.
    dims = {str(dim) for panel in panels.values() for dim in panel.dims}
    for flag in ("entity", "time", "series", "text"):
        for name in getattr(arguments, flag):
            if name not in request.found and not find(name, dims):
                raise XPanelError(f"--{flag} {name} is a column of none of the files.")
    if all(len(panel.dims) == 1 for panel in panels.values()):
        raise XPanelError("No file has both units and periods. Check --entity and --time.")
    return joined(panels)


def _kind(file: str) -> str:
    with naming(file):
        return locate(file)[1]


def _read_context(arguments: Namespace) -> dict[str, Weights]:
    """The matrices of --weights, by their names in the formula."""
    if arguments.row_standardize and not arguments.weights:
        raise XPanelError("--row-standardize applies to --weights, and none are given.")
    words = {lexeme.text.strip("`") for lexeme in lex(arguments.formula)}
    context = {}
    for name, file in arguments.weights:
        if name in context:
            raise XPanelError(f"--weights names {name!r} twice.")
        if name not in words:
            warn(UNUSED_WEIGHTS(name=name))
        weights = _read_weights(file, arguments)
        context[name] = row_standardize(weights) if arguments.row_standardize else weights
    return context


def _read_weights(file: str, arguments: Namespace) -> Weights:
    """--decimal and --table describe the data, so weights get them only if they need them."""
    options = {"encoding": _encoding(file, arguments)}
    try:
        return read_weights(file, **options)
    except SeveralTablesError as error:
        raise PanelError(
            f"{file}: The file holds several tables: {listing(map(show, error.tables))}. Save the "
            "weights in a file of their own."
        ) from None
    except PanelError:
        if arguments.decimal is None:
            raise
    return read_weights(file, decimal=arguments.decimal, **options)


def _encoding(file: str, arguments: Namespace) -> str | None:
    """--encoding goes to the files that have one; if none has, the data's reader refuses it."""

    def is_encoded(file: str) -> bool:
        return _kind(file) in ("text", "r", "zip", "spss")

    files = [*arguments.files, *(each for _, each in arguments.weights)]
    applies = arguments.encoding and (is_encoded(file) or not any(map(is_encoded, files)))
    return arguments.encoding if applies else None
