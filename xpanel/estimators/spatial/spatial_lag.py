r"""Time-invariant regressors in a spatial model with time effects and no unit effects.

Equation (43) of Mutl and Sögner (2019): the other coefficients come from the model with two-way
effects, and what they leave of the response is then regressed on the time-invariant regressors.

Regression with a spatial lag: OLS, 2SLS, DOLS and dynamic 2SLS.

.. math:: y_{it} = \rho (W y)_{it} + \beta' x_{it} + effects + u_{it}

W is applied to the raw data, before any projection. The instruments are W times the regressors
that vary between units. Leads and lags are of the regressors' own differences only.

References
----------
Mutl and Sögner (2019), Econometric Reviews 38, 597-635.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from xpanel._utils.arrays import ONE, Array, ratio
from xpanel._utils.errors import MixedSlicesError, XPanelError
from xpanel._utils.messages import listing, option, option_name
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Scores,
)
from xpanel.covariance.choices import (
    CLUSTER_FIRST,
    SANDWICH_FIRST,
)
from xpanel.covariance.sandwich import (
    unit_long_run_variances,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.leads_lags import Regressor, with_leads_and_lags
from xpanel.estimators.core.pooled import fit_pooled, pooled_regression, residuals_of
from xpanel.estimators.core.sample import project
from xpanel.formula.design import Design
from xpanel.formula.spec import Spatial, Term
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.series import unit_ranges


def time_invariant_terms(design: Design) -> list[Term]:
    """The terms that never change within a unit, if the only effects are those of time."""
    effects = [named.effect for named in design.effects]
    if len(effects) != 1 or not (effects[0].is_by_period and effects[0].n_groups == 1):
        return []
    low, high = unit_ranges([column.values for column in design.plain_columns], design.mask)
    changes = (low < high).any(axis=1)
    if (changes != changes[:1]).any():
        raise MixedSlicesError("which regressors are time-invariant")
    changing = {c.term for c, flag in zip(design.plain_columns, changes[0], strict=True) if flag}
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
    if options.cov.long_run:
        variances = unit_long_run_variances(residuals - means, design.mask, options, aside)
        second = fit.bread * np.mean(variances, axis=1, where=design.units)[:, None, None]
    else:
        second, later_shares = options.cov.of_pooled(
            Scores(design, sample.data, fit, residuals, sample.df_resid), options, aside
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


WEAK_INSTRUMENTS = 10
_DENSE_EIGENVALUES = 600


def spatial_least_squares(design: Design, options: Options, report: Report) -> Estimate:
    instrumented_method = "d2sls" if design.spec.leads_lags else "2sls"
    report.note(
        "bias",
        "The spatial lag is not instrumented, so its coefficient is biased. Compare with "
        f"{option(method=instrumented_method)}.",
    )
    return _estimate(design, options, report, instrumented=False)


def spatial_two_stage(design: Design, options: Options, report: Report) -> Estimate:
    if design.spec.leads_lags is None:
        report.note(
            "bias",
            "2SLS does not correct for endogenous I(1) regressors, which bias it and its tests. "
            "Add leads_lags(2) to the formula for D2SLS.",
        )
    return _estimate(design, options, report, instrumented=True)


def _estimate(design: Design, options: Options, report: Report, instrumented: bool) -> Estimate:
    regressor = partial(_regression, instrumented=instrumented)
    if design.spec.leads_lags is None:
        estimate = regressor(design, [], options, report)
    else:
        estimate = with_leads_and_lags(regressor, design, options, report)
    check_spatial(estimate, report)
    return estimate


def check_spatial(estimate: Estimate, report: Report) -> None:
    if estimate.first_stage is not None:
        weakest = estimate.first_stage[..., 1].min(axis=1)
        report.warn(
            "weak instruments",
            lambda b: (
                f"The instruments are weak (first-stage F = {weakest[b]:.3g}, below "
                f"{WEAK_INSTRUMENTS}), so the spatial coefficient and its interval are unreliable."
            ),
            weakest < WEAK_INSTRUMENTS,
        )
    _warn_if_unstable(estimate, report)


def _regression(
    design: Design, nuisance: Sequence[Effect], options: Options, report: Report, instrumented: bool
) -> Estimate:
    regressor = partial(fit_pooled, instrumented=instrumented)
    if terms := time_invariant_terms(design):
        return fit_in_two_steps(regressor, design, terms, nuisance, options, report)
    return regressor(design, nuisance, options, report)


def _warn_if_unstable(estimate: Estimate, report: Report) -> None:
    design = estimate.design
    places = [at for at, column in enumerate(design.regressors) if isinstance(column.term, Spatial)]
    matrices = [design.weights(term) for term in design.spec.spatial]
    radii = spectral_radii(estimate.params[:, places], matrices)
    labels = " and ".join(term.label for term in design.spec.spatial)
    report.warn(
        "unstable",
        lambda b: (
            f"The estimate of {labels} is outside the stable range: the spectral radius of "
            f"rho W is {radii[b]:.3g}, and must be below 1. The model has no stable solution and "
            "its impacts have no meaning; check W and the strength of the instruments."
        ),
        radii >= 1,
    )


def spectral_radii(rho: Array, matrices: list[sparse.csr_array]) -> Array:
    """For each row of `rho`, the spectral radius of the sum of rho W; or a bound, if below 1."""
    radii = np.abs(rho) @ np.array([_norm(w) for w in matrices])
    if len(matrices) == 1 and (radii >= 1).any():
        radii = np.minimum(radii, np.abs(rho[:, 0]) * _norm(matrices[0].T))
    doubtful = np.flatnonzero(radii >= 1)
    if len(matrices) == 1 and len(doubtful):
        return np.asarray(np.abs(rho[:, 0]) * _spectral_radius(matrices[0]))
    for index in doubtful:
        radii[index] = _spectral_radius(
            sum(r * w for r, w in zip(rho[index], matrices, strict=True))
        )
    return np.asarray(radii)


def _norm(matrix: sparse.csr_array) -> float:
    """The largest absolute row sum, which bounds the spectral radius."""
    return float((abs(matrix) @ np.ones(matrix.shape[1])).max())


def _spectral_radius(matrix: sparse.csr_array) -> float:
    sums = matrix.sum(axis=1)
    if abs(np.sign(matrix.data).sum()) == matrix.nnz and np.allclose(sums, sums[0], atol=0):
        return float(abs(sums[0]))
    if len(sums) <= _DENSE_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    # Iterative eigensolvers stall on the clustered spectra of lattices; the growth rate of
    # powers does not (Gelfand's formula).
    vector, growth = 1 + np.cos(np.arange(len(sums))) / 2, []
    for _ in range(1000):
        vector = matrix @ vector
        if not (size := np.linalg.norm(vector)):
            return 0.0
        vector /= size
        growth.append(np.log(size))
    return float(np.exp(np.mean(growth[500:])))


SPATIAL_D2SLS = Estimator(
    name="d2sls",
    title="Spatial dynamic 2SLS",
    short_title="D2SLS",
    fit=spatial_two_stage,
    explains="levels",
    covariances={"pooled": SANDWICH_FIRST, "weighted": SANDWICH_FIRST},
    requires=("spatial", "leads_lags"),
    automatic=True,
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    fragile_bootstrap=True,
    second_opinion=True,
    assumes_cointegration=True,
)


SPATIAL_DOLS = Estimator(
    name="dols",
    title="Spatial dynamic OLS",
    short_title="DOLS",
    fit=spatial_least_squares,
    explains="levels",
    covariances={"pooled": SANDWICH_FIRST, "weighted": SANDWICH_FIRST},
    requires=("spatial", "leads_lags"),
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    fragile_bootstrap=True,
    second_opinion=True,
    assumes_cointegration=True,
)


SPATIAL_2SLS = Estimator(
    name="2sls",
    title="Spatial 2SLS",
    short_title="2SLS",
    fit=spatial_two_stage,
    explains="levels",
    covariances={"pooled": SANDWICH_FIRST, "weighted": SANDWICH_FIRST},
    requires=("spatial",),
    automatic=True,
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    second_opinion=True,
)


SPATIAL_OLS = Estimator(
    name="ols",
    title="Spatial OLS",
    short_title="OLS",
    fit=spatial_least_squares,
    explains="levels",
    covariances={"pooled": CLUSTER_FIRST, "weighted": CLUSTER_FIRST},
    requires=("spatial",),
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    second_opinion=True,
)
