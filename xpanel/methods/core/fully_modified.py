r"""What the fully modified estimators share.

Each corrects least squares by :math:`A^{-1} \sum_i (X_i' v_i \rho_i + S_i \Delta^+_i)`, where v is
the difference of the I(1) regressors and S sums the regressors' derivatives with respect to them.
They differ in where :math:`\rho` and :math:`\Delta^+` come from.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from xpanel.arrays import ONE, Array, ratio
from xpanel.errors import FormulaError, XPanelError, listing, suggest
from xpanel.formula.design import Design
from xpanel.formula.expression import tree_of
from xpanel.formula.integrated import Integrated, is_part_of
from xpanel.formula.spec import Factor, Term, bare
from xpanel.inference.long_run import LongRun, LongRunCovariance, long_run_covariance
from xpanel.inference.sandwich import Covariance
from xpanel.methods.core.contract import Options, Report
from xpanel.methods.core.covariance import pooled_covariance, require_variation, sum_of_squares
from xpanel.methods.core.dynamic import require_integrated, warn_unless_integrated
from xpanel.methods.core.mean_group import PeriodDemeaned
from xpanel.methods.core.regression import Regression
from xpanel.methods.core.sample import Sample, require_units
from xpanel.panel.panel import Categories
from xpanel.transforms.blocks import gather_units, map_units, stack_columns
from xpanel.transforms.components import centred_by_unit, mean_correlation
from xpanel.transforms.linalg import inverse
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import period_counts, varies_between_units

# The conventions of de Jong and Wagner's tables, on series scaled to unit variance.
FM_RECIPE = LongRun("bartlett", "andrews", round_up=True, max_root=1 - 1e-9)


@dataclass(frozen=True)
class Integration:
    """How the regressors depend on the I(1) series in `bases`.

    `depends` is a 0/1 matrix of regressors by bases, and `derivatives` holds each regressor's
    derivative with respect to its base. `controls` marks those that are declared stationary.
    """

    bases: dict[str, Integrated]
    changes: list[Array]
    derivatives: list[Array]
    depends: Array
    controls: Array


class Conditional(NamedTuple):
    """The error's long-run regression on v: slopes, one-sided remainder and residual variance."""

    rho: Array
    delta_plus: Array
    variance: Array


def differenced(design: Design, options: Options, report: Report) -> tuple[Design, Integration]:
    """The design on the periods whose differences are known, and its I(1) structure."""
    bases = require_integrated(design, "Use method='ols'.")
    starts = _starts(options.start, bases)
    changes = []
    for name, base in bases.items():
        change = base.change
        if starts:
            start = 0.0 if isinstance(design, PeriodDemeaned) else starts[name]
            change = _from_start(base, start)
        changes.append(change)
        design = design.restricted(change == change)
    require_units(design, design.periods > 0, "no two consecutive periods")
    warn_unless_integrated(design, bases, report)
    first = "starting from a known level" if starts else "a first period only supplies the start"
    report.fact("I(1) regressors", f"{', '.join(map(bare, bases))}; {first}")

    slopes = {}
    for term in design.spec.plain_terms:
        integrated = [factor for factor in term.factors if factor.base in bases]
        degree = integrated[0].degree if integrated else 1
        derived = any(
            is_part_of(name, str(factor.base)) and _is_derived(factor, design, bases)
            for factor in term.factors
            for name in bases
        )
        if len(integrated) > 1 or degree is None or degree % 1 or derived:
            raise FormulaError(
                f"Fully modified estimators are defined for whole powers of one I(1) variable at "
                f"a time, which {term.label} is not. Add leads_lags(2) to the formula for DOLS."
            )
        for factor in integrated:
            level = design.level(str(factor.base))
            slopes[factor.code] = ONE if degree == 1 else degree * level ** int(degree - 1)
    columns = replace(design, values=design.values | slopes).exogenous
    factors = [column.term.factors if isinstance(column.term, Term) else () for column in columns]
    depends: Array = np.array(
        [[any(f.base == name for f in each) for name in bases] for each in factors]
    )
    controls = np.array([any(f.base is None for f in each) for each in factors]) & ~depends.any(1)
    derivatives = [
        c.values if used else ONE for c, used in zip(columns, depends.any(1), strict=True)
    ]
    return design, Integration(bases, changes, derivatives, depends, controls)


def _is_derived(factor: Factor, design: Design, bases: Mapping[str, Integrated]) -> bool:
    """Whether a numeric factor was left out of `bases` for being a function of them."""
    if factor.base is None or factor.base in bases:
        return False
    return not isinstance(tree_of(factor.base), ast.Compare) and not isinstance(
        design.values[factor.code], Categories
    )


def _from_start(base: Integrated, start: float) -> Array:
    """The differences, with that of the first period in which any unit has a value."""
    seen = period_counts(base.level == base.level)[:, None] > 0
    first = np.arange(seen.shape[2]) == seen.argmax(axis=2, keepdims=True)
    return map_units(
        lambda level, change, first: np.where(first, level - start, change),
        base.level,
        base.change,
        first,
    )


def _starts(start: float | Mapping[str, float] | None, bases: Mapping[str, Integrated]) -> dict:
    if start is None:
        return {}
    names = {bare(name): name for name in bases}
    given = dict(start) if isinstance(start, Mapping) else dict.fromkeys(names, start)
    for name in given.keys() - names.keys():
        raise XPanelError(
            f"start names {name!r}, which is no I(1) regressor. {suggest(name, names)}"
        )
    try:
        levels = {code: float(given[name]) for name, code in names.items()}
    except (KeyError, TypeError, ValueError):
        levels = {"": np.nan}
    if not np.isfinite(list(levels.values())).all():
        raise XPanelError(
            f"start must be a number, or a dict with one for each of {listing(names)}."
        )
    return levels


def unit_covariances(
    columns: Sequence[Array], mask: Array, recipe: LongRun, demean: bool = False
) -> LongRunCovariance:
    """Each unit's long-run covariances of `columns`. `demean` centres all but the first."""

    def estimate(columns: list[Array], mask: Array) -> tuple[Array, ...]:
        series = stack_columns(mask, columns)
        if demean:
            series[..., 1:] = centred_by_unit(series[..., 1:], mask)
        return tuple(long_run_covariance(series, mask, recipe))

    return LongRunCovariance(*gather_units(estimate, list(columns), mask))


def over_units(values: Array, design: Design) -> Array:
    """The average of each unit's matrix, weighted by its number of periods."""
    shares = design.periods / design.periods.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("bn,bn...->b...", shares, values)[:, None])


def conditional(omega: Array, delta: Array) -> Conditional:
    """From covariances of the error, which comes first, and the differences."""
    rho = np.vecdot(inverse(omega[..., 1:, 1:]), omega[..., None, 1:, 0])
    delta_plus = delta[..., 1:, 0] - np.vecdot(delta[..., 1:, 1:], rho[..., None, :])
    return Conditional(rho, delta_plus, omega[..., 0, 0] - np.vecdot(omega[..., 0, 1:], rho))


def unit_moments(sample: Sample, integration: Integration) -> tuple[Array, Array]:
    """Each unit's X'v and S, both ``(batch, unit, regressor, base)``."""
    k = sample.n_regressors

    def moments(data: Array, mask: Array, changes: list, derivatives: list) -> tuple[Array, Array]:
        totals = stack_columns(mask, derivatives).sum(axis=2)
        return data[..., :k].mT @ stack_columns(mask, changes), totals[
            ..., None
        ] * integration.depends

    return gather_units(
        moments, sample.data, sample.design.mask, integration.changes, integration.derivatives
    )


def bias_moments(moments: tuple[Array, Array], found: Conditional) -> Array:
    return np.asarray(
        np.vecdot(moments[0], found.rho[..., None, :])
        + np.vecdot(moments[1], found.delta_plus[..., None, :])
    )


def main_lever(fit: Regression, controls: Array) -> Array:
    """The lever of the regression without the stationary controls, with zeros in their place.

    Correcting through it leaves the controls at least squares, which is consistent for them even
    when they are correlated with v. What is left of the lever is the controls' own influence.
    """
    if not controls.any():
        return fit.lever
    own = fit.bread[..., controls, :]
    lever = fit.lever - fit.lever[..., controls] @ inverse(own[..., controls]) @ own
    return np.asarray(lever * ~controls)


def corrected(fit: Regression, controls: Array, bias: Array) -> Regression:
    lever = main_lever(fit, controls)[..., : len(controls), :]
    return replace(fit, params=fit.params - np.vecdot(lever.mT, bias[..., None, :]))


def control_covariances(
    data: Array, lever: Array, residuals: Array, mask: Array, recipe: LongRun
) -> Array:
    """Each unit's share of the variance that comes through the stationary controls.

    Their scores are stationary, so it is a kernel sum of those and not a long-run sandwich.
    """

    def share(data: Array, lever: Array, residuals: Array, mask: Array) -> Array:
        # The scores have the rank of the controls, which a VAR filter could not take.
        scores = (lever.mT @ data.mT * residuals[:, :, None]).mT
        omega = long_run_covariance(scores, mask, replace(recipe, prewhiten=None)).omega
        return omega * mask.sum(axis=2)[..., None, None]

    return gather_units(share, data, lever, residuals, mask)


def modified_covariance(
    sample: Sample,
    fit: Regression,
    integration: Integration,
    found: Conditional,
    residuals: Array,
    recipe: LongRun,
    options: Options,
    report: Report,
    scale: Array | None = None,
) -> Covariance:
    """The sample-based covariances of a pooled fully modified estimate.

    In a weighted fit, `scale` is the root of the weight by which each unit's data were multiplied.
    """
    design, lever = sample.design, main_lever(fit, integration.controls)
    scale = np.ones(design.shape[:2]) if scale is None else scale
    if options.small_sample is None:
        options = replace(options, small_sample=options.cov in ("cluster", "iid", "hetero"))
    if options.cov in ("sandwich", "standard"):
        variances = found.variance * scale**2
        cov = pooled_covariance(
            design, sample.data, lever, residuals, sample.df_resid, options, report, variances
        ).matrix
        if integration.controls.any():
            rest = (fit.lever - lever)[:, None]
            cov = cov + control_covariances(sample.data, rest, residuals, design.mask, recipe).sum(
                1
            )
        require_variation(cov, fit.bread, sum_of_squares(residuals).sum(axis=1) / sample.nobs)
        return Covariance(cov)

    shift = sum(found.rho[..., at, None] * v for at, v in enumerate(integration.changes))
    shift = sample.projection.residuals([shift])[..., 0] * scale[..., None]
    if options.cov == "iid":
        return pooled_covariance(
            design, sample.data, fit.lever, residuals - shift, sample.df_resid, options, report
        )

    k = sample.n_regressors
    drift = found.delta_plus @ integration.depends.T * scale[..., None] ** 2

    def corrections(data: Array, shift: Array, mask: Array, drift: Array, slopes: list) -> Array:
        """The scores' terms beside influence times the conditional error."""
        to_controls = data @ (fit.lever - lever)[:, None] * shift[..., None]
        return to_controls - stack_columns(mask, slopes) * drift[:, :, None] @ lever[:, None, :k]

    terms = map_units(corrections, sample.data, shift, design.mask, drift, integration.derivatives)
    cov = pooled_covariance(
        design,
        sample.data,
        fit.lever,
        residuals - shift,
        sample.df_resid,
        options,
        report,
        corrections=terms,
    )
    require_variation(cov.matrix, fit.bread, sum_of_squares(residuals).sum(axis=1) / sample.nobs)
    return cov


def without_period_effects(design: Design, integration: Integration) -> Integration:
    """The differences less what the model's period effects absorb of them."""
    effects = [named.effect for named in design.effects if named.effect.is_by_period]
    if not effects:
        return integration
    left = Projection(design.mask, effects).residuals(integration.changes)
    return replace(integration, changes=[left[..., at] for at in range(len(integration.changes))])


def warn_of_common_trend(
    design: Design, integration: Integration, report: Report, remedy: str
) -> None:
    """Period effects remove a common trend from x, but the paper's formulas leave it in v."""
    if not any(named.effect.is_by_period for named in design.effects):
        return
    for name, change in zip(integration.bases, integration.changes, strict=True):
        correlation, score = mean_correlation(change, design.mask)
        report.warn(
            f"common trend {name}",
            lambda b, name=name, r=correlation: (  # type: ignore[misc]
                f"The units' changes in {bare(name)} share a common part (mean correlation "
                f"{r[b]:.2f}). The time effects absorb it, but the bias correction assumes that "
                f"there is none and is then too weak. {remedy}"
            ),
            (correlation > 0.05) & (score > 6),
        )


def require_unit_varying(integration: Integration, subject: str) -> None:
    for name, base in integration.bases.items():
        if not varies_between_units(base.level):
            raise FormulaError(
                f"{subject} assumes that each unit has its own regressors, but {bare(name)} is "
                "common to all. Use cov='driscoll_kraay' with FM-OLS, or method='dgls'."
            )


def unit_drifts(change: Array, mask: Array) -> tuple[Array, Array]:
    """Each unit's mean difference, and its t ratio."""

    def estimate(change: Array, mask: Array) -> tuple[Array, Array]:
        values, n = stack_columns(mask, [change]), mask.sum(axis=2)
        spread = long_run_covariance(centred_by_unit(values, mask), mask, FM_RECIPE).omega[
            ..., 0, 0
        ]
        total = values.sum(axis=(2, 3))
        return ratio(total, n), ratio(total, np.sqrt(np.abs(spread) * n))

    return gather_units(estimate, change, mask)


def drifts(scores: Array, units: Array, change: Array) -> Array:
    """Whether the units' mean differences are not zero, all together or each on its own."""
    n = units.sum(axis=1)
    # Kernels understate the variance in short series, hence the generous limits.
    together = np.abs(scores.sum(axis=1)) > 4.5 * np.sqrt(n if change.shape[1] > 1 else n * n)
    return together | drifts_differ(scores, units)


def drifts_differ(scores: Array, units: Array) -> Array:
    return (scores**2).sum(axis=1) > 2 * special.chdtri(units.sum(axis=1), 1e-3)


def warn_of_drift(design: Design, integration: Integration, report: Report, remedy: str) -> None:
    for name, change in zip(integration.bases, integration.changes, strict=True):
        report.warn(
            f"drift {name}",
            f"{bare(name)} drifts: its differences do not average zero. This method assumes no "
            f"drift, so its standard errors and any bias correction are invalid. {remedy}",
            drifts(unit_drifts(change, design.mask)[1], design.units, change),
        )
