"""Time-invariant regressors in a spatial model with time effects and no unit effects.

Equation (43) of Mutl and Sögner (2019): the other coefficients come from the model with two-way
effects, and what they leave of the response is then regressed on the time-invariant regressors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel.arrays import ONE, Array, ratio
from xpanel.errors import MixedSlicesError, XPanelError, listing
from xpanel.formula.design import Design
from xpanel.formula.spec import Term
from xpanel.methods.core.contract import Estimate, Options
from xpanel.methods.core.covariance import pooled_covariance, unit_long_run_variances
from xpanel.methods.core.dynamic import Regressor
from xpanel.methods.core.pooled import pooled_regression, residuals_of
from xpanel.methods.core.sample import project
from xpanel.report import Report
from xpanel.spelling import option_name
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.series import unit_ranges


def time_invariant_terms(design: Design) -> list[Term]:
    """The terms that never change within a unit, if the only effects are those of time."""
    effects = [named.effect for named in design.effects]
    if len(effects) != 1 or not (effects[0].is_by_period and effects[0].n_groups == 1):
        return []
    low, high = unit_ranges([column.values for column in design.exogenous], design.mask)
    changes = (low < high).any(axis=1)
    if (changes != changes[:1]).any():
        raise MixedSlicesError("which regressors are time-invariant")
    changing = {c.term for c, flag in zip(design.exogenous, changes[0], strict=True) if flag}
    return [term for term in design.spec.plain_terms if term not in changing]


def fit_in_two_steps(
    regressor: Regressor,
    design: Design,
    invariant: list[Term],
    nuisance: Sequence[Effect],
    options: Options,
    report: Report,
) -> Estimate:
    if design.given_weights is not None:
        raise XPanelError(
            f"The time-invariant {listing(term.label for term in invariant)} needs a second step, "
            f"which cannot take {option_name('weights')}. Replace it by unit effects, as in "
            "'| entity + time'."
        )
    later = np.array([column.term in invariant for column in design.regressors])
    units = unit_specific(design.shape[1], [ONE])
    first = regressor(design.without_terms(invariant), [units, *nuisance], options, report)

    unexplained = first.design.response_less(first.params[:, None])
    aside = Report(report.n_slices)
    changing = [term for term in design.spec.terms if term not in invariant]
    sample = project(replace(design.without_terms(changing), response=unexplained), [], aside)
    fit, _ = pooled_regression(sample, aside)
    residuals = residuals_of(sample.data, fit)
    means = ratio(residuals.sum(axis=2), design.periods)[..., None] * design.mask
    later_shares = None
    if options.cov in ("sandwich", "standard"):
        variances = unit_long_run_variances(residuals - means, design.mask, options, aside)
        second = fit.bread * np.mean(variances, axis=1, where=design.units)[:, None, None]
    else:
        second, later_shares = pooled_covariance(
            design, sample.data, fit, residuals, sample.df_resid, options, aside
        )

    # The first step converges faster, so the two are uncorrelated in the limit.
    params = np.empty((len(first.params), len(later)))
    params[:, ~later], params[:, later] = first.params, fit.params
    cov, shares = _blocks(first.cov, second, later), None
    if first.shares is not None:
        shares = _blocks(first.shares, later_shares, later)
    report.note(
        "time-invariant",
        f"{listing(term.label for term in invariant)}: time-invariant, so estimated in a second "
        "step after a first with two-way effects. This is invalid if true unit effects exist.",
    )
    effects = sample.effects(fit.params[:, None])
    # The model has no unit effects, so what the first step took for them is residual.
    residuals = first.residuals + means
    report.statistic("r2_within", np.nan)  # released programs may read this column
    return replace(
        first,
        design=design,
        params=params,
        cov=cov,
        residuals=residuals,
        effects=effects,
        shares=shares,
        squares=None,  # those of the first step are of a model with unit effects
    )


def _blocks(first: Array, second: Array, later: Array) -> Array:
    """A block-diagonal matrix, with `second` in the places that `later` marks."""
    joined = np.zeros((*first.shape[:-2], len(later), len(later)))
    for chosen, block in ((~later, first), (later, second)):
        joined[..., chosen[:, None] & chosen] = block.reshape(*block.shape[:-2], -1)
    return joined
