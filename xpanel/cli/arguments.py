"""The command line's options."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from xpanel._utils.version import __version__
from xpanel.estimators.options import methods_with, own_options

# The flags that go to `xp.fit`, and to the reader, under their own names.
FIT_OPTIONS = (
    "method",
    "pooling",
    "cov",
    "cluster",
    "kernel",
    "bandwidth",
    "prewhiten",
    "small_sample",
    "average",
    *own_options(),
)
FILE_OPTIONS = ("freq", "encoding", "decimal", "dayfirst")


AddArgument = Callable[..., argparse.Action]


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line, like all others of the command."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xpanel: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of the three commands."""
    # Without abbreviations, a new option cannot break anyone's script.
    parser = _Parser(
        prog="xpanel", description="Long-run relationships in panels.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"xpanel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, formats in (
        ("fit", "estimate a model", ("text", "json", "csv", "latex")),
        ("trial", "try a model's tests on panels like yours", ("text", "json", "csv", "latex")),
        ("diagnose", "test the data and recommend a model", ("text", "json")),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            usage="%(prog)s FORMULA FILE... --entity COLUMN --time COLUMN [options]",
            allow_abbrev=False,
        )
        _add_common(command, formats)
        if name == "fit":
            command.add_argument(
                "--verbose", action="store_true", help="summarise with every note and convention"
            )
        if name == "trial":
            _add_trial(command.add_argument_group("trial").add_argument)
        if name != "diagnose":
            _add_estimation(command.add_argument_group("estimation").add_argument)
        _add_reading(command.add_argument_group("reading the file").add_argument)
    return parser


def _add_common(command: argparse.ArgumentParser, formats: tuple[str, ...]) -> None:
    add = command.add_argument
    add("formula", metavar="FORMULA", help='in quotes, such as "log(y) ~ log(x) | entity"')
    add(
        "files",
        metavar="FILE",
        nargs="+",
        help="CSV, TSV, Excel, Stata, SPSS, R, Parquet, netCDF, Zarr or a zip; several are joined",
    )
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--entity", metavar="COLUMN", help="the unit; give it twice for a 3-D panel", **many)
    add("--time", metavar="COLUMN", help="the period; give it twice for year and quarter", **many)
    add("--freq", type=_number_or_word, help="the time step, such as 5, Q, M or observed")
    add("--weights", metavar="W=FILE", type=_named_file, help="spatial weights", **many)
    add("--row-standardize", action="store_true", help="scale the weights' rows to sum to one")
    add("--format", choices=formats, default="text", help="the default is text")
    add("-o", "--output", metavar="FILE", help="write here instead of to the screen")


def _add_estimation(add: AddArgument) -> None:
    add("--method", help="such as sdols, ols, fmols, dols or cce; by default the formula decides")
    add("--pooling", help="pooled, weighted or mean_group")
    add(
        "--cov",
        help="the covariance, such as cluster, jackknife or driscoll_kraay; robust is the "
        "jackknife plus a term for common shocks, and White's errors are hetero",
    )
    add("--cluster", metavar="COLUMN", action="append", help="the group; give it twice for two-way")
    add("--kernel", help="bartlett, parzen, quadratic_spectral or truncated")
    add("--bandwidth", type=_number_or_word, help="a number, andrews or newey_west")
    add("--prewhiten", choices=("ar", "spc"), help="prewhiten the long-run covariance")
    add("--no-prewhiten", dest="prewhiten", action="store_false", default=None, help="do not")
    add("--small-sample", action=argparse.BooleanOptionalAction, help="degrees-of-freedom factor")
    add("--average", help="of a mean group: mean or robust")
    for name, option in own_options().items():
        text = f"{', '.join(methods_with(name))}: {option.help}"
        add(f"--{name.replace('_', '-')}", help=text.replace("%", "%%"), **_value_of(option.kind))


def _value_of(kind: type) -> dict[str, Any]:
    """How argparse reads the value of an estimator's own option of this type."""
    if kind is bool:
        return {"action": argparse.BooleanOptionalAction}
    if kind is list:
        return {"type": _numbers, "metavar": "N,N"}
    return {"type": kind, "metavar": "NAME" if kind is str else "N"}


def _add_trial(add: AddArgument) -> None:
    add("--replications", type=int, default=200, metavar="N", help="the default is 200")
    add("--world", default="mimic", help="mimic, the default; or spread, trends or swap")
    add("--seed", type=int, default=0, metavar="N", help="the default is 0")


def _add_reading(add: AddArgument) -> None:
    many = {"action": "append", "default": []}
    add("--series", metavar="COLUMN", help="a column that names the variables", **many)
    add("--name", help="of a variable that the file leaves unnamed; one for each such file", **many)
    add("--table", metavar="NAME", help="an Excel sheet, R object or netCDF group", **many)
    add("--encoding", help="such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/1990 is in February")
    add("--missing", metavar="VALUE", help="another value that means no data", **many)
    add("--text", metavar="COLUMN", help="a column to keep as labels", **many)


def _number_or_word(text: str) -> float | str:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _numbers(text: str) -> float | list[float]:
    try:
        return [float(each) for each in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, as in 0.1,0.9, not {text!r}") from None


def _named_file(text: str) -> tuple[str, str]:
    name, _, file = text.partition("=")
    if not (name.strip() and file):
        raise argparse.ArgumentTypeError(f"expected a name and a file, as in W=w.csv, not {text!r}")
    return name.strip(), file
