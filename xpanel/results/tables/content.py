"""What a comparison says: estimates, how each model was fitted, and what to beware of."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from xpanel.errors import XPanelError
from xpanel.fit.record import Record
from xpanel.formula.labels import column_identity
from xpanel.formula.spec import Ardl
from xpanel.results.dynamics import adjustment
from xpanel.results.tables.grid import Figure, Grid, Row, decimal
from xpanel.results.wording import covariance_name, effect_names, method_name, remarks

# A row in which every model has this value is left out.
_USUAL = {"Pooling": "pooled", "Converged": "yes"}


def build_grid(
    records: Mapping[str, Record], labels: Mapping[str, str], digits: int, stars: Sequence[float]
) -> Grid:
    models = list(records.values())
    responses = [each.spec.response.label for each in models]
    effects = [effect_names(each) for each in models]
    setting: list[Row] = [["Response", *(labels.get(name, name) for name in responses)]]
    setting += _rows([_estimator(each) for each in models])
    for name in _distinct(effects):
        setting.append([name, *("yes" if name in own else "no" for own in effects)])
    setting.append(["Covariance", *map(covariance_name, models)])
    sample = _rows([_sample(each) for each in models])
    notes = [_legend(stars, models), *_remarks(records)]
    estimates = _estimates(models, labels, digits, stars) + _adjustments(models, digits, stars)
    return Grid(["", *records], [estimates, setting, sample], notes)


def term_labels(records: Sequence[Record], labels: Mapping[str, str]) -> list[list[str]]:
    """The text to show for each model's terms. Spellings of one term get that of the first."""
    spellings: dict[Hashable, list[str]] = {}
    for record in records:
        for term, code in zip(record.terms, record.codes, strict=True):
            spellings.setdefault(column_identity(code), []).append(term)

    def shown(term: str, code: str) -> str:
        alike = spellings[column_identity(code)]
        return next((labels[each] for each in (term, *alike) if each in labels), alike[0])

    by_model = [list(map(shown, record.terms, record.codes)) for record in records]
    for record, names in zip(records, by_model, strict=True):
        if repeated := [name for name in names if names.count(name) > 1]:
            raise XPanelError(
                f"labels gives the name {repeated[0]!r} to two terms of {record.formula!r}. Give "
                "each its own."
            )
    return by_model


def _distinct(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


def _estimates(
    models: Sequence[Record], labels: Mapping[str, str], digits: int, stars: Sequence[float]
) -> list[Row]:
    columns = []
    for record, names in zip(models, term_labels(models, labels), strict=True):
        values, errors, pvalues = record.params[0], record.errors[0], record.pvalues()[0]
        cells = [_cells(*each, digits, stars) for each in zip(values, errors, pvalues, strict=True)]
        columns.append(dict(zip(names, cells, strict=True)))
    return [
        ["" if line else name, *(each[name][line] if name in each else "" for each in columns)]
        for name in _distinct(columns)
        for line in (0, 1)
    ]


def _adjustments(models: Sequence[Record], digits: int, stars: Sequence[float]) -> list[Row]:
    tables = [adjustment(record) for record in models]
    if all(table is None for table in tables):
        return []
    names = ("estimate", "std_error", "pvalue")
    columns = [
        ("", "")
        if table is None
        else _cells(*(table[name].item() for name in names), digits=digits, stars=stars)  # type: ignore[misc]
        for table in tables
    ]
    return [
        [name, *(each[line] for each in columns)] for line, name in enumerate(["Adjustment", ""])
    ]


def _cells(
    value: float, error: float, pvalue: float, digits: int, stars: Sequence[float]
) -> tuple[Figure, Figure]:
    earned = "*" * sum(bool(pvalue < level) for level in stars)
    return Figure(decimal(value, digits), earned), Figure(f"({decimal(error, digits)})")


def _rows(columns: Sequence[dict[str, str]]) -> list[Row]:
    """A row for each fact that some model has something to say about."""
    rows: list[Row] = [[name, *(each[name] for each in columns)] for name in columns[0]]
    return [row for row in rows if set(row[1:]) - {_USUAL.get(str(row[0]), "")}]


def _estimator(record: Record) -> dict[str, str]:
    spec, orders = record.spec, ""
    if record.method in ("dgls", "sdols"):  # they ignore leads_lags(...) and have their own
        orders = "built in"
    elif (given := spec.leads_lags) is not None:
        orders = f"{given.leads}, {given.lags}"
        orders = f"by {given.criterion.upper()}" if given.criterion else orders
        if given.common:
            orders += ", common"
        if given.system:
            orders += ", system"
    averages = f"lags 0 to {spec.csa.lags}" if spec.csa and spec.csa.lags else "yes"
    factors = record.arrays.get("factors")
    return {
        "Method": method_name(record),
        "Pooling": record.options["pooling"].replace("_", " "),
        "Average": "robust" if record.options.get("average") == "robust" else "",
        "Quantile": f"{record.options['quantiles']:g}" if record.method == "mmqr" else "",
        "ARDL": _ardl_orders(spec.ardl) if spec.ardl and record.corrects_errors else "",
        "Bias correction": "half-panel" if record.options.get("bias") else "",
        "Leads, lags": orders,
        "Cross-section averages": averages if spec.csa else "",
        "Factors": "" if factors is None or not spec.factors else str(factors.shape[-1]),
    }


def _ardl_orders(order: Ardl) -> str:
    if order.criterion:
        return f"by {order.criterion.upper()}, up to {order.p}"
    return ", ".join(map(str, [order.p, *np.atleast_1d(order.q)]))


def _sample(record: Record) -> dict[str, str]:
    return {
        "Units": f"{np.count_nonzero(record.unit_nobs):,}",
        "Periods": f"{np.count_nonzero(record.period_nobs):,}",
        "Observations": f"{int(record.unit_nobs.sum()):,}",
        "Converged": "yes" if record.converged[0] else "no",
    }


def _legend(stars: Sequence[float], models: Sequence[Record]) -> str:
    if not stars:
        return "Standard errors in parentheses."
    levels = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(stars, 1))
    students = [each.shares is not None for each in models]
    law = "Student's t" if all(students) else "normal"
    if any(students) and not all(students):
        law = "Student's t for robust and two-way clustered errors, otherwise normal"
    return f"Standard errors in parentheses. {levels} (two-sided, {law})."


def _remarks(records: Mapping[str, Record]) -> list[str]:
    """Each distinct remark once, with the columns that it is about; the gravest first."""
    about: dict[tuple[str, str], list[str]] = {}
    for title, record in records.items():
        for remark in remarks(record):
            about.setdefault(remark, []).append(title)
    return [
        f"{kind} on {', '.join(titles)}: {text}"
        for wanted in ("Warning", "Caution", "Note")
        for (kind, text), titles in about.items()
        if kind == wanted
    ]
