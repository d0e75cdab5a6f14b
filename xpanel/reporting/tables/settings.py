"""The rows of a comparison that say how each model was fitted, and to what."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xpanel._utils.errors import XPanelError
from xpanel._utils.messages import suggest
from xpanel.covariance.kernels import KERNELS
from xpanel.covariance.long_run import BANDWIDTH_RULES, PREWHITENING
from xpanel.formula.spec import ModelSpec, Term
from xpanel.reporting.formats.model import Cell, Figure, Row
from xpanel.reporting.names import covariance_name, effect_names, method_name
from xpanel.reporting.tables.cells import Style
from xpanel.results.record import Record

_DEFAULT_STATISTICS = ("n_units", "n_periods", "nobs", "r2", "r2_within", "sigma")
_STATISTIC_TITLES = {
    "n_units": "Units",
    "n_periods": "Periods",
    "nobs": "Observations",
    "r2": "R²",
    "r2_within": "Within R²",
    "sigma": "Residual std. error",
    "df_resid": "Residual df",
    "rss": "Sum of squares",
    "loglik": "Log-likelihood",
    "first_stage_F": "First-stage F",
    "first_stage_wald": "First-stage Wald",
    "sargan_pvalue": "Sargan, p-value",
    "hansen_pvalue": "Hansen's J, p-value",
}
_COUNTS = {
    "n_units",
    "n_periods",
    "nobs",
    "df_resid",
    "n_dropped",
    "n_factors",
    "n_breaks",
    "lags",
    "leads",
    "iterations",
    "ar_order",
}

_LONG_RUN_OPTIONS = {"kernel": "Kernel", "bandwidth": "Bandwidth", "prewhiten": "Prewhitening"}
# These options are shown by rows of their own, or in the column's title.
_SHOWN_ELSEWHERE = {"pooling", "cov", "cluster", "average", "quantiles", "bias", "weights"}
_OPTION_TITLES = {
    "small_sample": "Small-sample factor",
    "ar_order": "AR order",
    "max_iter": "Most iterations",
    "tol": "Tolerance",
}


def setting_rows(records: Sequence[Record], style: Style) -> list[Row]:
    """The response, the estimator, the effects, the covariance, and options that differ."""
    responses = [style.label(record.spec.response.label) for record in records]
    return [
        ["Response", *responses],
        *_estimator_rows(records),
        *_instrument_rows(records, style),
        *_effect_rows(records, style),
        ["Covariance", *map(covariance_name, records)],
        *_long_run_variance_rows(records),
        *_option_rows(records),
    ]


def _estimator_rows(records: Sequence[Record]) -> list[Row]:
    """A row for each feature of the estimator, unless no model has anything unusual in it."""
    columns = [_features(record) for record in records]
    rows: list[Row] = []
    for title in columns[0]:
        cells = [column[title] for column in columns]
        usual = "pooled" if title == "Pooling" else ""
        if set(cells) != {usual}:
            rows.append([title, *cells])
    return rows


def _features(record: Record) -> dict[str, str]:
    """One model's cells in `_estimator_rows`; empty where it lacks the feature."""
    options = record.options
    return {
        "Method": method_name(record),
        "Pooling": options["pooling"].replace("_", " "),
        "Average": "robust" if options.get("average") == "robust" else "",
        "Quantile": f"{options['quantiles']:g}" if record.estimator.quantiles else "",
        "ARDL": _ardl_orders(record),
        "Bias correction": "half-panel" if options.get("bias") else "",
        "Leads, lags": _leads_and_lags(record),
        "Cross-section averages": _averages(record.spec),
        "Factors": _factors(record),
        "Weights": record.weighted_by or "",
        "Subset": record.subset or "",
    }


def _ardl_orders(record: Record) -> str:
    order = record.spec.ardl
    if order is None or not record.corrects_errors:
        return ""
    if order.criterion:
        return f"by {order.criterion.upper()}, up to {order.p}"
    return ", ".join(map(str, [order.p, *np.atleast_1d(order.q)]))


def _leads_and_lags(record: Record) -> str:
    if "leads_lags" in record.estimator.ignores:  # It has controls of its own in their place.
        return "built in"
    order = record.spec.leads_lags
    if order is None:
        return ""
    text = f"by {order.criterion.upper()}" if order.criterion else f"{order.leads}, {order.lags}"
    if order.common:
        text += ", common"
    if order.system:
        text += ", system"
    return text


def _averages(spec: ModelSpec) -> str:
    if spec.csa is None:
        return ""
    text = f"lags 0 to {spec.csa.lags}" if spec.csa.lags else "yes"
    return f"{text}, within" if spec.csa.within else text


def _factors(record: Record) -> str:
    if record.spec.factors is None or "factors" not in record.arrays:
        return ""
    n_factors = record.arrays["factors"].shape[-1]
    return f"{n_factors}, I(1)" if record.spec.factors.integrated else str(n_factors)


def _instrument_rows(records: Sequence[Record], style: Style) -> list[Row]:
    """The endogenous terms and their instruments, if some formula names any."""
    specs = [record.spec for record in records]
    if not any(spec.instruments for spec in specs):
        return []

    def cell(terms: Sequence[Term]) -> str:
        return ", ".join(style.label(term.label) for term in terms)

    return [
        ["Endogenous", *(cell(spec.endogenous) for spec in specs)],
        ["Excluded instruments", *(cell(spec.instruments) for spec in specs)],
    ]


def _effect_rows(records: Sequence[Record], style: Style) -> list[Row]:
    by_model = [effect_names(record) for record in records]
    rows: list[Row] = []
    for name in dict.fromkeys(name for effects in by_model for name in effects):
        rows.append([style.label(name), *(_yes_or_no(name in effects) for effects in by_model)])
    return rows


def _long_run_variance_rows(records: Sequence[Record]) -> list[Row]:
    """The kernel, bandwidth and prewhitening, where the user made the models differ in them."""
    choices = {tuple(map(record.options.get, _LONG_RUN_OPTIONS)) for record in records}
    if len(choices) == 1:
        return []
    columns = [_long_run_variance(record) for record in records]
    rows: list[Row] = []
    for name, title in _LONG_RUN_OPTIONS.items():
        cells = [column.get(name, "") for column in columns]
        if len(set(cells) - {""}) > 1:
            rows.append([title, *cells])
    return rows


def _long_run_variance(record: Record) -> dict[str, str]:
    """The cell for each of its options, defaults included; none if the fit needed no kernel."""
    setting = record.slices[0].settings.get("long_run_variance")
    if setting is None or not setting.values:
        return {}
    bandwidth = setting.values["bandwidth"]
    return {
        "kernel": KERNELS[setting.values["kernel"]].title,
        "bandwidth": BANDWIDTH_RULES[bandwidth] if isinstance(bandwidth, str) else f"{bandwidth:g}",
        "prewhiten": PREWHITENING.get(setting.values["prewhiten"], "no"),
    }


def _option_rows(records: Sequence[Record]) -> list[Row]:
    """A row for each further choice of the user's in which the models differ."""
    columns = [_choices(record) for record in records]
    rows: list[Row] = []
    for title in dict.fromkeys(title for column in columns for title in column):
        chosen = [column.get(title, "") for column in columns]
        if len(set(chosen)) > 1:
            pairs = zip(chosen, records, strict=True)
            rows.append([title, *(text or _by_default(title, record) for text, record in pairs)])
    return rows


def _choices(record: Record) -> dict[str, str]:
    """The options and arguments of terms that the user gave, and that no other row shows."""
    spec, cells = record.spec, {}
    for name, value in record.options.items():
        if value is not None and name not in _SHOWN_ELSEWHERE and name not in _LONG_RUN_OPTIONS:
            title = _OPTION_TITLES.get(name, name.replace("_", " ").capitalize())
            cells[title] = _option_cell(value)
    for term in spec.spatial:
        if term.instruments:
            lags = (f"W{power} {variable.label}" for variable, power in term.instruments)
            cells["Instruments"] = ", ".join(lags)
        elif term.order > 1:
            cells["Instruments"] = f"to order {term.order}"
    if spec.csa and spec.csa.extra:
        cells["Further averages"] = ", ".join(spec.csa.extra)
    if spec.csa and spec.csa.response_lags is not None:
        cells["Lags of the mean response"] = str(spec.csa.response_lags)
    return cells


def _option_cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return _yes_or_no(value)
    return f"{value:g}" if isinstance(value, float) else str(value).replace("_", " ")


def _by_default(title: str, record: Record) -> str:
    """What a model has in a row of `_choices` in which the user chose nothing for it."""
    if title == "Instruments":
        return "to order 1" if record.spec.spatial else ""
    return "" if title in ("Further averages", "Lags of the mean response") else "default"


def sample_rows(records: Sequence[Record], stats: Sequence[str] | None, style: Style) -> list[Row]:
    """The periods if they differ, the statistics asked for, and any failure to converge."""
    rows: list[Row] = []
    spans = [_span(record) for record in records]
    if len(set(spans)) > 1:
        rows.append(["Sample", *spans])

    columns = [_statistics(record) for record in records]
    known = dict.fromkeys(name for column in columns for name in column)
    if stats is None:
        stats = [name for name in _DEFAULT_STATISTICS if name in known]
    for name in stats:
        if name not in known:
            raise XPanelError(
                f"No model has the statistic {name!r}. {suggest(name, known, whole=True)}"
            )
        title = style.labels.get(name, _STATISTIC_TITLES.get(name, name))
        rows.append([title, *(_statistic_cell(name, each.get(name), style) for each in columns)])

    converged = [record.converged[0] for record in records]
    if not all(converged):
        rows.append(["Converged", *map(_yes_or_no, converged)])
    return rows


def _span(record: Record) -> str:
    """The first and last periods of the sample."""
    positions = np.flatnonzero(record.period_nobs[0])[[0, -1]]
    first, last = map(record.layout.calendar.label, positions)
    # A dash would be lost among the hyphens of a date.
    return f"{first} to {last}" if "-" in first else f"{first}\N{EN DASH}{last}"


def _statistics(record: Record) -> dict[str, float]:
    """The numeric columns of ``glance()`` that this model has."""
    values = {
        "n_units": np.count_nonzero(record.unit_nobs),
        "n_periods": np.count_nonzero(record.period_nobs),
        "nobs": record.unit_nobs.sum(),
        "df_resid": record.df_resid[0],
        "n_dropped": record.dropped.sum(),
        **{name: by_slice[0] for name, by_slice in record.statistics.items()},
    }
    return {name: float(value) for name, value in values.items() if not np.isnan(float(value))}


def _statistic_cell(name: str, value: float | None, style: Style) -> Cell:
    if value is None:
        return ""
    return Figure(f"{value:,.0f}") if name in _COUNTS else style.figure(value)


def _yes_or_no(answer: Any) -> str:
    return "yes" if answer else "no"
