"""From a formula and data to a `Record`.

`fit_record` checks the call and opens the panel. `fit_slices` builds the design of each group of
slices, runs the estimator on it, keeps what a result needs, and joins the groups.
"""

from __future__ import annotations

import ast
import inspect
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xpanel._utils import lazy
from xpanel._utils.arrays import Array, diagonal
from xpanel._utils.errors import FormulaError, XPanelError, read_context
from xpanel._utils.messages import listing, message, option, show
from xpanel._utils.notes import Report, collected_warnings, warn
from xpanel._utils.threads import with_own_threads
from xpanel.covariance.clusters import cluster_groups
from xpanel.estimators.base import QUANTILE, Estimate, Estimator, Options
from xpanel.estimators.breaks.search import require_searchable
from xpanel.estimators.core.centring import centred, uncentred
from xpanel.estimators.core.r_squared import report_goodness
from xpanel.estimators.core.robust_mean import with_chosen_average
from xpanel.estimators.core.sample import estimate_dropping_units
from xpanel.estimators.core.singletons import report_singletons
from xpanel.estimators.core.weights import describe_weights, refuse_spatial_matrix, with_weights
from xpanel.estimators.options import choose_options, refuse_tilde, require_known
from xpanel.estimators.registry import choose_estimator
from xpanel.formula.design import Design, build_design
from xpanel.formula.expression import name_of, spell, tree_of, variables
from xpanel.formula.functions import STATEFUL
from xpanel.formula.parser import names_in, parse
from xpanel.formula.powers import polynomials
from xpanel.formula.spec import ModelSpec
from xpanel.panel.batches import (
    FAILED_SLICE,
    issue_warnings,
    join_slices,
    run_in_groups,
    shared_choice,
)
from xpanel.panel.calendar import Freq
from xpanel.panel.long import LongTable
from xpanel.panel.memory import FLOAT_BYTES, require_memory, within_memory
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.panel.stored import StoredPanel, store_inputs
from xpanel.resampling.jackknife import fit_with_jackknife
from xpanel.results.breaks import dated_design, with_numbered_breaks
from xpanel.results.codings import OTHER_SCALE, codings_of, disagreements
from xpanel.results.record import EffectLevels, Record, Slice, named_arrays
from xpanel.results.subsamples import (
    cut_to_parts,
    fitted_on_cut,
    require_text,
    with_parts_described,
)
from xpanel.transforms.blocks import map_units
from xpanel.transforms.series import period_counts, summarised

# The members of an `Estimate` that a record keeps under their own names, if they are not None.
_OPTIONAL = (
    "unit_params",
    "first_stage",
    "factors",
    "loadings",
    "shares",
    "unit_changes",
    "classical_cov",
)
_FULL_SIZE = ("resids", "fitted")


def fit_record(
    formula: Any,
    data: Any,
    *,
    method: str = "auto",
    pooling: str | None = None,
    cov: str | None = None,
    kernel: str | None = None,
    bandwidth: float | str | None = None,
    prewhiten: bool | str | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
    cluster: str | Sequence[str] | None = None,
    small_sample: bool | None = None,
    average: str | None = None,
    weights: str | None = None,
    split: str | None = None,
    subset: str | None = None,
    **own: Any,
) -> Record:
    """All that `xp.fit` does, but for wrapping the record in a `Result`. It has the same options.

    The formula and the options are checked before any data are read.
    """
    require_known(own, _SHARED_ARGUMENTS)
    spec = parse_formula(formula, data)
    estimator = choose_estimator(spec, method, pooling)
    given = {
        "kernel": kernel,
        "bandwidth": bandwidth,
        "prewhiten": prewhiten,
        "cluster": cluster,
        "small_sample": small_sample,
        "average": average,
        "weights": weights,
    }
    options = choose_options(estimator, spec, pooling, cov, given | own)
    context = read_context(context)
    require_text("split", split)
    require_text("subset", subset)
    refuse_tilde("split", split)

    names = [*spec.names, *names_in(weights), *names_in(split), *names_in(subset)]
    panel = open_panel(data, names, entity, time, freq)
    if weights is not None:
        refuse_spatial_matrix(weights, panel, context)
    if split is None and subset is None:
        return fit_slices(spec, _with_quantile_dim(panel, options), context, estimator, options)

    with collected_warnings() as left_out:
        panel = cut_to_parts(panel, split, subset, context)
    for note in left_out:
        warn(note)
    record = fit_slices(spec, _with_quantile_dim(panel, options), context, estimator, options)
    return with_parts_described(record, subset, left_out)


_SHARED_ARGUMENTS = [name for name in inspect.signature(fit_record).parameters if name != "own"]


def parse_formula(formula: Any, data: Any) -> ModelSpec:
    """The parsed formula, or a clear error if it and the data were passed the wrong way round."""
    if isinstance(data, str) and "~" in data and not isinstance(formula, str):
        raise FormulaError(f"The formula comes first and the data second: ({data!r}, data).")
    return parse(formula)


def _with_quantile_dim(panel: Panel, options: Options) -> Panel:
    """Several quantiles are fitted as a batch, with a slice for each."""
    quantiles = options.own.get("quantiles")
    if isinstance(quantiles, tuple):
        return panel.repeated_over(QUANTILE, quantiles)
    return panel


@within_memory("The fit")
@with_own_threads
def fit_slices(
    spec: ModelSpec,
    panel: Panel,
    context: Mapping[str, Any],
    estimator: Estimator,
    options: Options,
    states: Sequence[Mapping[str, Any]] = (),
) -> Record:
    """Fit each slice of `panel`, and issue the warnings. One that fails is NaN, and has a note.

    `states` are what an earlier fit learnt from its data, for a refit that must keep to it: one for
    each slice of that fit, whose batch dims are the first of `panel`.
    """
    is_searched = spec.breaks is not None and bool(spec.breaks.rule)
    if is_searched:
        require_searchable(spec)
        _require_break_search(estimator)
    if panel.is_out_of_core:
        _require_out_of_core(spec, panel, context, estimator, options)
    if not panel.chunked:
        _require_room_for_result(spec, panel)

    # Which cells have a row is stored only if some design asked for it.
    used_present = []

    def fit_group(group: Panel) -> Record:
        if is_searched:
            design, search_report = dated_design(spec, group, context)
        else:
            state = _state_of(group, states)
            design, search_report = build_design(spec, group, context, state), None
        record = _fit_design(design, estimator, options, search_report)
        used_present.append(group.used_present)
        return record

    def fit_and_let_go(group: Panel) -> Record:
        """Slices that were loaded to be fitted are fitted again if their residuals are wanted."""
        record, slices = fit_group(group), group.slices

        def again() -> tuple[Array, ...]:
            arrays = fit_group(panel.select(slices)).arrays
            return tuple(arrays[name] for name in _FULL_SIZE)

        later = lazy.deferred(again, [record.arrays[name] for name in _FULL_SIZE])
        return replace(record, arrays=record.arrays | dict(zip(_FULL_SIZE, later, strict=True)))

    fit: Callable[[Panel], Record] = fit_and_let_go if panel.chunked == "slices" else fit_group
    if panel.rows is not None or panel.windows is not None:
        fit = fitted_on_cut(panel, fit)
    parts, failures = run_in_groups(panel, fit, on_own_periods=True)
    if is_searched and panel.layout.batch.keys() - {QUANTILE}:
        parts = with_numbered_breaks(parts, spec)
    record = _joined(parts, failures)

    if isinstance(panel, StoredPanel) and panel.windows is not None:
        arrays = record.arrays | {"windows": panel.windows}
        record = replace(record, arrays=arrays, inputs=dict(panel.inputs))  # one copy serves all
    else:
        groupings = [group for effect in spec.effects for group in effect.groups]
        groupings += [group for name in options.clusters for group in cluster_groups(name, panel)]
        names = dict.fromkeys([*spec.names, *names_in(options.weights), *groupings])
        record = replace(record, inputs=store_inputs(panel, names, any(used_present), groupings))
    issue_warnings(panel.layout, [each.notes for each in record.slices])
    return record


def _state_of(group: Panel, states: Sequence[Mapping[str, Any]]) -> Mapping[str, Any] | None:
    """The one of `states` that the slices in view share."""
    if not states:
        return None
    places = group.slices // (group.layout.n_slices // len(states))
    return states[shared_choice(places, "what was learnt from the data")]


def _fit_design(
    design: Design, estimator: Estimator, options: Options, search_report: Report | None
) -> Record:
    """Run the estimator on a group of slices, between the steps that all estimators share."""
    unweighted = design
    if options.weights is not None:
        design = with_weights(design, options.weights)
    working = centred(design) if estimator.centres_powers else design
    if options.cov.refits:
        estimate, report = fit_with_jackknife(estimator, working, options)
    else:
        estimate, report = estimate_dropping_units(estimator.fit, working, options)
    estimate = with_chosen_average(uncentred(estimate), options, report)

    # What the fitted values and R-squared are about. In levels it is the formula's own response,
    # from which the estimate's design may have had period means taken.
    response = design.response if estimator.explains == "levels" else estimate.design.response
    report_goodness(response, estimate, estimator, report)
    report_singletons(design, estimate.design.mask, report)
    if options.weights is not None:
        n_zero_weights = (unweighted.periods - design.periods).sum(axis=1)
        describe_weights(estimate.design, n_zero_weights, options, report)
    if search_report is not None:
        report.include(search_report)
    return _record(design, response, estimate, report, estimator, options)


def _joined(parts: Sequence[tuple[Array, Record]], failures: Mapping[int, str]) -> Record:
    """One record from those of groups of slices.

    A group fails unless it has the commonest terms and levels of categoricals. The labels alone
    would not do, since they do not name the level with which the others are contrasted.
    """
    codings = [(part.terms, tuple(part.levels.items())) for _, part in parts]
    counts: Counter[Any] = Counter()
    for coding, (slices, _) in zip(codings, parts, strict=True):
        counts[coding] += len(slices)
    commonest = counts.most_common(1)[0][0]
    model = parts[codings.index(commonest)][1]
    by_index = {index: Slice((FAILED_SLICE(reason=why),)) for index, why in failures.items()}
    kept = []
    for coding, (slices, part) in zip(codings, parts, strict=True):
        if coding == commonest:
            kept.append((slices, part))
            by_index |= dict(zip(slices.tolist(), part.slices, strict=True))
        else:
            note = FAILED_SLICE(reason=_difference_in_terms(part, model))
            by_index |= dict.fromkeys(slices.tolist(), Slice((note,)))
    for variable in _rescaled([part for _, part in kept]):
        note = replace(OTHER_SCALE(variable=variable), brief="")  # A table has its own footnote.
        for index, each in by_index.items():
            if not each.failed:
                by_index[index] = replace(each, notes=(*each.notes, note))
    return replace(
        kept[0][1],
        arrays=join_slices([(slices, part.arrays) for slices, part in kept], len(by_index)),
        slices=[by_index[index] for index in range(len(by_index))],
    )


def _rescaled(parts: Sequence[Record]) -> list[str]:
    """The transforms, such as ``scale(x)``, that did not learn the same in all `parts`."""
    by_column = zip(*(part.codings for part in parts), strict=True)
    found = [disagreements(dict(enumerate(codings)), "scales") for codings in by_column]
    return list(dict.fromkeys(variable for each in found for variable in each))


def _difference_in_terms(part: Record, model: Record) -> str:
    """Why the coefficients of `part` cannot stand beside those of `model`."""
    for code, levels in part.levels.items():
        others = model.levels.get(code, levels)
        if levels != others:
            return (
                f"Its levels of {code} are {listing(map(show, levels))}, and the others' "
                f"{listing(map(show, others))}, so its contrasts are not theirs. Fit it alone."
            )
    return f"Its terms, {list(part.terms)}, are not the others'."


def _require_break_search(estimator: Estimator) -> None:
    if not estimator.break_search:
        raise XPanelError(
            message(
                "{method} cannot be fitted at estimated break dates, since the search for them is "
                "by least squares in levels. Write the dates out, as in breaks(1990).",
                method=option(method=estimator.name),
            )
        )


def _require_room_for_result(spec: ModelSpec, panel: Panel) -> None:
    """A result holds residuals, fitted values and a copy of each variable."""
    n_slices, *grid = panel.shape
    if panel.windows is not None:
        grid[1] = int(np.diff(panel.windows).max()) + 1
    full = [name for name in spec.names if panel.is_full(name)]
    n_grids = sum(n_slices if panel.varies_by_slice(name) else 1 for name in full)
    if isinstance(panel.source, LongTable):
        n_grids *= 2  # Its columns are not laid out yet.
    n_grids += len(_FULL_SIZE) * n_slices
    slices = f" in {n_slices:,} slices" if n_slices > 1 else ""
    require_memory(
        FLOAT_BYTES * n_grids * math.prod(grid), f"A fit of {panel.layout.describe_grid()}{slices}"
    )


def _require_out_of_core(
    spec: ModelSpec,
    panel: Panel,
    context: Mapping[str, Any],
    estimator: Estimator,
    options: Options,
) -> None:
    """Say what cannot be done chunk by chunk, before any data are read."""
    if not estimator.chunks:
        raise lazy.needs_memory(option(method=estimator.name))
    if options.cov.in_memory:
        raise lazy.needs_memory(option(cov=options.cov.name))
    if spec.leads_lags and spec.leads_lags.system:
        raise lazy.needs_memory("system=True")
    full = {name for name in spec.names if panel.is_full(name)}
    for effect in spec.effects:
        for name in effect.groups:
            if name in full:
                raise lazy.needs_memory(f"Grouping by {name!r}, which varies over units and time,")
    for factor in (spec.response, *spec.regressor_factors, *spec.instrument_factors):
        for node in ast.walk(tree_of(factor.code)):
            if isinstance(node, ast.Call) and _reads_all_units(node, full, context):
                raise lazy.needs_memory(spell(node))


def _reads_all_units(call: ast.Call, full: set[str], context: Mapping[str, Any]) -> bool:
    """Whether a call learns a scale or levels from the whole panel, or is the user's own."""
    name = name_of(call)
    if name in STATEFUL or callable(context.get(name)):
        return True
    return name == "C" and not full.isdisjoint(variables(call))


def _record(
    given: Design,
    response: Array,
    estimate: Estimate,
    report: Report,
    estimator: Estimator,
    options: Options,
) -> Record:
    """What is kept of an estimate. `given` is the design before the estimator cut its sample."""
    design = estimate.design
    resids, fitted = map_units(_resids_and_fitted, response, estimate.residuals, design.mask)
    converged = np.ones(design.shape[0], bool) if estimate.converged is None else estimate.converged
    arrays = {
        "params": estimate.params,
        "cov": estimate.cov,
        "cov_roots": estimate.cov_sqrts,  # The keys are part of the stored format.
        "df_resid": estimate.df_resid,
        "converged": converged,
        "resids": resids,
        "fitted": fitted,
        "dropped": given.units & ~design.units,
        "unit_nobs": design.periods,
        "period_nobs": period_counts(design.mask).astype(int),
        "n_complete": given.periods.sum(axis=1),
        "n_complete_in_dropped": np.sum(given.periods, axis=1, where=~design.units),
        "n_cells": given.units.sum(axis=1) * design.evaluator.panel.n_periods,
    }
    arrays |= estimate.details
    for name in _OPTIONAL:
        if getattr(estimate, name) is not None:
            arrays[name] = getattr(estimate, name)
    if estimate.error_ar1 is not None:
        arrays["error_root"] = estimate.error_ar1
    if estimate.unit_cov is not None:
        variances = diagonal(estimate.unit_cov)
        arrays["unit_std_errors"] = np.sqrt(np.where(variances >= 0, variances, np.nan))

    effects, effect_values = _effects(estimate)
    curved = [each.variable for each in polynomials(design.spec) if max(each.terms) > 1]
    summaries = {code: summarised(design.evaluator.numbers(code), design.mask) for code in curved}
    arrays |= named_arrays(estimate.auxiliary, report.statistics, effect_values, summaries)
    state = design.state | {"codings": codings_of(given)}
    return Record(
        formula=design.spec.text,
        method=estimator.name,
        title=estimator.title,
        options=options.to_dict(),
        layout=design.layout,
        terms=tuple(column.label for column in design.regressors),
        codes=tuple(column.code for column in design.regressors),
        arrays=arrays,
        effects=effects,
        weights=dict(design.evaluator.aligned),
        slices=[
            Slice(tuple(notes), settings, state)
            for notes, settings in zip(report.notes, report.settings, strict=True)
        ],
        auxiliary_terms=estimate.auxiliary.labels if estimate.auxiliary else (),
    )


def _resids_and_fitted(response: Array, residuals: Array, mask: Array) -> tuple[Array, Array]:
    """Both are NaN outside the sample."""
    residuals = np.where(mask, residuals, np.nan)
    return residuals, response - residuals


def _effects(estimate: Estimate) -> tuple[list[EffectLevels], list[Array]]:
    """Each effect's labels, and its coefficients; NaN for a level outside a slice's sample."""
    design = estimate.design
    effects, arrays = [], []
    for named, values in zip(design.effects, estimate.effects, strict=True):
        used, labels = named.level_labels()
        occurs = named.effect.level_counts(design.mask)[:, used, None] > 0
        arrays.append(np.where(occurs, values[:, used], np.nan))
        effects.append(EffectLevels(named.spec.column_labels, labels))
    return effects, arrays
