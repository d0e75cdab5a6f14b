r"""Regression with a spatial lag: OLS, 2SLS, DOLS and dynamic 2SLS.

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
from xpanel._utils.messages import Listing, message, option
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Covariance, Scores
from xpanel.covariance.choices import CLUSTER_FIRST, SANDWICH_FIRST
from xpanel.covariance.sandwich import unit_long_run_variances
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.leads_lags import Regressor, with_leads_and_lags
from xpanel.estimators.core.pooled import (
    fit_pooled,
    pooled_regression,
    residuals_of,
    warn_of_weak_instruments,
)
from xpanel.estimators.core.sample import project
from xpanel.formula.design import Design
from xpanel.formula.spec import Spatial, Term
from xpanel.transforms.effects import Effect, unit_specific
from xpanel.transforms.series import unit_ranges

_DENSE_EIGENVALUES = 600  # the most units for which all eigenvalues are computed

UNINSTRUMENTED_LAG = NoteKind(
    "uninstrumented_lag",
    "note",
    "The spatial lag is not instrumented, so its coefficient is biased.",
    "Compare with {instead}.",
)
NO_LEADS_LAGS = NoteKind(
    "no_leads_lags",
    "note",
    "2SLS does not correct for endogenous I(1) regressors, which bias it and its tests.",
    "Add leads_lags(2) to the formula for D2SLS.",
    brief="",
)
TIME_INVARIANT = NoteKind(
    "time_invariant",
    "note",
    "{terms}: time-invariant, so estimated in a second step after a first with two-way effects. "
    "This is invalid if true unit effects exist.",
    brief="{terms:3}: estimated in a second step, which assumes no unit effects.",
)
UNSTABLE = NoteKind(
    "unstable",
    "warning",
    "The estimate of {terms} is outside the stable range (spectral radius {radius:.3g}), so its "
    "impacts have no meaning.",
    "Check W and the strength of the instruments.",
    "The estimate of {terms} is outside the stable range.",
)


def spatial_least_squares(design: Design, options: Options, report: Report) -> Estimate:
    """OLS or DOLS, which take the spatial lag as exogenous."""
    instrumented = SPATIAL_D2SLS if design.spec.leads_lags else SPATIAL_2SLS
    report.add(UNINSTRUMENTED_LAG, instead=option(method=instrumented.name))
    return _fit(design, options, report, instrumented=False)


def spatial_two_stage(design: Design, options: Options, report: Report) -> Estimate:
    """2SLS or, with leads and lags, dynamic 2SLS."""
    report.add(NO_LEADS_LAGS, design.spec.leads_lags is None)
    return _fit(design, options, report, instrumented=True)


def _fit(design: Design, options: Options, report: Report, instrumented: bool) -> Estimate:
    pooled = partial(fit_pooled, instrumented=instrumented)

    def regression(
        design: Design, nuisance: Sequence[Effect], options: Options, report: Report
    ) -> Estimate:
        invariant = _time_invariant_terms(design)
        if invariant:
            return _fit_in_two_steps(pooled, design, invariant, nuisance, options, report)
        return pooled(design, nuisance, options, report)

    if design.spec.leads_lags is None:
        estimate = regression(design, [], options, report)
    else:
        estimate = with_leads_and_lags(regression, design, options, report)
    check_spatial(estimate, report)
    return estimate


def _time_invariant_terms(design: Design) -> list[Term]:
    """The terms that never change within a unit, if the only effects are those of time."""
    effects = [named.effect for named in design.effects]
    if len(effects) != 1 or not (effects[0].is_by_period and effects[0].n_groups == 1):
        return []
    columns = design.plain_columns
    low, high = unit_ranges([column.values for column in columns], design.mask)
    varies = np.asarray((low < high).any(axis=1))
    if (varies != varies[:1]).any():
        raise MixedSlicesError("which regressors are time-invariant")
    varying = {column.term for column, flag in zip(columns, varies[0], strict=True) if flag}
    return [term for term in design.spec.plain_terms if term not in varying]


def _fit_in_two_steps(
    regressor: Regressor,
    design: Design,
    invariant: list[Term],
    nuisance: Sequence[Effect],
    options: Options,
    report: Report,
) -> Estimate:
    """Equation (43) of the paper, for time-invariant regressors in a model with time effects.

    The other coefficients come from the model with two-way effects. What they leave of the response
    is then regressed on the `invariant` terms.
    """
    labels = Listing([term.label for term in invariant])
    if design.given_weights is not None:
        raise XPanelError(
            message(
                "The time-invariant {labels} needs a second step, which cannot take {weights=}. "
                "Replace it by unit effects, as in '| entity + time'.",
                labels=labels,
            )
        )
    units = unit_specific(design.shape[1], [ONE])
    first = regressor(design.without_terms(invariant), [units, *nuisance], options, report)

    unexplained = first.design.response_less(first.params[:, None])
    aside = Report(report.n_slices)
    varying = [term for term in design.spec.terms if term not in invariant]
    sample = project(replace(design.without_terms(varying), response=unexplained), [], aside)
    second = pooled_regression(sample, aside)[0]
    residuals = residuals_of(sample.data, second)
    unit_means = ratio(residuals.sum(axis=2), design.periods)[..., None] * design.mask
    if options.cov.long_run:
        variances = unit_long_run_variances(residuals - unit_means, design.mask, options, aside)
        variance = np.mean(variances, axis=1, where=design.units)
        second_cov = Covariance(second.bread * variance[:, None, None])
    else:
        scores = Scores(design, sample.data, second, residuals, sample.df_resid)
        second_cov = options.cov.of_pooled(scores, options, aside)

    # The first step converges faster, so the two are uncorrelated in the limit.
    is_second = np.array([column.term in invariant for column in design.regressors])
    params = np.empty((len(first.params), len(is_second)))
    params[:, ~is_second], params[:, is_second] = first.params, second.params
    shares = None
    if first.shares is not None and second_cov.shares is not None:
        shares = _block_diagonal(first.shares, second_cov.shares, is_second)
    report.add(TIME_INVARIANT, terms=labels)
    report.statistic("r2_within", np.nan)  # released programs may read this column
    return replace(
        first,
        design=design,
        params=params,
        cov=_block_diagonal(first.cov, second_cov.matrix, is_second),
        # The model has no unit effects, so what the first step took for them is residual.
        residuals=first.residuals + unit_means,
        effects=sample.effects(second.params[:, None]),
        shares=shares,
        squares=None,  # those of the first step are of a model with unit effects
    )


def _block_diagonal(first: Array, second: Array, is_second: Array) -> Array:
    """One matrix of two blocks, with `second` in the rows and columns that `is_second` marks."""
    joined = np.zeros((*first.shape[:-2], len(is_second), len(is_second)))
    for chosen, block in ((~is_second, first), (is_second, second)):
        joined[..., chosen[:, None] & chosen] = block.reshape(*block.shape[:-2], -1)
    return joined


def check_spatial(estimate: Estimate, report: Report) -> None:
    """Warn of weak instruments, and of a spatial coefficient outside the stable range."""
    if estimate.first_stage is not None:
        design = estimate.design
        warn_of_weak_instruments(design, estimate.first_stage[..., 1], report)
    warn_if_unstable(estimate, report)


def warn_if_unstable(estimate: Estimate, report: Report) -> None:
    """The model has a stable solution only if the spectral radius of rho W is below one."""
    design = estimate.design
    places = [at for at, column in enumerate(design.regressors) if isinstance(column.term, Spatial)]
    matrices = [design.weights(term) for term in design.spec.spatial]
    radii = spectral_radii(estimate.params[:, places], matrices)
    terms = " and ".join(term.label for term in design.spec.spatial)
    report.add(UNSTABLE, radii >= 1, terms=terms, radius=radii)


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
    """The largest modulus of an eigenvalue."""
    sums = matrix.sum(axis=1)
    # With entries of one sign and equal row sums it is that sum (Perron and Frobenius).
    if abs(np.sign(matrix.data).sum()) == matrix.nnz and np.allclose(sums, sums[0], atol=0):
        return float(abs(sums[0]))
    if len(sums) <= _DENSE_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    # Iterative eigensolvers stall on the clustered spectra of lattices; the growth rate of
    # powers does not (Gelfand's formula).
    vector, growth = 1 + np.cos(np.arange(len(sums))) / 2, []
    for _ in range(1000):
        vector = matrix @ vector
        size = np.linalg.norm(vector)
        if size == 0:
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
