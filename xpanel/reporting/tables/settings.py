"""The rows of a comparison that say how each model was fitted, and to what."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import suggest
from xpanel.formula.spec import Ardl
from xpanel.reporting.formats.model import Cell, Figure, Row
from xpanel.reporting.names import (
    FIT_STATISTICS,
    covariance_name,
    effect_names,
    method_name,
)
from xpanel.reporting.notes import setting_lines
from xpanel.reporting.tables.cells import Style
from xpanel.results.record import Record

# A row in which every model has this value is left out.
_USUAL = {"Pooling": "pooled", "Converged": "yes"}
_COUNTS = {"n_units": "Units", "n_periods": "Periods", "nobs": "Observations"}
_STATS = _COUNTS | FIT_STATISTICS
_STATS |= {"df_resid": "Residual df", "rss": "Sum of squares", "loglik": "Log-likelihood"}
_WHOLE = {
    *_COUNTS,
    "df_resid",
    "n_dropped",
    "n_factors",
    "n_breaks",
    "lags",
    "leads",
    "iterations",
    "ar_order",
}
# Options that other rows show, or the column's title.
_SHOWN = {"pooling", "cov", "cluster", "average", "quantiles", "bias", "weights"}
_HAC = {"kernel": "Kernel", "bandwidth": "Bandwidth", "prewhiten": "Prewhitening"}
_OPTIONS = {
    "small_sample": "Small-sample factor",
    "ar_order": "AR order",
    "max_iter": "Most iterations",
    "tol": "Tolerance",
}


def setting_rows(models: Sequence[Record], style: Style) -> list[Row]:
    rows: list[Row] = [["Response", *(style.label(each.spec.response.label) for each in models)]]
    rows += _informative([_estimator(each) for each in models])
    effects = [effect_names(each) for each in models]
    for name in dict.fromkeys(name for own in effects for name in own):
        rows.append([style.label(name), *("yes" if name in own else "no" for own in effects)])
    rows.append(["Covariance", *map(covariance_name, models)])
    particulars = [_particulars(each) for each in models]
    if len({tuple(map(each.options.get, _HAC)) for each in models}) > 1:
        for name, *cells in zip(_HAC.values(), *map(_long_run_variance, models), strict=True):
            rows += [[name, *cells]] if len(set(cells) - {""}) > 1 else []
    for name in dict.fromkeys(name for own in particulars for name in own):
        chosen = [own.get(name, "") for own in particulars]
        if len(set(chosen)) > 1:
            pairs = zip(chosen, models, strict=True)
            rows.append([name, *(text or _by_default(name, model) for text, model in pairs)])
    return rows


def sample_rows(models: Sequence[Record], stats: Sequence[str] | None, style: Style) -> list[Row]:
    spans = [_span(each) for each in models]
    rows: list[Row] = [["Sample", *spans]] if len(set(spans)) > 1 else []
    figures = [_figures(each) for each in models]
    known = dict.fromkeys(name for own in figures for name in own)
    for name in (*_COUNTS, *FIT_STATISTICS) if stats is None else stats:
        if name in known:
            cells = (_figure(own.get(name), name, style) for own in figures)
            rows.append([style.labels.get(name, _STATS.get(name, name)), *cells])
        elif stats is not None:
            raise XPanelError(f"No model has the statistic {name!r}. {suggest(name, known)}")
    return rows + _informative([{"Converged": "yes" if m.converged[0] else "no"} for m in models])


def _informative(columns: Sequence[dict[str, str]]) -> list[Row]:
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
    averages += ", within" if spec.csa and spec.csa.within else ""
    factors = ""
    if spec.factors and "factors" in record.arrays:
        factors = f"{record.arrays['factors'].shape[-1]}{', I(1)' * spec.factors.integrated}"
    return {
        "Method": method_name(record),
        "Pooling": record.options["pooling"].replace("_", " "),
        "Average": "robust" if record.options.get("average") == "robust" else "",
        "Quantile": f"{record.options['quantiles']:g}" if record.method == "mmqr" else "",
        "ARDL": _ardl_orders(spec.ardl) if spec.ardl and record.corrects_errors else "",
        "Bias correction": "half-panel" if record.options.get("bias") else "",
        "Leads, lags": orders,
        "Cross-section averages": averages if spec.csa else "",
        "Factors": factors,
        "Weights": record.weighted_by or "",
        "Subset": record.subset or "",
    }


def _ardl_orders(order: Ardl) -> str:
    if order.criterion:
        return f"by {order.criterion.upper()}, up to {order.p}"
    return ", ".join(map(str, [order.p, *np.atleast_1d(order.q)]))


def _particulars(record: Record) -> dict[str, str]:
    """Choices that the user made, and that are shown only where the columns differ in them."""
    spec, found = record.spec, {}
    for name, value in record.options.items():
        if value is not None and name not in _SHOWN and name not in _HAC:
            text = f"{value:g}" if isinstance(value, float) else str(value).replace("_", " ")
            title = _OPTIONS.get(name, name.replace("_", " ").capitalize())
            found[title] = {"True": "yes", "False": "no"}.get(text, text)
    for term in spec.spatial:
        if term.instruments:
            found["Instruments"] = ", ".join(f"W{n} {each.label}" for each, n in term.instruments)
        elif term.order > 1:
            found["Instruments"] = f"to order {term.order}"
    if spec.csa and spec.csa.extra:
        found["Further averages"] = ", ".join(spec.csa.extra)
    if spec.csa and spec.csa.response_lags is not None:
        found["Lags of the mean response"] = str(spec.csa.response_lags)
    return found


def _long_run_variance(record: Record) -> list[str]:
    """Its kernel, bandwidth and prewhitening, as the summary names them."""
    described = setting_lines(record.slices[0].settings).get("Long-run variance", "")
    match = re.match(
        r"(.+) kernel, (?:bandwidth (\S+)|(.+) bandwidth), (.+?) prewhitening", described
    )
    return [match[1], match[2] or match[3], match[4]] if match else ["", "", ""]


def _by_default(name: str, record: Record) -> str:
    """What a model has in a row of `_particulars` in which the user chose nothing for it."""
    if name == "Instruments":
        return "to order 1" * bool(record.spec.spatial)
    return "" if name in ("Further averages", "Lags of the mean response") else "default"


def _span(record: Record) -> str:
    first, last = np.flatnonzero(record.period_nobs[0])[[0, -1]]
    ends = [record.layout.calendar.label(at) for at in (first, last)]
    return (" to " if "-" in ends[0] else "\N{EN DASH}").join(ends)


def _figures(record: Record) -> dict[str, float]:
    figures = {
        "n_units": np.count_nonzero(record.unit_nobs),
        "n_periods": np.count_nonzero(record.period_nobs),
        "nobs": record.unit_nobs.sum(),
        "df_resid": record.df_resid[0],
        "n_dropped": record.dropped.sum(),
        **{name: values[0] for name, values in record.statistics.items()},
    }
    return {name: float(value) for name, value in figures.items() if value == value}


def _figure(value: float | None, name: str, style: Style) -> Cell:
    if value is None:
        return ""
    return Figure(f"{value:,.0f}") if name in _WHOLE else style.figure(value)
